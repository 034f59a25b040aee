"""From the methods that a user names to labelled groups of entrants: one entrant for each training seed."""

import collections
import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import solvers
from dpe_bench.methods import policies
from dpe_bench.methods.entrants import SHIPPED, Entrant, entrants_of, is_text, load_policy
from dpe_gym import Scenario
from dpe_gym.support import files
from solvers.methods import check_size

Methods = str | Iterable[Any] | Mapping[str, Any]


def default_methods(scenario: Scenario) -> list[str]:
    """Every solver and shipped agent that can run on the scenario."""
    usable = []
    for name in (*solvers.METHODS, *SHIPPED):
        try:
            resolve([name], scenario, trust_pickle=False)
        except ValueError:
            continue
        usable.append(name)
    return usable


def resolve(methods: Methods, scenario: Scenario, trust_pickle: bool) -> dict[str, list[Entrant]]:
    """The entrants of each method, by label, after checking that all of them load and fit the scenario."""
    groups: dict[str, list[Entrant]] = {}
    for label, sources in _labelled(methods):
        members = []
        for index, source in enumerate(sources):
            with files.located(f"method {str(source) if is_text(source) else label!r}"):
                found = entrants_of(
                    source, label if len(sources) == 1 else f"{label}@{index}", scenario, trust_pickle
                )
                for entrant in found:
                    if entrant.kind == "solver":
                        check_size(entrant.source, scenario.n_users, scenario.n_servers)
                    else:
                        policies.check_policy(load_policy(entrant), scenario)
            members += found
        if label in groups or not members:
            raise ValueError(f"method {label!r} is given twice, or is empty; each needs a label of its own")
        groups[label] = [dataclasses.replace(members[0], name=label)] if len(members) == 1 else members
    names = collections.Counter(entrant.name for members in groups.values() for entrant in members)
    if not names:
        raise ValueError("methods is empty; name at least one")
    if max(names.values()) > 1:
        raise ValueError(f"method {names.most_common(1)[0][0]!r} is given twice; name each once")
    for label in groups.keys() & {"daur", "optimal"}:
        if [entrant.source for entrant in groups[label]] != [label]:
            raise ValueError(f"the label {label!r} belongs to the solver of that name; choose another")
    return groups if isinstance(methods, Mapping) else _merge_seeds(groups)


def _labelled(methods: Any) -> Iterable[tuple[str, list[Any]]]:
    if isinstance(methods, Mapping):
        for label, value in methods.items():
            yield str(label), list(value) if isinstance(value, list | tuple) else [value]
        return
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    for source in methods if isinstance(methods, Iterable) else [methods]:
        if not is_text(source):
            yield (
                getattr(source, "__name__", None) or getattr(source, "algo", type(source).__name__),
                [source],
            )
        elif "=" in (text := str(source))[1:] and not Path(text).exists():
            label, _, members = text.partition("=")
            yield label, [members] if Path(members).exists() else members.split("+")
        else:
            yield text, [source]


def _merge_seeds(groups: dict[str, list[Entrant]]) -> dict[str, list[Entrant]]:
    """Run folders that were named one by one, and differ only in their seed, become one method."""
    families = collections.defaultdict(list)
    for label, (first, *others) in groups.items():
        if first.family and not others and Path(label).resolve() == first.source:
            families[first.family].append(first)
    for members in families.values():
        label = os.path.commonprefix([entrant.name for entrant in members]) + "*"  # noqa: RUF071
        if len({entrant.details["seed"] for entrant in members}) == len(members) > 1:
            groups = {name: group for name, group in groups.items() if group[0] not in members}
            groups[
                label if label not in groups and label != "*" else "+".join(one.name for one in members)
            ] = members
    return groups
