"""The runner: every method on the same tests, with each result kept as it comes."""

import collections
import contextlib
import dataclasses
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dpe_bench.methods import resolving
from dpe_bench.methods.resolving import Groups, Methods
from dpe_bench.methods.specs import MethodSpec, solver_spec
from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.playing import Test
from dpe_bench.problems.problem import COST_BOUND, Columns, Problem, Row, ScoreDefinition
from dpe_bench.running import old_runs, shipped
from dpe_bench.running.journal import Journal, StoredRun, key_of
from dpe_bench.running.trials import Result, Trial, run_trial
from dpe_bench.running.tuning import with_tuned_rules
from dpe_bench.running.workers import run_jobs
from dpe_gym import Scenario
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.scenarios.parameters import own_models, recordings
from dpe_gym.scenarios.presets import PRESETS, preset_of
from dpe_gym.scenarios.scenario import drawn_digest
from dpe_gym.support import files
from dpe_gym.support.progress import progress_bar
from dpe_gym.support.versions import versions

# For each method's name, its result on each test.
Rows = dict[str, list[dict[str, Any]]]
# DAUR takes about a minute for this many decisions.
_MANY_DECISIONS = 250


class BenchmarkConfig(NamedTuple):
    """The methods and the tests of one benchmark."""

    scenario: Scenario
    fields: Row  # the scenario's, as summary.json holds them
    tests: Sequence[Test]
    test_names: list[str] | None  # of tests that the user gave
    groups: Groups
    listed: dict[str, MethodSpec]  # the specs in `groups`, by name
    everyone: dict[str, MethodSpec]  # those, the reference and DAUR
    settings: dict[str, Any]  # what settings.json holds
    earlier: old_runs.Fingerprints  # of the run that this one carries on
    scales_from_tests: bool = False  # the scenario was fitted to the given tests

    @property
    def problem(self) -> Problem:
        return PROBLEMS[self.scenario.problem]

    @property
    def columns(self) -> Columns:
        return self.problem.columns(self.fields)

    @property
    def ranking(self) -> ScoreDefinition:
        return self.problem.ranking(self.fields)

    @property
    def preset(self) -> str | None:
        """The preset whose shipped plans hold for these tests."""
        return None if self.test_names else preset_of(self.scenario)

    @property
    def preset_of_bound(self) -> str | None:
        """The preset whose shipped bounds hold, as they do under any status interval."""
        if self.preset or self.test_names or "status_interval_s" not in self.problem.option_fields:
            return self.preset
        for interval_s in {fields.get("status_interval_s", 0.0) for fields in PRESETS.values()}:
            if preset := preset_of(dataclasses.replace(self.scenario, status_interval_s=interval_s)):
                return preset
        return None


def configure(
    methods: Methods | None,
    scenario: Scenario,
    tests: Sequence[Test] | dict[str, Test],
    stored: StoredRun,
    *,
    daur: bool,
    fresh: bool,
    trust_pickle: bool,
    tuned: tuple[Path, Scenario] | None,
    skipped: dict[str, str] | None = None,
) -> BenchmarkConfig:
    """Resolve the methods, and check that each loads and fits. Given tests come as a dict by name.

    `stored` is a run to carry on, and `tuned` a file of `dpe tune` with the scenario that it must be for.
    For `skipped`, see `resolve`.
    """
    names = list(tests) if isinstance(tests, dict) else None
    tests = list(tests.values()) if isinstance(tests, dict) else tests
    problem, earlier = PROBLEMS[scenario.problem], stored.settings.get("methods", {})
    if methods is None:
        methods = old_runs.earlier_defaults(resolving.default_methods(scenario), earlier)
    groups = resolving.resolve(methods, scenario, trust_pickle, skipped)
    groups = old_runs.with_old_fingerprints(groups, stored, scenario, tests)
    if tuned is not None:
        groups = with_tuned_rules(groups, *tuned, scenario)
    listed = {spec.name: spec for specs in groups.values() for spec in specs}
    references = [problem.reference]
    if "daur" in listed or (daur and resolving.daur_is_feasible(scenario)):
        references.append("daur")
    everyone = listed | {name: solver_spec(name, scenario) for name in references}
    settings = {
        "command": "bench",
        "scenario": scenario.name,
        "scenario_content": old_runs.scenario_content(scenario, stored.settings.get("scenario_content")),
        "instances": len(tests),
        "references": references,
        "methods": old_runs.fingerprints(groups, earlier),
    }
    if fresh:
        settings["fresh"] = True
    if names:
        settings["tests"] = files.digest(*map(drawn_digest, tests))[:16]
    # Whole, traces and task logs can take hundreds of MB.
    fields = scenario.to_dict() | {name: repr(recording) for name, recording in recordings(scenario).items()}
    return BenchmarkConfig(scenario, fields, tests, names, groups, listed, everyone, settings, earlier)


def run(
    config: BenchmarkConfig,
    journal: Journal,
    table: Path | None,
    jobs: int,
    dask: str | None,
    title: str | None,
) -> tuple[dict[str, Any], Rows]:
    """Compute what the journal lacks, under a progress bar if there is a `title`, and append it to `table`.

    Returns the provenance of the results, for summary.json, and the results.
    """
    numbers, everyone = range(len(config.tests)), config.everyone
    outdated = old_runs.drop_results_of_old_weights(journal.results, config.groups, config.earlier, numbers)
    reused = len(journal.results)
    if title is not None:
        _say_if_daur_is_slow(config)
    with (
        _live_table(table, config, journal) as add_row,
        progress_bar(title or "", len(numbers) * len(everyone), reused, visible=title is not None) as bar,
    ):
        for key, result in _missing_results(config, set(journal.results), jobs, dask):
            journal.add(key, result)
            add_row(key)
            bar.advance()
    computed_by = [result.get("version", old_runs.FIRST_VERSION) for result in journal.results.values()]
    provenance = {
        "settings": config.settings,
        "seeds": {"first_instance": None if config.test_names else TEST_SEED, "solvers": 0},
        "versions": versions(),
        "reused_results": reused,
        "results_by_version": dict(collections.Counter(computed_by)),
        "with_earlier_weights": outdated,
    }
    if config.test_names:
        provenance["tests"] = config.test_names
    rows = {name: [_row(config, journal, key_of(number, name)) for number in numbers] for name in everyone}
    if COST_BOUND in config.columns.objective:
        for own in rows.values():
            for row, reference in zip(own, rows[config.problem.reference], strict=True):
                row[COST_BOUND.name] = reference[COST_BOUND.name]
    return provenance, rows


def _missing_results(
    config: BenchmarkConfig, done: set[str], jobs: int, dask: str | None
) -> Iterator[tuple[str, Result]]:
    """Run the trials whose keys are not in `done`, and yield keys and results in the order they finish."""
    content, fresh = config.settings["scenario_content"], "fresh" in config.settings
    presets: dict[str, str | None] = dict.fromkeys(config.everyone, config.preset)
    presets[config.problem.reference] = config.preset_of_bound

    def trials(specs: list[MethodSpec]) -> Iterator[Trial]:
        for number in range(len(config.tests)):
            if missing := [spec for spec in specs if key_of(number, spec.name) not in done]:
                test = config.tests[number]
                yield from (Trial(spec, test, number, presets[spec.name], content, fresh) for spec in missing)

    here = [spec for spec in config.everyone.values() if spec.in_memory]
    anywhere = [spec for spec in config.everyone.values() if not spec.in_memory]
    yield from map(run_trial, trials(here))
    yield from run_jobs(
        run_trial, trials(anywhere), jobs, dask, content if own_models(config.scenario) else ""
    )


def _say_if_daur_is_slow(config: BenchmarkConfig) -> None:
    if "daur" in config.listed or "daur" not in config.everyone:
        return
    at_hand = 0 if "fresh" in config.settings else shipped.count(config.preset, "daur")
    decisions = (len(config.tests) - at_hand) * config.problem.daur_runs(config.scenario)
    if decisions > _MANY_DECISIONS:
        print(
            f"For the ratios, DAUR solves {decisions:,} instances, which takes long the first time; "
            "--no-daur leaves it out.",
            file=sys.stderr,
        )


def _row(config: BenchmarkConfig, journal: Journal, key: str) -> dict[str, Any]:
    number, name = json.loads(key)
    result = old_runs.with_missing_columns(journal.results[key], config.columns)
    return {"scenario": config.scenario.name, "instance": number, "method": name, **result}


@contextlib.contextmanager
def _live_table(
    path: Path | None, config: BenchmarkConfig, journal: Journal
) -> Iterator[Callable[[str], object]]:
    """Give a function that appends a result to results.csv, after rewriting that from the journal."""
    if path is None:
        yield lambda key: None
        return
    columns = config.columns.csv_header

    def line(key: str) -> str:
        row = _row(config, journal, key)
        return files.csv_text([[row[name] for name in columns]]) if row["method"] in config.listed else ""

    files.write_atomically(path, files.csv_text([columns]) + "".join(map(line, journal.results)))
    with path.open("ab", buffering=0) as file:
        yield lambda key: file.write(line(key).encode())
