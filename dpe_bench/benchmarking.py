"""The benchmark: run every method on the same tests, and report the results."""

import warnings
from pathlib import Path

from dpe_bench.methods.resolving import Methods
from dpe_bench.reports.notes import on_saturation, on_saturation_by_actions
from dpe_bench.reports.results import OUTPUTS, TABLE, Results, write_results
from dpe_bench.reports.statistics import summarise
from dpe_bench.running import old_runs, runner
from dpe_bench.running.given_tests import (
    Tests,
    adapted_scenario,
    fitted_scenario,
    read_tests,
    saturated_shares,
)
from dpe_bench.running.journal import open_journal, stored_run
from dpe_bench.running.runner import BenchmarkConfig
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
    workloads, scored against `hindsight`. Under the objective "cost", methods are ranked by their cost over
    its lower bound.

    Args:
        methods: a list, or a dict from labels to a method or to a list of its training seeds. A method is a
            solver's or shipped agent's name, a run folder, "module:function", an SB3 zip, a function from
            observation to action, an object with `predict`, `allocate` or `dispatch`, or what `per_user`
            returns. By default, all that ship.
        scenario: "paper" by default. With `tests`, it gives the scales of the observations and what the rules
            are fitted to; by default those are then taken from the tests.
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
    folder = None if out is None else Path(out)
    earlier = stored_run(None if overwrite else folder)
    given = {} if tests is None else read_tests(tests, instances)
    fitted = None
    if not given:
        scenario = load_scenario("paper" if scenario is None else scenario)
    elif scenario is None:
        fitted = fitted_scenario(list(given.values()), "tests")
        scenario = old_runs.preset_scales(next(iter(given.values())), earlier, fitted) or fitted
    else:
        scenario = adapted_scenario(load_scenario(scenario), next(iter(given.values())))
    config = runner.configure(
        methods,
        scenario,
        given or suite(scenario, instances),
        earlier,
        daur=daur,
        fresh=fresh,
        trust_pickle=trust_pickle,
        tuned=None if tuned is None else (Path(tuned), scenario),
    )
    config = config._replace(scales_from_tests=scenario is fitted)
    return run_benchmark(config, folder, jobs=jobs, dask=dask, overwrite=overwrite, progress=progress)


def run_benchmark(
    config: BenchmarkConfig,
    folder: Path | None,
    *,
    jobs: int,
    dask: str | None,
    progress: bool,
    overwrite: bool = False,
    sweep_point: str | None = None,
) -> Results:
    """Run a configured benchmark, and write its files. A point of a sweep gets no HTML report of its own."""
    specs = config.listed.values()
    reads_observations = any(spec.details.get("reads_observations") for spec in specs)
    saturated = saturated_shares(config.tests, config.scenario) if reads_observations else {}
    if saturated:
        warnings.warn(on_saturation(saturated), stacklevel=3)
    title = (sweep_point or config.scenario.name) if progress else None
    with open_journal(folder, config.settings, OUTPUTS, overwrite) as journal:
        provenance, by_method = runner.run(config, journal, folder and folder / TABLE, jobs, dask, title)
        summary = provenance | summarise(config, by_method)
        summary |= {"problem": str(config.problem.kind), "scenario": config.fields}
        summary |= {"scales_from_tests": config.scales_from_tests, "saturated": saturated}
        public = [*config.columns.csv_header, "dpe", "upper_bound"]
        by_test = zip(*(by_method[name] for name in config.listed), strict=True)
        rows = [{key: row[key] for key in public} for test in by_test for row in test]
        results = Results(summary, rows, by_method)
        if folder is not None:
            write_results(results, folder, with_report=sweep_point is None)
    for note in on_saturation_by_actions(summary):
        warnings.warn(note, stacklevel=3)
    return results
