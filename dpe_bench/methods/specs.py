"""Method specs: a method's name, and a function that loads its policy in any worker."""

import contextlib
import dataclasses
import functools
import json
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import solvers
from dpe_bench.methods import fingerprints, sb3_models
from dpe_bench.methods.agent_table import agent_table
from dpe_bench.methods.importing import import_object, is_reference
from dpe_bench.methods.policies import ObservingPolicy, as_policy, sb3_policy
from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.devices import PerDevicePolicy
from dpe_gym import Scenario
from dpe_gym.model.rollout import reset_if_able
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import require_problem
from dpe_gym.support import checks, files
from dpe_gym.support.shared_names import require_ours
from solvers.methods import check_size
from solvers.policies import NamedPolicy, Policy
from solvers.table import TABLE
from solvers.tasks.rules.rule import options_in_use, require_live_status

# How the notes name each of `options_in_use`.
_OPTION_WORDS = {
    "dpe": 'the objective "dpe"',
    "cost": 'the objective "cost"',
    "cloud": "a cloud",
    "serial_uploads": "serial uploads",
    "status_interval": "a status interval",
}
_DRIVE = re.compile(r"[A-Za-z]:[\\/]")


@dataclasses.dataclass(frozen=True)
class MethodSpec:
    """One method, or one training seed of it.

    Attributes:
        name: as in results.csv.
        load: gives its policy. None for an offline solver, such as hindsight.
        fingerprint: a hash that changes when the method does.
        solver: the name of our solver or rule, if it is one.
        options: those of a rule that `dpe tune` has fitted.
        folder: the run folder, if it is a saved agent.
        family: equal for saved agents that differ only in their seed.
        is_shipped_agent: its weights come with dpe-gym, and so can change with a release.
        in_memory: it is a Python object, which stays in this process.
        details: for summary.json and the notes under tables.
    """

    name: str
    load: Callable[[], Policy] | None
    fingerprint: str
    solver: str | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    folder: Path | None = None
    family: str = ""
    is_shipped_agent: bool = False
    in_memory: bool = False
    details: dict[str, Any] = dataclasses.field(default_factory=dict)


def solver_names() -> list[str]:
    offline = [name for problem in PROBLEMS.values() for name in problem.offline_solvers]
    return list(dict.fromkeys([*TABLE, *offline]))


def is_text(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def needs_live_status(method: str, scenario: Scenario) -> bool:
    """Whether the solver is centralised, and so cannot play under the scenario's status interval."""
    row = TABLE[method].get(scenario.problem)
    return row is not None and row.centralised and scenario.status_interval_s > 0


def own_settings(policy: NamedPolicy, scenario: Scenario) -> dict[str, Any]:
    """The options, and the scenario, by which the policy differs from the default one of its name."""
    if TABLE[policy.method][policy.scenario.problem].reads_scenario and policy.scenario != scenario:
        return {"scenario": policy.scenario.name} | policy.options
    return policy.options


def specs_of(source: Any, name: str, scenario: Scenario, trust_pickle: bool) -> list[MethodSpec]:
    """A spec for each training seed, checked to load and to fit. `name` is used for a Python object."""
    if isinstance(source, NamedPolicy) and not own_settings(source, scenario):
        return [dataclasses.replace(solver_spec(source.method, scenario), name=name)]
    if isinstance(source, NamedPolicy) and needs_live_status(source.method, scenario):
        require_live_status(source.method, scenario)
    if not is_text(source):
        return [_in_memory(name, source, scenario)]
    text = str(source)
    if source in solver_names():
        return [solver_spec(text, scenario)]
    agent, _, choice = text.partition("@")
    if isinstance(source, str) and agent in agent_table().AGENTS:
        return _shipped_agents(agent, choice, scenario)
    if Path(text).is_dir():
        return _saved_agents(text, scenario)
    if text.lower().endswith(".zip") or ".zip@" in text:
        return [_sb3_model(text, scenario, trust_pickle)]
    if is_reference(text):
        return [_imported(text, scenario)]
    raise ValueError(_why_unknown(text))


def solver_spec(method: str, scenario: Scenario) -> MethodSpec:
    problem = PROBLEMS[scenario.problem]
    details = {"marks": [problem.marks[method]]} if method in problem.marks else {}
    if method not in TABLE:
        require_problem(
            scenario, [kind for kind in PROBLEMS if method in PROBLEMS[kind].offline_solvers], method
        )
        return MethodSpec(method, None, method, solver=method, details=details)
    require_problem(scenario, TABLE[method], method)
    if needs_live_status(method, scenario):
        require_live_status(method, scenario)
    check_size(method, scenario.n_users, scenario.n_servers, scenario.problem)
    return MethodSpec(
        method, partial(solvers.policy, method, scenario), method, solver=method, details=details
    )


def with_options(spec: MethodSpec, scenario: Scenario, options: dict[str, Any]) -> MethodSpec:
    """One of our rules, under its own name but with tuned options."""
    method = str(spec.solver)
    load = partial(solvers.policy, method, scenario, **options)
    load()  # checks their names
    stated = ", ".join(f"{name}={value}" for name, value in sorted(options.items()))
    test_name = PROBLEMS[scenario.problem].test_name
    remark = f"was tuned on validation {test_name}s: {stated or 'its default options were the best'}"
    details = {"marks": ["tuned"], "remarks": [remark]}
    fingerprint = f"{method} {stated}".strip()
    return dataclasses.replace(spec, load=load, fingerprint=fingerprint, options=options, details=details)


def as_trained(spec: MethodSpec) -> Policy | None:
    """A saved agent of one size, observing through the scenario that it was trained on. None for all else."""
    if spec.folder is None or agent_table().AGENTS[spec.details["algo"]].any_size:
        return None
    return _saving().load(spec.folder)


def _in_memory(name: str, source: Any, scenario: Scenario) -> MethodSpec:
    load = partial(as_policy, source, scenario)
    policy = load()
    # State left from an earlier run must not change its fingerprint. The trials report any error.
    with contextlib.suppress(Exception):
        reset_if_able(policy)
    return MethodSpec(name, load, fingerprints.of_object(source), in_memory=True, details=_details_of(policy))


def _why_unknown(text: str) -> str:
    if text.endswith(".py"):
        return f"it names a file only; add the function in it, as in {text}:act"
    if Path(text).is_file():
        return "it is a file; a method is a run folder, module:function or an SB3 .zip"
    if os.sep == "/" and ("\\" in text or _DRIVE.match(text)):
        return "no such folder; this is a Windows path, and on this system / separates folders"
    if os.sep not in text and "/" not in text:
        try:
            checks.one_of("method", text, [*solver_names(), *agent_table().AGENTS])
        except ValueError as error:
            return f"{error}, a run folder, module:function or an SB3 .zip"
    return "no such folder"


def _details_of(policy: Any) -> dict[str, Any]:
    """What tables say of a policy: how it decides, and what it was given."""
    if isinstance(policy, PerDevicePolicy):
        return _details_of(policy.policies[0]) | {"marks": ["per user"]}
    table, algo = agent_table(), getattr(policy, "algo", None)
    details: dict[str, Any] = {"algo": algo} if isinstance(algo, str) else {}
    if details.get("algo") in table.AGENTS and (given := getattr(policy, "given", ())):
        details["given"] = list(given)
    if getattr(policy, "per_user", False) is True or table.DECENTRALISED in details.get("given", ()):
        details["marks"] = ["per user"]
    if isinstance(policy, ObservingPolicy) or (
        details.get("algo") in table.AGENTS and hasattr(policy, "predict")
    ):
        details["reads_observations"] = True
    if isinstance(policy, ObservingPolicy) and policy.remarks:
        details["remarks"] = policy.remarks
    return details


def _saving() -> ModuleType:
    require_ours("agents")
    from agents import saving  # loads torch

    return saving


def _shipped_agents(agent: str, choice: str, scenario: Scenario) -> list[MethodSpec]:
    preset, seed = _split_choice(choice)
    preset = preset or _saving().preset_for(agent, scenario)
    if seed == "all":
        folders = {f"{agent}@{one}": path for one, path in _saving().shipped_seeds(agent, preset).items()}
    else:
        chosen = int(seed) if seed.isdecimal() else seed or None
        name = f"{agent}@{choice}" if choice else agent
        folders = {name: _saving().shipped_folder(agent, preset, chosen)}
    found = [_saved_agent(name, folder, scenario) for name, folder in folders.items()]
    return [dataclasses.replace(spec, is_shipped_agent=True) for spec in found]


def _split_choice(choice: str) -> tuple[str, str]:
    """(preset, seed) from "1", "all", "hotspot" or "hotspot@all". A part left out is empty."""
    if choice.isdecimal() or choice == "all":
        return "", choice
    preset, _, seed = choice.partition("@")
    return preset, seed


def _saved_agents(text: str, scenario: Scenario) -> list[MethodSpec]:
    """The spec of a run folder, or one for each run in a folder of run folders."""
    folder = Path(text)
    inner = [description.parent for description in sorted(folder.glob("*/agent.json"))]
    if (folder / "agent.json").exists() or not inner:
        return [_saved_agent(text, folder, scenario)]
    return [_saved_agent(str(run), run, scenario) for run in inner]


def _saved_agent(name: str, folder: Path, scenario: Scenario) -> MethodSpec:
    description = _saving().read_description(folder)
    fingerprint = fingerprints.of_files(folder / _saving().WEIGHTS)
    load = partial(_load_agent, folder.resolve(), fingerprint, scenario)
    details = {key: description.get(key) for key in ("algo", "seed", "command")} | _details_of(load())
    trained = description.get("scenario")
    if isinstance(trained, dict):
        renamed = description | {"scenario": trained | {"name": scenario.name}}
        if not _saving().is_same_scenario(renamed, scenario):
            details["trained_on_another_scenario"] = trained.get("name")
    if scenario.problem is TASKS and (
        new := options_in_use(scenario) - _saving().learned_options(description)
    ):
        details["never_learned"] = " or ".join(_OPTION_WORDS[option] for option in sorted(new))
    training = [description.get(key) for key in ("algo", "scenario", "world", "settings")]
    family = files.digest(json.dumps(training, sort_keys=True))
    return MethodSpec(name, load, fingerprint, folder=folder.resolve(), family=family, details=details)


def _sb3_model(text: str, scenario: Scenario, trust_pickle: bool) -> MethodSpec:
    if not trust_pickle:
        raise ValueError(
            "an SB3 zip holds pickles, which can run any code; if you trust it, pass --trust-pickle"
        )
    model, normalisation = sb3_models.model_and_normalisation(text)
    fingerprint = fingerprints.of_files(model, normalisation)
    statistics = normalisation.resolve() if normalisation else None
    load = partial(_load_sb3_model, model.resolve(), statistics, str(Path.cwd()), fingerprint, scenario)
    details = {"normalisation": str(normalisation) if load().is_normalised else None} | _details_of(load())
    return MethodSpec(text, load, fingerprint, details=details)


def _imported(reference: str, scenario: Scenario) -> MethodSpec:
    directory = str(Path.cwd())
    _, file = import_object(reference, directory)
    fingerprint = fingerprints.of_files(file)
    load = partial(_load_import, reference, directory, fingerprint, scenario)
    return MethodSpec(reference, load, fingerprint, details=_details_of(load()))


# Each process loads once. The fingerprint is an argument only so that a changed file is loaded again.
_cached = functools.lru_cache(maxsize=64)


@_cached
def _load_agent(folder: Path, fingerprint: str, scenario: Scenario) -> Policy:
    return as_policy(_saving().load(folder, scenario), scenario)


@_cached
def _load_sb3_model(
    model: Path, normalisation: Path | None, directory: str, fingerprint: str, scenario: Scenario
) -> ObservingPolicy:
    return sb3_policy(sb3_models.SavedModel(model, normalisation, directory), scenario)


@_cached
def _load_import(reference: str, directory: str, fingerprint: str, scenario: Scenario) -> Policy:
    source, _ = import_object(reference, directory)
    return as_policy(source, scenario)
