"""The runner: every method on the same tests, with each result kept as it comes."""

import contextlib
import itertools
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dpe_bench.methods import resolving
from dpe_bench.methods.resolving import Groups, Methods
from dpe_bench.methods.specs import Entrant, solver_entrant
from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.playing import Test
from dpe_bench.problems.problem import Problem
from dpe_bench.running import resuming, shipped
from dpe_bench.running.journal import Journal, Stored
from dpe_bench.running.resuming import key_of
from dpe_bench.running.trials import Result, Trial, run_trial
from dpe_bench.running.tuning import with_tuned_rules
from dpe_bench.running.workers import run_tasks
from dpe_gym import Scenario
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.scenarios.parameters import own_models
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.scenarios.scenario import drawn_digest
from dpe_gym.support import files
from dpe_gym.support.progress import progress_bar
from dpe_gym.support.versions import versions

# For each entrant's name, its result on each test.
Rows = dict[str, list[dict[str, Any]]]
# DAUR takes about a minute for this many decisions.
_MANY_DECISIONS = 250


class Contest(NamedTuple):
    """Who plays on what."""

    scenario: Scenario
    problem: Problem
    preset: str | None  # the one whose shipped plans hold for these tests
    tests: Sequence[Test]
    test_names: list[str] | None  # of tests that the user gave
    groups: Groups
    listed: dict[str, Entrant]  # those of `groups`, by name
    everyone: dict[str, Entrant]  # those and the references
    settings: dict[str, Any]  # what settings.json holds
    earlier: resuming.Fingerprints  # of the run that this one carries on


def line_up(
    methods: Methods | None,
    scenario: Scenario,
    tests: Sequence[Test] | dict[str, Test],
    stored: Stored,
    *,
    daur: bool,
    fresh: bool,
    trust_pickle: bool,
    tuned: tuple[Path, Scenario] | None,
    misfits: dict[str, str] | None = None,
) -> Contest:
    """Check that every method loads and fits. Given tests come by name. `stored` is a run to carry on.

    `tuned` is a file of `dpe tune`, with the scenario that it must be for. For `misfits`, see `resolve`.
    """
    names = list(tests) if isinstance(tests, dict) else None
    tests = list(tests.values()) if isinstance(tests, dict) else tests
    problem, earlier = PROBLEMS[scenario.problem], stored.settings.get("methods", {})
    if methods is None:
        methods = resuming.earlier_defaults(resolving.default_methods(scenario), earlier)
    groups = resolving.resolve(methods, scenario, trust_pickle, misfits)
    groups = resuming.recognised(groups, stored, scenario, tests)
    if tuned is not None:
        groups = with_tuned_rules(groups, *tuned, scenario)
    listed = {entrant.name: entrant for members in groups.values() for entrant in members}
    references = [problem.reference]
    if "daur" in listed or (daur and resolving.daur_is_feasible(scenario)):
        references.append("daur")
    everyone = listed | {name: solver_entrant(name, scenario) for name in references}
    settings = {
        "command": "bench",
        "scenario": scenario.name,
        "scenario_content": resuming.scenario_content(scenario, stored.settings.get("scenario_content")),
        "instances": len(tests),
        "references": references,
        "methods": resuming.fingerprints(groups, earlier),
    }
    if fresh:
        settings["fresh"] = True
    if names:
        settings["tests"] = files.digest(*map(drawn_digest, tests))[:16]
    return Contest(
        scenario,
        problem,
        None if names else preset_of(scenario),
        tests,
        names,
        groups,
        listed,
        everyone,
        settings,
        earlier,
    )


def run(
    contest: Contest,
    journal: Journal,
    table: Path | None,
    jobs: int,
    dask: str | None,
    progress: bool,
    title: str,
) -> tuple[dict[str, Any], Rows]:
    """Compute what the journal lacks. Returns where the results come from, for summary.json, and them."""
    numbers, everyone = range(len(contest.tests)), contest.everyone
    outdated = resuming.settle_replaced_agents(journal.results, contest.groups, contest.earlier, numbers)
    reused = len(journal.results)
    if progress:
        _say_if_daur_is_slow(contest)
    with (
        _live_table(table, contest, journal) as add_row,
        progress_bar(title, len(numbers) * len(everyone), reused, visible=progress) as bar,
    ):
        for number, name, result in _missing_results(contest, set(journal.results), jobs, dask):
            journal.add(key_of(number, name), resuming.stamped(result, everyone[name]))
            add_row(key_of(number, name))
            bar.advance()
    origins = {
        "settings": contest.settings,
        "seeds": {"first_instance": None if contest.test_names else TEST_SEED, "solvers": 0},
        "versions": versions(),
        "reused_results": reused,
        "results_by_version": resuming.count_versions(journal.results),
        "with_earlier_weights": outdated,
    }
    if contest.test_names:
        origins["tests"] = contest.test_names
    return origins, {
        name: [_row(contest, journal, key_of(one, name)) for one in numbers] for name in everyone
    }


def _missing_results(
    contest: Contest, done: set[str], jobs: int, dask: str | None
) -> Iterator[tuple[int, str, Result]]:
    """In the order they finish."""
    context = contest.preset, contest.settings["scenario_content"], "fresh" in contest.settings

    def trials(entrants: list[Entrant]) -> Iterator[tuple[Trial]]:
        for number in range(len(contest.tests)):
            if missing := [entrant for entrant in entrants if key_of(number, entrant.name) not in done]:
                test = contest.tests[number]
                yield from ((Trial(entrant, test, number, *context),) for entrant in missing)

    here = [entrant for entrant in contest.everyone.values() if entrant.in_memory]
    anywhere = [entrant for entrant in contest.everyone.values() if not entrant.in_memory]
    own_code = contest.settings["scenario_content"] if own_models(contest.scenario) else ""
    return itertools.chain(
        run_tasks(run_trial, trials(here), 1, None),
        run_tasks(run_trial, trials(anywhere), jobs, dask, own_code),
    )


def _say_if_daur_is_slow(contest: Contest) -> None:
    if "daur" in contest.listed or "daur" not in contest.everyone:
        return
    at_hand = 0 if "fresh" in contest.settings else shipped.count(contest.preset, "daur")
    decisions = (len(contest.tests) - at_hand) * contest.problem.daur_runs(contest.scenario)
    if decisions > _MANY_DECISIONS:
        print(
            f"For the ratios, DAUR solves {decisions:,} instances, which takes long the first time; "
            "--no-daur leaves it out.",
            file=sys.stderr,
        )


def _row(contest: Contest, journal: Journal, key: str) -> dict[str, Any]:
    number, name = json.loads(key)
    row = {"scenario": contest.scenario.name, "instance": number, "method": name, **journal.results[key]}
    if lacking := [column.name for column in contest.problem.columns if column.name not in row]:
        row |= dict.fromkeys(lacking) | {"unmeasured": lacking}  # an earlier release computed it
    return row


@contextlib.contextmanager
def _live_table(path: Path | None, contest: Contest, journal: Journal) -> Iterator[Callable[[str], object]]:
    """results.csv grows during the run. It starts from the journal, in case a kill cut a row short."""
    if path is None:
        yield lambda key: None
        return
    columns = contest.problem.csv_columns

    def line(key: str) -> str:
        row = _row(contest, journal, key)
        return (
            files.csv_text([[row[column] for column in columns]]) if row["method"] in contest.listed else ""
        )

    files.write_atomically(path, files.csv_text([columns]) + "".join(map(line, journal.results)))
    with path.open("ab", buffering=0) as file:
        yield lambda key: file.write(line(key).encode())
