"""The benchmark: run every method on the same tests, and report the results."""

from pathlib import Path
from typing import Any

from dpe_bench.methods.resolving import Methods
from dpe_bench.reports.results import OUTPUTS, TABLE, Results, write_results
from dpe_bench.reports.statistics import summarise
from dpe_bench.running import runner
from dpe_bench.running.given_tests import Tests, read_tests, scenario_of
from dpe_bench.running.journal import open_journal, stored_run
from dpe_bench.running.runner import Contest, Rows
from dpe_bench.running.suites import suite
from dpe_bench.running.workers import check_workers
from dpe_gym import load_scenario
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support.files import PathLike


def benchmark(
    methods: Methods | None = None,
    scenario: ScenarioLike | None = None,
    *,
    tests: Tests | None = None,
    instances: int | None = None,
    out: PathLike | None = None,
    jobs: int = 1,
    dask: str | None = None,
    daur: bool = True,
    tuned: PathLike | None = None,
    fresh: bool = False,
    trust_pickle: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Results:
    """Run the methods on a scenario's tests, and compare them with the best possible and with DAUR.

    The tests are instances, scored against `optimal`, or on a mobility or task scenario episodes or
    workloads, scored against `hindsight`.

    Args:
        methods: a list, or a dict from labels to a method or to a list of its training seeds. A method is a
            solver's or shipped agent's name, a run folder, "module:function", an SB3 zip, a function from
            observation to action, an object with `predict`, `allocate` or `dispatch`, or
            what `per_user` returns.
            By default, all that ship.
        scenario: "paper" by default. With `tests`, it tells the methods the scales and rules to assume.
        tests: instances, episodes or workloads that were made elsewhere, in place of the scenario's own: a
            list, or a folder of JSON files.
        instances: how many of the tests; see `suite`.
        out: a folder for the results. A run with the same settings that is already there carries on.
        jobs: worker processes; -1 for one on each core. Python objects always run in this process.
        dask: the address of a Dask scheduler, in place of `jobs`.
        daur: False leaves out the ratios to DAUR, and the time that they take, unless it is in `methods`.
        tuned: a file from `dpe tune`. The rules in it play with its options.
        fresh: solve everything here, with no shipped or cached solutions.
        trust_pickle: allow SB3 zips.
        overwrite: replace a run that is already in `out`.
        progress: show a progress bar on standard error.
    """
    check_workers(jobs, dask)
    folder, given = (
        None if out is None else Path(out),
        None if tests is None else read_tests(tests, instances),
    )
    if given is None:
        scenario = load_scenario("paper" if scenario is None else scenario)
    else:
        scenario = scenario_of(list(given.values()), scenario, "tests")
    earlier = stored_run(None if overwrite else folder)
    contest = runner.line_up(
        methods,
        scenario,
        given or suite(scenario, instances),
        earlier,
        daur=daur,
        fresh=fresh,
        trust_pickle=trust_pickle,
        tuned=None if tuned is None else (Path(tuned), scenario),
    )
    return play_contest(contest, folder, jobs=jobs, dask=dask, overwrite=overwrite, progress=progress)


def play_contest(
    contest: Contest,
    folder: Path | None,
    *,
    jobs: int,
    dask: str | None,
    progress: bool,
    overwrite: bool = False,
    sweep_point: str | None = None,
) -> Results:
    """A point of a sweep goes by its own name, and has no page, as the sweep has one."""
    title = sweep_point or contest.scenario.name
    with open_journal(folder, contest.settings, OUTPUTS, overwrite) as journal:
        origins, rows = runner.run(contest, journal, folder and folder / TABLE, jobs, dask, progress, title)
        results = _results(contest, origins, rows)
        if folder is not None:
            write_results(results, folder, with_report=sweep_point is None)
    return results


def _results(contest: Contest, origins: dict[str, Any], rows: Rows) -> Results:
    scenario = contest.scenario
    fields = scenario.to_dict()
    if scenario.traces is not None:
        fields["traces"] = repr(scenario.traces)  # whole, they can take hundreds of MB
    summary = origins | summarise(contest.groups, rows, scenario)
    summary |= {"problem": str(scenario.problem), "scenario": fields}
    public = (*contest.problem.csv_columns, "upper_bound")
    by_test = zip(*(rows[name] for name in contest.listed), strict=True)
    return Results(summary, [{key: row[key] for key in public} for test in by_test for row in test], rows)
