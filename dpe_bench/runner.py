"""The benchmark: every method on the same tests."""

import contextlib
import itertools
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from dpe_bench.methods import lineup
from dpe_bench.methods.entrants import Entrant, solver_entrant
from dpe_bench.methods.lineup import Groups, Methods
from dpe_bench.reports.results import OUTPUTS, TABLE, Results, csv_columns, write_results
from dpe_bench.reports.statistics import Rows, summarise
from dpe_bench.running import resuming, shipped
from dpe_bench.running.journal import Journal, open_journal, stored_settings
from dpe_bench.running.playing import Test
from dpe_bench.running.resuming import key_of
from dpe_bench.running.suites import suite
from dpe_bench.running.trials import Result, Trial, run_trial
from dpe_bench.running.workers import check_workers, run_tasks
from dpe_gym import Scenario, load_scenario
from dpe_gym.model import record
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.support import files
from dpe_gym.support.files import PathLike
from dpe_gym.support.progress import progress_bar
from dpe_gym.support.versions import versions


def benchmark(
    methods: Methods | None = None,
    scenario: ScenarioLike = "paper",
    *,
    instances: int | None = None,
    out: PathLike | None = None,
    jobs: int = 1,
    dask: str | None = None,
    daur: bool = True,
    fresh: bool = False,
    trust_pickle: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Results:
    """Run the methods on a scenario's tests, and compare them with the best possible and with DAUR.

    The tests are instances, scored against `optimal`, or on a mobility scenario episodes, scored against
    `hindsight`.

    Args:
        methods: a list, or a dict from labels to a method or to a list of its training seeds. A method is a
            solver's or shipped agent's name, a run folder, "module:function", an SB3 zip, a function from
            observation to action, an object with `predict` or `allocate`, or what `per_user` returns.
            By default, all that ship.
        instances: how many of the test instances or episodes; see `suite`.
        out: a folder for the results. A run with the same settings that is already there carries on.
        jobs: worker processes; -1 for one on each core. Python objects always run in this process.
        dask: the address of a Dask scheduler, in place of `jobs`.
        daur: False leaves out the ratios to DAUR, and the time that they take, unless it is in `methods`.
        fresh: solve everything here, with no shipped or cached solutions.
        trust_pickle: allow SB3 zips.
        overwrite: replace a run that is already in `out`.
        progress: show a progress bar on standard error.
    """
    check_workers(jobs, dask)
    scenario = load_scenario(scenario)
    tests, folder = suite(scenario, instances), None if out is None else Path(out)
    earlier = {} if folder is None or overwrite else stored_settings(folder).get("methods", {})
    if methods is None:
        methods = resuming.earlier_defaults(lineup.default_methods(scenario), earlier)
    groups = lineup.resolve(methods, scenario, trust_pickle)
    listed = {entrant.name: entrant for members in groups.values() for entrant in members}
    references = [lineup.best_method(scenario)]
    if "daur" in listed or (daur and lineup.daur_is_feasible(scenario)):
        references.append("daur")
    everyone = listed | {name: solver_entrant(name, scenario) for name in references}
    settings = {
        "command": "bench",
        "scenario": scenario.name,
        "scenario_content": record.digest(scenario)[:16],
        "instances": len(tests),
        "references": references,
        "methods": resuming.fingerprints(groups, earlier),
    }
    if fresh:
        settings["fresh"] = True

    with open_journal(folder, settings, OUTPUTS, overwrite) as journal:
        outdated = resuming.settle_replaced_agents(journal.results, groups, earlier, range(len(tests)))
        reused = len(journal.results)
        if progress and "daur" in references and "daur" not in listed:
            _say_if_daur_is_slow(scenario, len(tests), fresh)
        with (
            _live_table(folder, scenario, listed, journal) as add_row,
            progress_bar(scenario.name, len(tests) * len(everyone), reused, visible=progress) as bar,
        ):
            for number, name, result in _run(everyone, tests, scenario, journal, fresh, jobs, dask):
                journal.add(key_of(number, name), resuming.stamped(result, everyone[name]))
                add_row(key_of(number, name))
                bar.advance()

        rows = {
            name: [_row(scenario, journal, key_of(number, name)) for number in range(len(tests))]
            for name in everyone
        }
        summary = {
            "settings": settings,
            "seeds": {"first_instance": TEST_SEED, "solvers": 0},
            "versions": versions(),
            "reused_results": reused,
            "results_by_version": resuming.count_versions(journal.results),
            "with_earlier_weights": outdated,
        }
        results = _results(summary, scenario, groups, rows)
        if folder is not None:
            write_results(results, folder)
    return results


def _run(
    everyone: dict[str, Entrant],
    tests: Sequence[Test],
    scenario: Scenario,
    journal: Journal,
    fresh: bool,
    jobs: int,
    dask: str | None,
) -> Iterator[tuple[int, str, Result]]:
    """The results that the journal lacks, in the order they finish."""
    preset, content, done = preset_of(scenario), record.digest(scenario), set(journal.results)

    def trials(entrants: list[Entrant]) -> Iterator[tuple[Trial]]:
        for number in range(len(tests)):
            if missing := [entrant for entrant in entrants if key_of(number, entrant.name) not in done]:
                test = tests[number]
                yield from ((Trial(entrant, test, number, preset, content, fresh),) for entrant in missing)

    here = [entrant for entrant in everyone.values() if entrant.in_memory]
    anywhere = [entrant for entrant in everyone.values() if not entrant.in_memory]
    return itertools.chain(
        run_tasks(run_trial, trials(here), 1, None), run_tasks(run_trial, trials(anywhere), jobs, dask)
    )


def _say_if_daur_is_slow(scenario: Scenario, n_tests: int, fresh: bool) -> None:
    unshipped = n_tests if fresh else n_tests - shipped.count(preset_of(scenario), "daur")
    if scenario.mobile and unshipped > 0:
        print(
            f"For the ratios, DAUR solves {unshipped * scenario.episode_length:,} slots, which takes long "
            "the first time; --no-daur leaves it out.",
            file=sys.stderr,
        )


def _row(scenario: Scenario, journal: Journal, key: str) -> dict[str, Any]:
    number, name = json.loads(key)
    return {"scenario": scenario.name, "instance": number, "method": name, **journal.results[key]}


def _results(summary: dict[str, Any], scenario: Scenario, groups: Groups, rows: Rows) -> Results:
    fields = scenario.to_dict()
    if scenario.traces is not None:
        fields["traces"] = repr(scenario.traces)  # whole, they can take hundreds of MB
    summary = summary | summarise(groups, rows, scenario) | {"scenario": fields}
    names = [entrant.name for members in groups.values() for entrant in members]
    public = (*csv_columns(scenario.mobile), "upper_bound")
    by_test = zip(*(rows[name] for name in names), strict=True)
    return Results(summary, [{key: row[key] for key in public} for test in by_test for row in test], rows)


@contextlib.contextmanager
def _live_table(
    folder: Path | None, scenario: Scenario, listed: dict[str, Entrant], journal: Journal
) -> Iterator[Callable[[str], object]]:
    """results.csv grows during the run. It starts from the journal, in case a kill cut a row short."""
    if folder is None:
        yield lambda key: None
        return
    columns = csv_columns(scenario.mobile)

    def line(key: str) -> str:
        row = _row(scenario, journal, key)
        return files.csv_text([[row[column] for column in columns]]) if row["method"] in listed else ""

    files.write_atomically(folder / TABLE, files.csv_text([columns]) + "".join(map(line, journal.results)))
    with (folder / TABLE).open("ab", buffering=0) as file:
        yield lambda key: file.write(line(key).encode())
