"""`python -m dpe_bench.sensitivity`: the methods' scores against the size of a user's state."""

from pathlib import Path
from typing import Annotated, Any

import typer
from matplotlib.figure import Figure

from dpe_bench.reports.benchmark import benchmark
from dpe_bench.reports.pages import plot_style
from dpe_gym import load_scenario
from dpe_gym.envs.rendering import png
from dpe_gym.support import files

SIZES_MB = (0, 100, 200, 400, 800)
METHODS = "stay,a3,hysteresis,lookahead,optimal,greedy,heuristic,gnn_mobile"
_BITS_PER_MB = 8e6

Record = dict[str, Any]


def main(
    out: Annotated[Path, typer.Option(help="It carries on here.")] = Path("results", "state_bits"),
    scenario: str = "commute",
    methods: str = METHODS,
    episodes: int | None = None,
    jobs: Annotated[int, typer.Option(help="Worker processes; -1 for one on each core.")] = 1,
) -> None:
    """Write state_bits.png and state_bits.csv, from one benchmark for each size and method."""
    records = []
    for size in SIZES_MB:
        sized = load_scenario(scenario, state_bits=size * _BITS_PER_MB)
        for name in methods.split(","):
            folder = out / f"{size}MB" / name.replace(":", "-")
            summary = benchmark([name], sized, instances=episodes, out=folder, jobs=jobs, daur=False).summary
            (method,) = summary["methods"].values()
            if method["error"]:
                raise ValueError(f"{name} {method['error']}")
            moves = {"migrations_per_user": method["migrations_per_user"]}
            records.append({"state_mb": size, "method": name, **method["score"], **moves})
    files.write_atomically(out / "state_bits.csv", files.csv_records(records))
    title = f"{sized.name}, {summary['settings']['instances']} test episodes; bands are 95% intervals"
    with plot_style():
        files.write_atomically(out / "state_bits.png", png(_figure(records, title)))


def _figure(records: list[Record], title: str) -> Figure:
    figure = Figure(figsize=(8.5, 4.8))
    axes = figure.add_subplot(title=title, xlabel="state_bits (MB)", ylabel="score; hindsight is 1")
    for name in dict.fromkeys(record["method"] for record in records):
        own = [record for record in records if record["method"] == name]
        sizes, scores, lows, highs = (
            [one[key] for one in own] for key in ("state_mb", "value", "low", "high")
        )
        label = "optimal (per slot)" if name == "optimal" else name
        (line,) = axes.plot(sizes, scores, "o-", markersize=4, label=label)
        if None not in lows:
            axes.fill_between(sizes, lows, highs, color=line.get_color(), alpha=0.15, linewidth=0)
    figure.legend(loc="outside right upper")
    return figure


if __name__ == "__main__":
    typer.run(main)
