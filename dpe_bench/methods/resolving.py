"""Resolving the methods that a user names into labelled groups of specs, one for each training seed."""

import collections
import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dpe_bench.methods.agent_table import agent_table
from dpe_bench.methods.policies import PerUser
from dpe_bench.methods.specs import (
    MethodSpec,
    is_text,
    needs_live_status,
    own_settings,
    solver_names,
    specs_of,
)
from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.problem import is_large
from dpe_gym import Scenario
from dpe_gym.support import files
from dpe_gym.support.shared_names import NameTaken, require_ours
from solvers.methods import within_limits
from solvers.policies import NamedPolicy, policy
from solvers.table import TABLE

Methods = str | Iterable[Any] | Mapping[str, Any]
Groups = dict[str, list[MethodSpec]]


def default_methods(scenario: Scenario) -> list[str]:
    """The solvers and shipped agents that can run on the scenario in reasonable time."""
    agents = [name for name, row in agent_table().AGENTS.items() if scenario.problem in row.benchmarked_on]
    methods = {name: row[scenario.problem] for name, row in TABLE.items() if scenario.problem in row}
    left_out = {name for name, method in methods.items() if method.only_when_named}
    if not daur_is_feasible(scenario):
        left_out.add("daur")
    try:
        require_ours("agents")
    except NameTaken as error:
        warnings.warn(f"the shipped agents are left out: {error}", stacklevel=1)
        agents = []
    return [name for name in (*solver_names(), *agents) if name not in left_out and _can_run(name, scenario)]


def daur_is_feasible(scenario: Scenario) -> bool:
    if is_large(scenario) and not PROBLEMS[scenario.problem].daur_when_large:
        return False
    if needs_live_status("daur", scenario):
        return False
    return within_limits("daur", scenario.n_users, scenario.n_servers)


def resolve(
    methods: Methods, scenario: Scenario, trust_pickle: bool, skipped: dict[str, str] | None = None
) -> Groups:
    """The specs of each method, by label, after checking that all of them load and fit the scenario.

    If `skipped` is given, a method that does not fit is left out, and the reason is entered under its label.
    """
    groups: Groups = {}
    for label, sources in _labelled(methods, scenario):
        try:
            specs = _specs_of_seeds(label, sources, scenario, trust_pickle)
        except ValueError as error:
            if skipped is None:
                raise
            skipped[label] = str(error)
            continue
        if label in groups or not specs:
            raise ValueError(f"method {label!r} is given twice, or is empty; each needs a label of its own")
        groups[label] = specs
    if not groups and not skipped:
        raise ValueError("methods is empty; name at least one")
    _check_names(groups, scenario)
    return groups if isinstance(methods, Mapping) else _merge_seeds(groups)


def rebuilt_for(methods: Any, before: Scenario, after: Scenario) -> Any:
    """`methods`, with each policy that `solvers.policy` built for `before` rebuilt for `after`."""
    if isinstance(methods, Mapping):
        return {label: rebuilt_for(method, before, after) for label, method in methods.items()}
    if isinstance(methods, list | tuple):
        return [rebuilt_for(method, before, after) for method in methods]
    is_of_before = isinstance(methods, NamedPolicy) and methods.scenario == before
    if is_of_before and not needs_live_status(methods.method, after):
        return policy(methods.method, after, **methods.options)
    return methods


def _can_run(name: str, scenario: Scenario) -> bool:
    try:
        specs_of(name, name, scenario, trust_pickle=False)
    except ValueError:
        return False
    return True


def _labelled(methods: Any, scenario: Scenario) -> Iterator[tuple[str, list[Any]]]:
    """Each method's label, and what the user gave for each of its seeds."""
    if isinstance(methods, Mapping):
        for label, value in methods.items():
            yield str(label), list(value) if isinstance(value, list | tuple) else [value]
    elif isinstance(methods, str):
        yield from (_split_label(name.strip()) for name in methods.split(",") if name.strip())
    elif isinstance(methods, Iterable):
        for source in methods:
            yield _split_label(source) if is_text(source) else (_label_of(source, scenario), [source])
    else:
        yield from _labelled([methods], scenario)


def _split_label(source: Any) -> tuple[str, list[Any]]:
    """The label and the sources in "label=A+B". A path that exists is taken whole, even with = or + in it."""
    text = str(source)
    label, equals, sources = text.partition("=")
    if not label or not equals or Path(text).exists():
        return text, [source]
    if Path(sources).exists():
        return label, [sources]
    return label, sources.split("+")


def _label_of(policy: Any, scenario: Scenario) -> str:
    if isinstance(policy, PerUser):
        return _label_of(policy.act, scenario)
    if isinstance(policy, NamedPolicy):
        if needs_live_status(policy.method, scenario):
            scenario = policy.scenario  # so that its gap in a sweep has the label of its curve
        options = ", ".join(f"{name}={value}" for name, value in own_settings(policy, scenario).items())
        return f"{policy.method}({options})" if options else policy.method
    return getattr(policy, "__name__", None) or getattr(policy, "algo", type(policy).__name__)


def _specs_of_seeds(
    label: str, sources: list[Any], scenario: Scenario, trust_pickle: bool
) -> list[MethodSpec]:
    specs = []
    for seed, source in enumerate(sources):
        name = label if len(sources) == 1 else f"{label}@{seed}"
        with files.located(f"method '{source if is_text(source) else label}'"):
            specs += specs_of(source, name, scenario, trust_pickle)
    if len(specs) == 1:
        return [dataclasses.replace(specs[0], name=label)]
    return specs


def _check_names(groups: Groups, scenario: Scenario) -> None:
    names = collections.Counter(spec.name for specs in groups.values() for spec in specs)
    for name, count in names.items():
        if count > 1:
            raise ValueError(f"method {name!r} is given twice; name each once")
    # The other methods are compared with these.
    problem = PROBLEMS[scenario.problem]
    reserved = {"daur", "optimal", problem.reference, *problem.baselines}
    for label in groups.keys() & reserved:
        if [spec.solver for spec in groups[label]] != [label]:
            raise ValueError(f"the label {label!r} belongs to the solver of that name; choose another")


def _merge_seeds(groups: Groups) -> Groups:
    """Run folders that were named one by one, and differ only in their seed, become one method."""
    families = collections.defaultdict(list)
    for label, specs in groups.items():
        if len(specs) == 1 and specs[0].folder == Path(label).resolve():
            families[specs[0].family].append(specs[0])
    merged = dict(groups)
    for specs in families.values():
        seeds = {spec.details["seed"] for spec in specs}
        if len(specs) == 1 or len(seeds) < len(specs):
            continue
        names = [spec.name for spec in specs]
        for name in names:
            del merged[name]
        label = os.path.commonprefix(names) + "*"  # noqa: RUF071
        if label == "*" or label in merged:
            label = "+".join(names)
        merged[label] = specs
    return merged
