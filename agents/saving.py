"""Saved agents: agent.json describes one, and agent.safetensors holds its weights. Nothing is pickled."""

import dataclasses
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from agents.learner import Agent, BaseAgent, learner_class
from agents.shipped import preset_for, shipped_seeds
from agents.table import AGENTS, algorithms
from dpe_gym import Scenario, load_scenario
from dpe_gym.model.record import portable_digest
from dpe_gym.scenarios.models import MODEL_KINDS
from dpe_gym.scenarios.parameters import own_models
from dpe_gym.scenarios.scenario import world_of
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike
from solvers.tasks.rules.rule import options_in_use

DESCRIPTION, WEIGHTS = "agent.json", "agent.safetensors"


def load(source: PathLike, scenario: Scenario | PathLike | None = None, seed: int | None = None) -> Agent:
    """The agent in a run folder, or a shipped one by its name, such as "ppo", "gnn" or "gnn_mobile".

    Args:
        scenario: the one to be played. The agent observes as its env does, or by default as in training.
            Of shipped agents that are trained for one preset, the one of its size and problem is taken.
        seed: a shipped training seed. The default is the one with the best validation score.
    """
    if seed is not None and source not in AGENTS:
        raise ValueError(f"seed is {seed!r}, but it chooses among shipped agents; {source} holds one run")
    played = None if scenario is None else load_scenario(scenario)
    folder = Path(source)
    if isinstance(source, str) and source in AGENTS:
        preset = preset_for(source, played, played.name) if played else AGENTS[source].default_scenario
        folder = shipped_folder(source, preset, seed)
    agent: Any = _read_agent(folder)
    return agent.observing(played) if played and hasattr(agent, "observing") else agent


def _read_agent(folder: Path) -> BaseAgent:
    description = read_description(folder)
    with files.located(folder / DESCRIPTION):
        checks.one_of("algo", description.get("algo"), algorithms())
    weights = read_tensors(folder / WEIGHTS)
    try:
        trained = trained_scenario(description)
        learner = learner_class(description["algo"], trained)
        # On the meta device, a description takes no memory and draws no random numbers.
        with torch.device("meta"):
            agent = learner.untrained_agent(description, trained)
        agent.network.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
    except (KeyError, TypeError, RuntimeError, ValueError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(
            f"{folder}: {DESCRIPTION} is damaged or does not describe {WEIGHTS} ({cause})"
        ) from None
    return agent


def trained_scenario(run: dict[str, Any]) -> Scenario | None:
    """The scenario of a run or an agent, or None for random networks. A subclass comes back as its base."""
    stored = run["scenario"]
    if "scenario_class" in run:
        stored = {
            field.name: stored[field.name] for field in dataclasses.fields(Scenario) if field.name in stored
        }
    if not stored:
        return None
    # To play, an agent needs none of the functions that it was trained with.
    world_models = {
        role.name: role.as_stored(stored[role.name], run.get("task_scales"))
        for role in MODEL_KINDS
        if role.name in run.get("world", ())
    }
    return Scenario.from_dict(stored | world_models)


def learned_options(description: dict[str, Any]) -> frozenset[str]:
    """The objectives and options that an agent for tasks trained with, in the words of `options_in_use`."""
    if "learned_options" in description:
        return frozenset(description["learned_options"])
    trained = trained_scenario(description)
    return options_in_use(trained) if trained else frozenset({"dpe"})


def is_same_scenario(run: dict[str, Any], scenario: Scenario) -> bool:
    """Whether the run was on this scenario, ignoring the last bits of floats, which vary by processor."""
    stored, world = run["scenario"], world_of(scenario)
    if stored.keys() != scenario.to_dict().keys() or run.get("world", {}) != world:
        return False
    same_functions = type(scenario).from_dict(stored | own_models(scenario))
    return portable_digest(same_functions) == portable_digest(scenario)


def save(folder: Path, description: dict[str, Any], weights: dict[str, Tensor]) -> None:
    files.write_atomically(folder / WEIGHTS, safetensors.torch.save(weights))
    files.write_json(folder / DESCRIPTION, description)


def read_description(folder: Path) -> dict[str, Any]:
    if not (folder / DESCRIPTION).is_file():
        raise ValueError(
            f"{folder}: no {DESCRIPTION} there; give a folder made by dpe train, "
            f"or one of {', '.join(AGENTS)}"
        )
    return files.read_json(folder / DESCRIPTION)


def read_tensors(path: Path) -> dict[str, Tensor]:
    try:
        return safetensors.torch.load(files.read_bytes(path, 2**34))
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path}: not a whole safetensors file ({error})") from None


def shipped_folder(algo: str, preset: str | None, seed: int | None) -> Path:
    folders = shipped_seeds(algo, preset)
    if seed is None:
        return max(folders.values(), key=lambda folder: read_description(folder)["validation_score"])
    if seed not in folders:
        raise ValueError(f"seed is {seed!r}; the shipped seeds of {algo} are {', '.join(map(str, folders))}")
    return folders[seed]
