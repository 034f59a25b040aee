"""Carrying on with a run that an earlier release began, whose line-up and shipped weights were others."""

import collections
import dataclasses
import itertools
import json
import math
import warnings
from collections.abc import Sequence
from typing import Any

from dpe_bench.methods.resolving import Groups
from dpe_bench.methods.specs import Entrant
from dpe_bench.problems.playing import Test
from dpe_bench.running.journal import Stored
from dpe_bench.running.trials import Result, Trial, run_trial
from dpe_gym import Scenario
from dpe_gym.model import record
from dpe_gym.support.versions import VERSION

# For each label, each entrant's fingerprint by its name: the "methods" of settings.json.
Fingerprints = dict[str, dict[str, str]]

_TESTS_TO_RECOGNISE = 3
_FIRST_VERSION = "1.0.0"
_FIRST_DEFAULTS = {"random", "rucaa", "gucaa", "aauco", "gucro", "heuristic", "daur", "optimal"}
_FIRST_DEFAULTS |= {"ppo", "sac", "td3", "gnn"}


def key_of(number: int, name: str) -> str:
    """A result's key in the journal."""
    return json.dumps([number, name])


def stamped(result: Result, entrant: Entrant) -> Result:
    return result | {"version": VERSION, "fingerprint": entrant.fingerprint}


def count_versions(results: dict[str, Result]) -> dict[str, int]:
    """How many of the results each version of dpe-gym computed."""
    return dict(collections.Counter(result.get("version", _FIRST_VERSION) for result in results.values()))


def earlier_defaults(defaults: list[str], stored: Fingerprints) -> list[str]:
    """The stored line-up if it was once the default, as the default grows with releases; else `defaults`."""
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
    """The same on every processor. Versions up to 1.1 stored an exact digest, which is kept where it fits."""
    return stored if stored == record.digest(scenario)[:16] else record.portable_digest(scenario)[:16]


def recognised(groups: Groups, stored: Stored, scenario: Scenario, tests: Sequence[Test]) -> Groups:
    """Python objects under the fingerprints that a run of version 1.0 or 1.1 gave them.

    For an object that holds a scenario, those took in the path and the line numbers of dpe-gym's own source.
    So an object counts as the run's if it earns what the run has stored for its first few tests.
    """

    def earns_the_same(entrant: Entrant) -> bool:
        known = [number for number in range(len(tests)) if key_of(number, entrant.name) in stored.results]
        for number in known[:_TESTS_TO_RECOGNISE]:
            dpe = run_trial(Trial(entrant, tests[number], number, None, "", fresh=True))[2]["dpe"]
            if not math.isclose(dpe, stored.results[key_of(number, entrant.name)]["dpe"], rel_tol=1e-7):
                return False
        return True

    def known_as(label: str, entrant: Entrant) -> Entrant:
        former = stored.settings["methods"].get(label, {}).get(entrant.name, entrant.fingerprint)
        if entrant.in_memory and former != entrant.fingerprint and earns_the_same(entrant):
            return dataclasses.replace(entrant, fingerprint=former)
        return entrant

    if stored.settings.get("scenario_content") != record.digest(scenario)[:16]:
        return groups
    return {label: [known_as(label, entrant) for entrant in members] for label, members in groups.items()}


def fingerprints(groups: Groups, stored: Fingerprints) -> Fingerprints:
    """A shipped agent keeps its stored fingerprint: new weights in a release are no change of settings."""

    def fingerprint(label: str, entrant: Entrant) -> str:
        if entrant.is_shipped_agent:
            return stored.get(label, {}).get(entrant.name, entrant.fingerprint)
        return entrant.fingerprint

    return {label: {one.name: fingerprint(label, one) for one in group} for label, group in groups.items()}


def settle_replaced_agents(
    results: dict[str, Any], groups: Groups, first: Fingerprints, numbers: range
) -> list[str]:
    """No method may mix results of two sets of weights. Returns the labels that keep their earlier ones.

    A shipped agent whose weights have been replaced keeps its results if it had finished. Otherwise they
    are taken out of `results`, to be computed again. `first` holds the weights that the run began with.
    """
    kept = []
    for label, members in groups.items():
        stale = []
        for entrant, number in itertools.product(members, numbers):
            result = results.get(key_of(number, entrant.name))
            # Results of the first release carry no fingerprint of their own.
            if result and (result.get("fingerprint") or first[label][entrant.name]) != entrant.fingerprint:
                stale.append(key_of(number, entrant.name))
        if len(stale) == len(members) * len(numbers):
            kept.append(label)
        elif stale:
            warnings.warn(
                f"{label} ships with new weights, so its {len(stale)} earlier results are computed again",
                stacklevel=1,
            )
            for key in stale:
                del results[key]
    return kept
