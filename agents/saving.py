"""Saved agents: agent.json describes one, and agent.safetensors holds its weights. Nothing is pickled."""

from pathlib import Path
from typing import Any, Protocol

import safetensors.torch
import torch
from torch import Tensor, nn

from agents.gnn.agent import GridAgent
from agents.sb3.agent import FixedSizeAgent
from agents.settings import ALGORITHMS
from dpe_gym import Allocation, Instance
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike

DESCRIPTION, WEIGHTS = "agent.json", "agent.safetensors"
_SHIPPED = Path(__file__).parent / "weights"


class Agent(Protocol):
    """What `load` returns. PPO, SAC and TD3 agents also have Stable-Baselines3's `predict`."""

    @property
    def algo(self) -> str: ...

    @property
    def network(self) -> nn.Module: ...

    def allocate(self, instance: Instance) -> Allocation:
        """The agent's deterministic decision."""

    def check_size(self, n_users: int, n_servers: int) -> None:
        """Raise a ValueError if the agent cannot act on a network of this size."""

    def description(self) -> dict[str, Any]:
        """The shape of its network and its normalisation."""


def load(source: PathLike, scenario: str = "paper", seed: int | None = None) -> Agent:
    """The agent in a run folder, or the shipped "ppo", "sac" or "td3" for a preset, or the shipped "gnn".

    Of the shipped training seeds, the default is the one with the best validation score.
    """
    if seed is not None and source not in ALGORITHMS:
        raise ValueError(f"seed is {seed!r}, but it chooses among shipped agents; {source} holds one run")
    folder = shipped_folder(source, scenario, seed) if source in ALGORITHMS else Path(source)
    description = read_description(folder)
    with files.located(folder / DESCRIPTION):
        checks.one_of("algo", algo := description.get("algo"), ALGORITHMS)
    weights = read_tensors(folder / WEIGHTS)
    try:
        # On the meta device, a description takes no memory and draws no random numbers.
        with torch.device("meta"):
            agent = (GridAgent if algo == "gnn" else FixedSizeAgent).untrained(str(algo), description)
        agent.network.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
    except (KeyError, TypeError, RuntimeError, ValueError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(
            f"{folder}: {DESCRIPTION} is damaged or does not describe {WEIGHTS} ({cause})"
        ) from None
    return agent


def save(folder: Path, description: dict[str, Any], weights: dict[str, Tensor]) -> None:
    files.write_atomically(folder / WEIGHTS, safetensors.torch.save(weights))
    files.write_json(folder / DESCRIPTION, description)


def read_description(folder: Path) -> dict[str, Any]:
    if not (folder / DESCRIPTION).is_file():
        raise ValueError(
            f"{folder}: no {DESCRIPTION} there; give a folder made by dpe train, "
            f"or one of {', '.join(ALGORITHMS)}"
        )
    return files.read_json(folder / DESCRIPTION)


def read_tensors(path: Path) -> dict[str, Tensor]:
    try:
        return safetensors.torch.load(files.read_bytes(path, 2**34))
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path}: not a whole safetensors file ({error})") from None


def shipped_scenarios(algo: str) -> list[str]:
    return sorted(folder.name for folder in (_SHIPPED / algo).iterdir())


def shipped_seeds(algo: str, scenario: str) -> dict[int, Path]:
    name = "any" if algo == "gnn" else scenario
    if name not in shipped_scenarios(algo):
        raise ValueError(
            f"no {algo} agent is shipped for {scenario!r}, only for {', '.join(shipped_scenarios(algo))}; "
            f"train one with dpe train --algo {algo}, or use gnn"
        )
    return {
        int(folder.name.removeprefix("seed-")): folder
        for folder in sorted((_SHIPPED / algo / name).iterdir())
    }


def shipped_folder(algo: Any, scenario: str, seed: int | None) -> Path:
    folders = shipped_seeds(algo, scenario)
    if seed is None:
        return max(folders.values(), key=lambda folder: read_description(folder)["validation_score"])
    if seed not in folders:
        raise ValueError(f"seed is {seed!r}; the shipped seeds of {algo} are {', '.join(map(str, folders))}")
    return folders[seed]
