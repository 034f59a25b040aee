"""A sweep: one benchmark for each value of a scenario's field."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dpe_bench.benchmarking import run_benchmark
from dpe_bench.methods import resolving
from dpe_bench.methods.resolving import Methods
from dpe_bench.reports.results import OUTPUTS
from dpe_bench.reports.sweep_results import Sweep, outputs_of, write_sweep
from dpe_bench.running import journal, old_runs, runner
from dpe_bench.running.runner import BenchmarkConfig
from dpe_bench.running.suites import suite
from dpe_bench.running.sweep_points import Point, Vary, points_of
from dpe_bench.running.workers import check_workers
from dpe_gym import Scenario, load_scenario
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support import files
from dpe_gym.support.files import PathLike

# For each method that cannot play a point of the sweep, the reason.
SkipReasons = dict[str, str]


def sweep(
    methods: Methods | None = None,
    scenario: ScenarioLike = "paper",
    *,
    vary: Vary,
    instances: int | None = None,
    out: PathLike | None = None,
    jobs: int = 1,
    dask: str | None = None,
    daur: bool = False,
    tuned: PathLike | None = None,
    fresh: bool = False,
    trust_pickle: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Sweep:
    """Benchmark the methods at each value of a field, and plot every measure against it.

    All values and methods are checked before the first runs. A method that does not fit a value leaves a gap
    and a note. The arguments that are not listed here are those of `benchmark`.

    Args:
        vary: a field and its values, which may have units, as in `{"bandwidth_hz": ["1 MHz", "5 MHz"]}`.
            Further fields move together with the first, which is the axis of the figures.
        out: a folder for sweep.csv, report.html, the figures, and a run folder for each value. A sweep that
            is already there carries on, also with further values.
        daur: True adds the ratios to DAUR, which then runs at every value.
        tuned: a file that `dpe tune` wrote for `scenario`. Its options hold at every value.
    """
    check_workers(jobs, dask)
    base, points = load_scenario(scenario), points_of(scenario, vary)
    folder = None if out is None else Path(out)
    folders = [folder and folder / point.folder_name for point in points]
    if isinstance(methods, Iterator):
        methods = list(methods)

    configs, skipped = [], []
    for point, own_folder in zip(points, folders, strict=True):
        skipped.append(SkipReasons())
        with files.located(point.name):
            config = runner.configure(
                resolving.rebuilt_for(methods, base, point.scenario),
                point.scenario,
                suite(point.scenario, instances),
                journal.stored_run(None if overwrite else own_folder),
                daur=daur,
                fresh=fresh,
                trust_pickle=trust_pickle,
                tuned=None if tuned is None else (Path(tuned), base),
                skipped=skipped[-1],
            )
        configs.append(config)
    _check_that_each_fits_somewhere(methods, base, trust_pickle, configs, skipped)

    with _locked_folders(folder, base, points, configs, overwrite):
        results = [
            run_benchmark(config, own_folder, jobs=jobs, dask=dask, progress=progress, sweep_point=point.name)
            if config.groups
            else None
            for point, config, own_folder in zip(points, configs, folders, strict=True)
        ]
        found = Sweep.of(base, points, configs, results, skipped)
        if folder is not None:
            write_sweep(found, folder)
    return found


def _check_that_each_fits_somewhere(
    methods: Methods | None,
    base: Scenario,
    trust_pickle: bool,
    configs: list[BenchmarkConfig],
    skipped: list[SkipReasons],
) -> None:
    """Raise ValueError for a method that fits neither any value nor the unchanged scenario."""
    nowhere = [label for label in skipped[0] if all(label in others for others in skipped)]
    if methods is None or not nowhere:
        return
    of_base = SkipReasons()
    resolving.resolve(methods, base, trust_pickle, of_base)
    for label in nowhere:
        if label in of_base or not any(config.groups for config in configs):
            raise ValueError(skipped[0][label])


@contextlib.contextmanager
def _locked_folders(
    folder: Path | None, base: Scenario, points: list[Point], configs: list[BenchmarkConfig], overwrite: bool
) -> Iterator[None]:
    """Lock the sweep's folder and check that of every point, so that a clash shows at the start."""
    if folder is None:
        yield
        return
    settings: dict[str, Any] = {
        "command": "sweep",
        "scenario": base.name,
        "scenario_content": old_runs.scenario_content(base, None),
        "fields": list(points[0].values),
    }
    with journal.locked_folder(folder, settings, outputs_of(configs), overwrite):
        stored = {path.parent for path in folder.glob(f"{settings['fields'][0]}=*/{journal.SETTINGS}")}
        runs = {folder / point.folder_name: config for point, config in zip(points, configs, strict=True)}
        if overwrite:
            for run in stored | runs.keys():
                journal.clear(run, OUTPUTS)
        elif left_out := sorted(run.name for run in stored - runs.keys()):
            raise ValueError(f"{folder} holds a sweep that also has {left_out[0]}; {journal.ADVICE}")
        for run, config in runs.items():
            journal.check_folder(run, config.settings, (journal.ENTRIES, *OUTPUTS))
        yield
