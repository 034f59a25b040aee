"""Carrying on with a run that an earlier release began, whose line-up and shipped weights were others."""

import collections
import itertools
import json
import warnings
from typing import Any

from dpe_bench.methods.entrants import Entrant
from dpe_bench.methods.lineup import Groups
from dpe_bench.running.trials import Result
from dpe_gym.support.versions import VERSION

# For each label, each entrant's fingerprint by its name: the "methods" of settings.json.
Fingerprints = dict[str, dict[str, str]]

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
