"""All that serves only runs which an earlier release stored: resuming them, and the notes on them."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from dpe_bench.methods.resolving import Groups
from dpe_bench.methods.specs import MethodSpec
from dpe_bench.problems import PROBLEMS, problem_of
from dpe_bench.problems.playing import Test
from dpe_bench.problems.problem import Columns, Problem, Row
from dpe_bench.running.given_tests import adapted_scenario
from dpe_bench.running.journal import StoredRun, key_of
from dpe_bench.running.trials import Result, Trial, run_trial
from dpe_gym import Scenario, load_scenario
from dpe_gym.model import record
from dpe_gym.scenarios.problems import MOBILITY, STATIC
from dpe_gym.support.versions import VERSION

# For each label, each spec's fingerprint by its name: the "methods" of settings.json.
Fingerprints = dict[str, dict[str, str]]

_TESTS_TO_RECOGNISE = 3
FIRST_VERSION = "1.0.0"
_FIRST_DEFAULTS = {"random", "rucaa", "gucaa", "aauco", "gucro", "heuristic", "daur", "optimal"}
_FIRST_DEFAULTS |= {"ppo", "sac", "td3", "gnn"}


def problem_in(summary: Row) -> Problem:
    """The problem of a summary. Up to version 1.1, a summary did not name it."""
    return PROBLEMS[summary.get("problem", MOBILITY if "state_bits" in summary["scenario"] else STATIC)]


def with_missing_columns(result: Result, columns: Columns) -> Result:
    """The result with None in each column that its version did not measure, which "unmeasured" lists."""
    missing = [column.name for column in columns.all if column.name not in result]
    return result | dict.fromkeys(missing) | {"unmeasured": missing} if missing else result


def notes(summary: Row) -> Iterator[str]:
    for version, count in summary["results_by_version"].items():
        if version != summary["versions"]["dpe-gym"]:
            yield f"{count} results were computed by dpe-gym {version}; --overwrite computes them again."
    if any(method.get("unmeasured") for method in summary["methods"].values()):
        yield "The earlier results have no drops, delay, energy or fairness, so n/a stands for those."
    for label in summary["with_earlier_weights"]:
        yield f"The results of {label} are those of the weights that shipped when this run was made."


def preset_scales(test: Test, stored: StoredRun, fitted: Scenario) -> Scenario | None:
    """The scenario of a stored run that observed its given tests on a preset's scales, as version 1.2 did."""
    problem, content = problem_of(test), stored.settings.get("scenario_content")
    if content is None or content == scenario_content(fitted, content):
        return None
    copied = ("state_bits", "link_bps") if problem.kind is MOBILITY else ()
    fields = {name: getattr(test, name) for name in (*problem.common_fields, *copied)}
    scenario = adapted_scenario(load_scenario(problem.kind.preset, name=fitted.name, **fields), test)
    if content != scenario_content(scenario, content):
        return None
    warnings.warn(
        f"the run carries on with the scales of {problem.kind.preset}, with which it began; "
        "--overwrite starts again with scales taken from the tests",
        stacklevel=1,
    )
    return scenario


def earlier_defaults(defaults: list[str], stored: Fingerprints) -> list[str]:
    """The stored run's methods if they were an earlier release's default ones; otherwise `defaults`."""
    was_default = _FIRST_DEFAULTS.intersection(defaults) <= set(stored) <= set(defaults)
    added = [name for name in defaults if name not in stored]
    if not was_default or not added:
        return defaults
    warnings.warn(
        f"the run carries on with the methods that it began with; --overwrite adds {', '.join(added)}",
        stacklevel=1,
    )
    return list(stored)


def scenario_content(scenario: Scenario, stored: str | None) -> str:
    """The scenario's portable digest, or the exact one if that is what a run of version 1.0 or 1.1 stored."""
    return stored if stored == record.digest(scenario)[:16] else record.portable_digest(scenario)[:16]


def with_old_fingerprints(
    groups: Groups, stored: StoredRun, scenario: Scenario, tests: Sequence[Test]
) -> Groups:
    """Python objects under the fingerprints that a run of an earlier release gave them.

    A fingerprint takes in the names of dpe-gym's own classes, and up to version 1.1 also their source lines.
    So an object counts as the run's if it earns what the run has stored for its first few tests.
    """

    def earns_the_same(spec: MethodSpec) -> bool:
        known = [number for number in range(len(tests)) if key_of(number, spec.name) in stored.results]
        for number in known[:_TESTS_TO_RECOGNISE]:
            _, result = run_trial(Trial(spec, tests[number], number, None, "", fresh=True))
            if not math.isclose(
                result["dpe"], stored.results[key_of(number, spec.name)]["dpe"], rel_tol=1e-7
            ):
                return False
        return True

    def known_as(label: str, spec: MethodSpec) -> MethodSpec:
        former = stored.settings["methods"].get(label, {}).get(spec.name, spec.fingerprint)
        if spec.in_memory and former != spec.fingerprint and earns_the_same(spec):
            return dataclasses.replace(spec, fingerprint=former)
        return spec

    if all(result.get("version") == VERSION for result in stored.results.values()):
        return groups
    return {label: [known_as(label, spec) for spec in specs] for label, specs in groups.items()}


def fingerprints(groups: Groups, stored: Fingerprints) -> Fingerprints:
    """The fingerprints for settings.json. A shipped agent keeps its stored one, even with new weights."""

    def fingerprint(label: str, spec: MethodSpec) -> str:
        if spec.is_shipped_agent:
            return stored.get(label, {}).get(spec.name, spec.fingerprint)
        return spec.fingerprint

    return {label: {one.name: fingerprint(label, one) for one in group} for label, group in groups.items()}


def drop_results_of_old_weights(
    results: dict[str, Any], groups: Groups, first: Fingerprints, numbers: range
) -> list[str]:
    """No method may mix results of two sets of weights. Returns the labels that keep their earlier ones.

    A shipped agent whose weights have been replaced keeps its results if it had finished. Otherwise they
    are taken out of `results`, to be computed again. `first` holds the weights that the run began with.
    """
    kept = []
    for label, specs in groups.items():
        stale = []
        for spec, number in itertools.product(specs, numbers):
            result = results.get(key_of(number, spec.name))
            # Results of the first release carry no fingerprint of their own.
            if result and (result.get("fingerprint") or first[label][spec.name]) != spec.fingerprint:
                stale.append(key_of(number, spec.name))
        if len(stale) == len(specs) * len(numbers):
            kept.append(label)
        elif stale:
            warnings.warn(
                f"{label} ships with new weights, so its {len(stale)} earlier results are computed again",
                stacklevel=1,
            )
            for key in stale:
                del results[key]
    return kept
