"""What runs in a benchmark: a name, and a recipe for its policy that any worker can follow."""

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
from dpe_bench.methods import fingerprints, zips
from dpe_bench.methods.agent_table import agent_table
from dpe_bench.methods.importing import import_object, is_reference
from dpe_bench.methods.policies import ObservingPolicy, as_policy, zip_policy
from dpe_bench.problems import PROBLEMS
from dpe_gym import Scenario
from dpe_gym.model.rollout import reset_if_able
from dpe_gym.scenarios.scenario import require_problem
from dpe_gym.support import checks, files
from dpe_gym.support.shared_names import require_ours
from solvers.methods import check_size
from solvers.policies import NamedPolicy, Policy
from solvers.table import TABLE

_DRIVE = re.compile(r"[A-Za-z]:[\\/]")


@dataclasses.dataclass(frozen=True)
class Entrant:
    """One method, or one training seed of it.

    Attributes:
        name: as in results.csv.
        load: gives its policy. None for one of the problem's oracles, which are no policies.
        fingerprint: changes when the entrant does.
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
    oracles = [name for problem in PROBLEMS.values() for name in problem.oracles]
    return list(dict.fromkeys([*TABLE, *oracles]))


def is_text(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def own_settings(policy: NamedPolicy, scenario: Scenario) -> dict[str, Any]:
    """What makes the policy play otherwise than its bare name would on this scenario."""
    if TABLE[policy.method][policy.scenario.problem].reads_scenario and policy.scenario != scenario:
        return {"scenario": policy.scenario.name} | policy.options
    return policy.options


def entrants_of(source: Any, name: str, scenario: Scenario, trust_pickle: bool) -> list[Entrant]:
    """One for each training seed, after checking that it loads and fits. `name` is for a Python object."""
    if isinstance(source, NamedPolicy) and not own_settings(source, scenario):
        return [dataclasses.replace(solver_entrant(source.method, scenario), name=name)]
    if not is_text(source):
        return [_in_memory(name, source, scenario)]
    text = str(source)
    if source in solver_names():
        return [solver_entrant(text, scenario)]
    agent, _, choice = text.partition("@")
    if isinstance(source, str) and agent in agent_table().AGENTS:
        return _shipped_agents(agent, choice, scenario)
    if Path(text).is_dir():
        return _saved_agents(text, scenario)
    if text.lower().endswith(".zip") or ".zip@" in text:
        return [_zipped_model(text, scenario, trust_pickle)]
    if is_reference(text):
        return [_imported(text, scenario)]
    raise ValueError(_why_unknown(text))


def solver_entrant(method: str, scenario: Scenario) -> Entrant:
    problem = PROBLEMS[scenario.problem]
    details = {"marks": [problem.wording.marks[method]]} if method in problem.wording.marks else {}
    if method not in TABLE:
        require_problem(scenario, [kind for kind in PROBLEMS if method in PROBLEMS[kind].oracles], method)
        return Entrant(method, None, method, solver=method, details=details)
    require_problem(scenario, TABLE[method], method)
    check_size(method, scenario.n_users, scenario.n_servers, scenario.problem)
    return Entrant(method, partial(solvers.policy, method, scenario), method, solver=method, details=details)


def with_options(entrant: Entrant, scenario: Scenario, options: dict[str, Any]) -> Entrant:
    """One of our rules, under its own name but with tuned options."""
    method = str(entrant.solver)
    load = partial(solvers.policy, method, scenario, **options)
    load()  # checks their names
    stated = ", ".join(f"{name}={value}" for name, value in sorted(options.items()))
    remark = (
        f"was tuned on validation {PROBLEMS[scenario.problem].wording.test}s: {stated or 'its defaults won'}"
    )
    return dataclasses.replace(
        entrant,
        load=load,
        fingerprint=f"{method} {stated}".strip(),
        options=options,
        details={"marks": ["tuned"], "remarks": [remark]},
    )


def as_trained(entrant: Entrant) -> Policy | None:
    """A saved agent of one size, observing through the scenario that it was trained on. None for all else."""
    if entrant.folder is None or agent_table().AGENTS[entrant.details["algo"]].any_size:
        return None
    return _saving().load(entrant.folder)


def _in_memory(name: str, source: Any, scenario: Scenario) -> Entrant:
    load = partial(as_policy, source, scenario)
    policy = load()
    # What it remembers of an earlier run must not make it another method. The trials report any error.
    with contextlib.suppress(Exception):
        reset_if_able(policy)
    return Entrant(name, load, fingerprints.of_object(source), in_memory=True, details=_traits(policy))


def _why_unknown(text: str) -> str:
    if text.endswith(".py"):
        return f"it names a file only; add the function in it, as in {text}:act"
    if Path(text).is_file():
        return "it is a file; a method is a run folder, module:function or an SB3 .zip"
    if os.sep == "/" and ("\\" in text or _DRIVE.match(text)):
        return "no such folder; this is a Windows path, and on this system / separates folders"
    if os.sep in text or "/" in text:
        return "no such folder"
    try:
        checks.one_of("method", text, [*solver_names(), *agent_table().AGENTS])
    except ValueError as error:
        return f"{error}, a run folder, module:function or an SB3 .zip"
    return "no such folder"


def _traits(policy: Policy) -> dict[str, Any]:
    """What tables say of a policy: how it decides, and what it was given."""
    table, algo = agent_table(), getattr(policy, "algo", None)
    traits: dict[str, Any] = {"algo": algo} if isinstance(algo, str) else {}
    if traits.get("algo") in table.AGENTS and (given := getattr(policy, "given", ())):
        traits["given"] = list(given)
    if getattr(policy, "per_user", False) is True or table.DECENTRALISED in traits.get("given", ()):
        traits["marks"] = ["per user"]
    if isinstance(policy, ObservingPolicy) and policy.remarks:
        traits["remarks"] = policy.remarks
    return traits


def _saving() -> ModuleType:
    require_ours("agents")
    from agents import saving  # loads torch

    return saving


def _shipped_agents(agent: str, choice: str, scenario: Scenario) -> list[Entrant]:
    preset, seed = _split_choice(choice)
    preset = preset or _saving().preset_for(agent, scenario)
    if seed == "all":
        folders = {f"{agent}@{one}": path for one, path in _saving().shipped_seeds(agent, preset).items()}
    else:
        chosen = int(seed) if seed.isdecimal() else seed or None
        name = f"{agent}@{choice}" if choice else agent
        folders = {name: _saving().shipped_folder(agent, preset, chosen)}
    found = [_saved_agent(name, folder, scenario) for name, folder in folders.items()]
    return [dataclasses.replace(entrant, is_shipped_agent=True) for entrant in found]


def _split_choice(choice: str) -> tuple[str, str]:
    """(preset, seed) from "1", "all", "hotspot" or "hotspot@all". A part left out is empty."""
    if choice.isdecimal() or choice == "all":
        return "", choice
    preset, _, seed = choice.partition("@")
    return preset, seed


def _saved_agents(text: str, scenario: Scenario) -> list[Entrant]:
    """A run folder, or a folder of run folders."""
    folder = Path(text)
    inner = [description.parent for description in sorted(folder.glob("*/agent.json"))]
    if (folder / "agent.json").exists() or not inner:
        return [_saved_agent(text, folder, scenario)]
    return [_saved_agent(str(run), run, scenario) for run in inner]


def _saved_agent(name: str, folder: Path, scenario: Scenario) -> Entrant:
    description = _saving().read_description(folder)
    fingerprint = fingerprints.of_files(folder / _saving().WEIGHTS)
    load = partial(_load_agent, folder.resolve(), fingerprint, scenario)
    details = {key: description.get(key) for key in ("algo", "seed", "command")} | _traits(load())
    trained = description.get("scenario")
    if isinstance(trained, dict) and not _saving().is_same_scenario(
        description | {"scenario": trained | {"name": scenario.name}}, scenario
    ):
        details["trained_on_another_scenario"] = trained.get("name")
    training = json.dumps(
        [description.get(key) for key in ("algo", "scenario", "world", "settings")], sort_keys=True
    )
    return Entrant(
        name, load, fingerprint, folder=folder.resolve(), family=files.digest(training), details=details
    )


def _zipped_model(text: str, scenario: Scenario, trust_pickle: bool) -> Entrant:
    if not trust_pickle:
        raise ValueError(
            "an SB3 zip holds pickles, which can run any code; if you trust it, pass --trust-pickle"
        )
    model, normalisation = zips.model_and_normalisation(text)
    fingerprint = fingerprints.of_files(model, normalisation)
    statistics = normalisation.resolve() if normalisation else None
    load = partial(_load_zip, model.resolve(), statistics, str(Path.cwd()), fingerprint, scenario)
    details = {"normalisation": str(normalisation) if load().is_normalised else None} | _traits(load())
    return Entrant(text, load, fingerprint, details=details)


def _imported(reference: str, scenario: Scenario) -> Entrant:
    directory = str(Path.cwd())
    _, file = import_object(reference, directory)
    fingerprint = fingerprints.of_files(file)
    load = partial(_load_import, reference, directory, fingerprint, scenario)
    return Entrant(reference, load, fingerprint, details=_traits(load()))


# Each process loads once. The fingerprint is an argument only so that a changed file is loaded again.
_once = functools.lru_cache(maxsize=64)


@_once
def _load_agent(folder: Path, fingerprint: str, scenario: Scenario) -> Policy:
    return as_policy(_saving().load(folder, scenario), scenario)


@_once
def _load_zip(
    model: Path, normalisation: Path | None, directory: str, fingerprint: str, scenario: Scenario
) -> ObservingPolicy:
    return zip_policy(zips.ZippedModel(model, normalisation, directory), scenario)


@_once
def _load_import(reference: str, directory: str, fingerprint: str, scenario: Scenario) -> Policy:
    return as_policy(import_object(reference, directory)[0], scenario)
