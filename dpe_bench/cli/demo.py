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
    "commute": ("hindsight,learned_mpc,gnn_mobile,lookahead,stay,daur", 5),
    "sensors": ("hindsight,gnn_tasks,lookahead,greedy,daur", 5),
    "factory": ("hindsight,bid_price,dqn,power_of_two,greedy", 3),
}
# The presets of one worker share most of their compiled code.
_WORKERS = (("hotspot", "commute"), ("sensors", "factory"))
# For each objective, the key and the heading of the measure that methods are ranked by.
_MEASURES = {"dpe": ("score", "score"), "cost": ("cost_over_bound", "cost / bound")}
_DESCRIPTIONS = {
    "optimal": "certified optimum",
    "hindsight": "knows the future",
    "learned_mpc": "plans on a learned forecast",
    "lookahead": "plans on a forecast",
    "daur": "the paper's algorithm",
    "daur_tuned": "the same, from better starts",
    "heuristic": "best gain, equal shares",
    "stay": "never migrates",
    "greedy": "largest reward now",
    "bid_price": "prices each queue's time",
    "power_of_two": "the better of two servers",
}


def demo(
    out: Annotated[Path, Option(help="A folder for the reports.")] = Path("results", "demo"),
    overwrite: Overwrite = False,
) -> None:
    """Compare a few methods on each of the three envs, and on devices that decide alone."""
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
        scenario, rows = load_scenario(preset), []
        measure, heading = _MEASURES[scenario.objective]
        for label, method in results.summary["methods"].items():
            service = f"{method['delay_s']:.2f}", f"{method['dropped_share']:.0%}"
            description = _DESCRIPTIONS.get(label, "shipped agent")
            rows.append([label, description, f"{method[measure]['value']:.3f}", *service])
        header = [scenario.problem.env_id, f"{preset}, {count} tests", heading, "delay (s)", "dropped"]
        tables[preset] = Table(header, rows, [], text_columns=2)
    return tables
