"""`python -m dpe_bench.sensitivity`: the sweep of the scores against the size of a user's state."""

from pathlib import Path
from typing import Annotated

import typer

from dpe_bench.reports.curves import saved
from dpe_bench.sweeping import sweep
from dpe_gym.support import files

SIZES_MB = (0, 100, 200, 400, 800)
METHODS = "stay,a3,hysteresis,lookahead,optimal,greedy,heuristic,gnn_mobile"
_BITS_PER_MB = 8e6
# The columns of state_bits.csv, from those of sweep.csv.
_COLUMNS = {"method": "method", "value": "score", "low": "score_low", "high": "score_high"}
_COLUMNS["migrations_per_user"] = "migrations_per_user"


def main(
    out: Annotated[Path, typer.Option(help="It carries on here.")] = Path("results", "state_bits"),
    scenario: str = "commute",
    methods: str = METHODS,
    episodes: int | None = None,
    jobs: Annotated[int, typer.Option(help="Worker processes; -1 for one on each core.")] = 1,
) -> None:
    """Write state_bits.png and state_bits.csv, beside a folder with the whole sweep of these methods."""
    sizes, folder = [size * _BITS_PER_MB for size in SIZES_MB], out / f"sweep-{files.digest(methods)[:8]}"
    found = sweep(methods, scenario, vary={"state_bits": sizes}, instances=episodes, out=folder, jobs=jobs)
    records = [
        {"state_mb": round(row["state_bits"] / _BITS_PER_MB)}
        | {new: row[old] for new, old in _COLUMNS.items()}
        for row in found.rows
    ]
    files.write_atomically(out / "state_bits.csv", files.csv_records(records))
    files.write_atomically(out / "state_bits.png", saved(found.figure("score"), "png"))
    found.show()


if __name__ == "__main__":
    typer.run(main)
