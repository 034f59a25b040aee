"""`dpe demo`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from dpe_bench.benchmarking import benchmark
from dpe_bench.cli.flags import Overwrite
from dpe_bench.reports.tables import Table
from dpe_bench.running.workers import run_jobs
from dpe_gym import load_scenario
from dpe_gym.support.progress import progress_bar

# For each preset, its methods and how many of its tests. The slow methods' decisions on them ship as data.
_RUNS = {
    "hotspot": ("optimal,gnn,daur_tuned,daur,heuristic", 50),
    "commute": ("hindsight,gnn_mobile,lookahead,stay,daur", 5),
    "sensors": ("hindsight,gnn_tasks,lookahead,greedy,daur", 5),
}
# The first two share most of their compiled code, so one worker takes both.
_WORKERS = (("hotspot", "commute"), ("sensors",))
_DESCRIPTIONS = {
    "optimal": "certified optimum",
    "hindsight": "knows the future",
    "lookahead": "plans on a forecast",
    "daur": "the paper's algorithm",
    "daur_tuned": "the same, from better starts",
    "heuristic": "best gain, equal shares",
    "stay": "never migrates",
    "greedy": "largest reward now",
}


def demo(
    out: Annotated[Path, Option(help="A folder for the three reports.")] = Path("results", "demo"),
    overwrite: Overwrite = False,
) -> None:
    """Compare a few methods on each of the three envs."""
    tables: dict[str, Table] = {}
    with progress_bar("compiling and playing", len(_RUNS)) as bar:
        for found in run_jobs(partial(_play, out=out, overwrite=overwrite), _WORKERS, jobs=2, dask=None):
            tables |= found
            bar.advance(len(found))
    for preset in _RUNS:
        print()
        tables[preset].show()
    print(f"\nNext: open {out / 'sensors' / 'report.html'}, or train an agent as README.md shows.")


def _play(presets: tuple[str, ...], out: Path, overwrite: bool) -> dict[str, Table]:
    tables = {}
    for preset in presets:
        methods, count = _RUNS[preset]
        results = benchmark(
            methods, preset, instances=count, out=out / preset, overwrite=overwrite, progress=False
        )
        rows = []
        for label, method in results.summary["methods"].items():
            description, score = _DESCRIPTIONS.get(label, "shipped agent"), method["score"]["value"]
            rows.append(
                [
                    label,
                    description,
                    f"{score:.3f}",
                    f"{method['delay_s']:.1f}",
                    f"{method['dropped_share']:.0%}",
                ]
            )
        header = [
            load_scenario(preset).problem.env_id,
            f"{preset}, {count} tests",
            "score",
            "delay (s)",
            "dropped",
        ]
        tables[preset] = Table(header, rows, [], text_columns=2)
    return tables
