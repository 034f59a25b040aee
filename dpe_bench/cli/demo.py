"""`dpe demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from dpe_bench.benchmarking import benchmark
from dpe_bench.cli.flags import Overwrite
from dpe_bench.reports.tables import Table
from dpe_bench.running.workers import run_tasks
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
_COLUMNS = {"delay (s)": ("delay_s", "{:.1f}"), "dropped": ("dropped_share", "{:.0%}")}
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
        for found in run_tasks(_play, [(presets, out, overwrite) for presets in _WORKERS], 2, None):
            tables |= found
            bar.advance(len(found))
    for preset in _RUNS:
        print()
        tables[preset].show()
    print(f"\nNext: open {out / 'sensors' / 'report.html'}, or add your own policy as README.md shows.")


def _play(presets: tuple[str, ...], out: Path, overwrite: bool) -> dict[str, Table]:
    tables = {}
    for preset in presets:
        methods, count = _RUNS[preset]
        results = benchmark(
            methods, preset, instances=count, out=out / preset, overwrite=overwrite, progress=False
        )
        rows = [
            [
                label,
                _DESCRIPTIONS.get(label, "shipped agent"),
                f"{method['score']['value']:.3f}",
                *(form.format(method[key]) for key, form in _COLUMNS.values()),
            ]
            for label, method in results.summary["methods"].items()
        ]
        title = load_scenario(preset).problem.env_id
        tables[preset] = Table(
            [title, f"{preset}, {count} tests", "score", *_COLUMNS], rows, [], text_columns=2
        )
    return tables
