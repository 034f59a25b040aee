"""A sweep: one benchmark for each value of a scenario's field."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dpe_bench.benchmarking import play_contest
from dpe_bench.methods import resolving
from dpe_bench.methods.resolving import Methods
from dpe_bench.problems import PROBLEMS
from dpe_bench.reports.results import OUTPUTS
from dpe_bench.reports.sweep_results import Sweep, outputs_of, write_sweep
from dpe_bench.running import journal, resuming, runner
from dpe_bench.running.points import Point, Vary, points_of
from dpe_bench.running.runner import Contest
from dpe_bench.running.suites import suite
from dpe_bench.running.workers import check_workers
from dpe_gym import Scenario, load_scenario
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support import files
from dpe_gym.support.files import PathLike

# For each method that cannot play a point, the cause.
Misfits = dict[str, str]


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

    contests, misfits = [], []
    for point, own_folder in zip(points, folders, strict=True):
        misfits.append(Misfits())
        with files.located(point.name):
            contest = runner.line_up(
                resolving.moved_to(methods, base, point.scenario),
                point.scenario,
                suite(point.scenario, instances),
                journal.stored_run(None if overwrite else own_folder),
                daur=daur,
                fresh=fresh,
                trust_pickle=trust_pickle,
                tuned=None if tuned is None else (Path(tuned), base),
                misfits=misfits[-1],
            )
        contests.append(contest)
    _check_that_each_fits_somewhere(methods, base, trust_pickle, contests, misfits)

    with _claimed(folder, base, points, contests, overwrite):
        results = [
            play_contest(contest, own_folder, jobs=jobs, dask=dask, progress=progress, sweep_point=point.name)
            if contest.groups
            else None
            for point, contest, own_folder in zip(points, contests, folders, strict=True)
        ]
        found = Sweep.of(base, points, contests, results, misfits)
        if folder is not None:
            write_sweep(found, folder)
    return found


def _check_that_each_fits_somewhere(
    methods: Methods | None,
    base: Scenario,
    trust_pickle: bool,
    contests: list[Contest],
    misfits: list[Misfits],
) -> None:
    """A method that fits no value, nor the unchanged scenario, is a mistake and no gap."""
    nowhere = [label for label in misfits[0] if all(label in others for others in misfits)]
    if methods is None or not nowhere:
        return
    of_base = Misfits()
    resolving.resolve(methods, base, trust_pickle, of_base)
    for label in nowhere:
        if label in of_base or not any(contest.groups for contest in contests):
            raise ValueError(misfits[0][label])


@contextlib.contextmanager
def _claimed(
    folder: Path | None, base: Scenario, points: list[Point], contests: list[Contest], overwrite: bool
) -> Iterator[None]:
    """Check the folder of every point first, so that a clash does not show hours into the sweep."""
    if folder is None:
        yield
        return
    settings: dict[str, Any] = {
        "command": "sweep",
        "scenario": base.name,
        "scenario_content": resuming.scenario_content(base, None),
        "fields": list(points[0].values),
    }
    with journal.claimed(folder, settings, outputs_of(PROBLEMS[points[0].scenario.problem]), overwrite):
        stored = {path.parent for path in folder.glob(f"{settings['fields'][0]}=*/{journal.SETTINGS}")}
        runs = {folder / point.folder_name: contest for point, contest in zip(points, contests, strict=True)}
        if overwrite:
            for run in stored | runs.keys():
                journal.clear(run, OUTPUTS)
        elif left_out := sorted(run.name for run in stored - runs.keys()):
            raise ValueError(f"{folder} holds a sweep that also has {left_out[0]}; {journal.ADVICE}")
        for run, contest in runs.items():
            journal.check_folder(run, contest.settings, (journal.ENTRIES, *OUTPUTS))
        yield
