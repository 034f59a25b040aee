"""Saved agents: agent.json describes one, and agent.safetensors holds its weights. Nothing is pickled."""

from pathlib import Path
from typing import Any, Protocol

import safetensors.torch
import torch
from torch import Tensor, nn

from agents.gnn.agent import GridAgent
from agents.gnn.network import GridNetwork
from agents.mobile.agent import MobileGridAgent
from agents.mobile.network import MobileNetwork
from agents.sb3.agent import FixedSizeAgent
from agents.sb3.mobile_agent import MobileAgent
from agents.sb3.mobile_networks import MobileLayout, mobile_actor
from agents.settings import ALGORITHMS, ANY_SIZE, SHIPPED
from dpe_gym import Allocation, Instance, Scenario, load_scenario
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike

DESCRIPTION, WEIGHTS = "agent.json", "agent.safetensors"
_SHIPPED = Path(__file__).parent / "weights"


class Agent(Protocol):
    """What `load` returns. ppo, ippo, sac and td3 agents also have Stable-Baselines3's `predict`."""

    @property
    def algo(self) -> str: ...

    @property
    def network(self) -> nn.Module: ...

    @property
    def given(self) -> tuple[str, ...]:
        """How its task differs from learning the whole action from the team's reward, for tables to say."""

    def reset(self) -> None:
        """Call before each episode."""

    def allocate(self, instance: Instance) -> Allocation:
        """The agent's deterministic decision."""

    def check_size(self, n_users: int, n_servers: int) -> None:
        """Raise a ValueError if the agent cannot act on a network of this size."""

    def description(self) -> dict[str, Any]:
        """The shape of its network and its normalisation."""


def load(source: PathLike, scenario: Scenario | PathLike | None = None, seed: int | None = None) -> Agent:
    """The agent in a run folder, or a shipped one by its name, such as "ppo", "gnn" or "gnn_mobile".

    Args:
        scenario: the one to be played. It chooses among shipped agents that are trained for one preset, where
            the default is "paper", or else "commute". gnn_mobile reads its path loss and slot length.
        seed: a shipped training seed. The default is the one with the best validation score.
    """
    if seed is not None and source not in SHIPPED:
        raise ValueError(f"seed is {seed!r}, but it chooses among shipped agents; {source} holds one run")
    folder = Path(source)
    if source in SHIPPED:
        folder = shipped_folder(source, _preset_to_load(str(source), scenario), seed)
    description = read_description(folder)
    with files.located(folder / DESCRIPTION):
        checks.one_of("algo", algo := description.get("algo"), ALGORITHMS)
    played = load_scenario(scenario) if algo == "gnn_mobile" and scenario is not None else None
    weights = read_tensors(folder / WEIGHTS)
    try:
        # On the meta device, a description takes no memory and draws no random numbers.
        with torch.device("meta"):
            agent = _untrained(str(algo), description, played)
        agent.network.load_state_dict({name: value.float() for name, value in weights.items()}, assign=True)
    except (KeyError, TypeError, RuntimeError, ValueError) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(
            f"{folder}: {DESCRIPTION} is damaged or does not describe {WEIGHTS} ({cause})"
        ) from None
    return agent


def _preset_to_load(name: str, scenario: Scenario | PathLike | None) -> str:
    if scenario is None:
        return "paper" if "paper" in shipped_scenarios(name) else "commute"
    if isinstance(scenario, str) and not Path(scenario).is_file():
        return scenario
    scenario = load_scenario(scenario)
    return preset_of(scenario) or scenario.name


def _untrained(algo: str, description: dict[str, Any], played: Scenario | None) -> Agent:
    shape = description["network"]
    if algo == "gnn":
        return GridAgent(GridNetwork(**shape))
    if algo == "gnn_mobile":
        scenario = played or trained_scenario(description) or load_scenario("commute")
        return MobileGridAgent(MobileNetwork(**shape), scenario)
    if "exact" in shape:
        layout = MobileLayout(**shape)
        return MobileAgent(algo, layout, mobile_actor(layout), Scenario.from_dict(description["scenario"]))
    return FixedSizeAgent.untrained(algo, description)


def trained_scenario(run: dict[str, Any]) -> Scenario | None:
    """Of a run or an agent's description. None stands for random networks."""
    return Scenario.from_dict(run["scenario"]) if run["scenario"] else None


def save(folder: Path, description: dict[str, Any], weights: dict[str, Tensor]) -> None:
    files.write_atomically(folder / WEIGHTS, safetensors.torch.save(weights))
    files.write_json(folder / DESCRIPTION, description)


def read_description(folder: Path) -> dict[str, Any]:
    if not (folder / DESCRIPTION).is_file():
        raise ValueError(
            f"{folder}: no {DESCRIPTION} there; give a folder made by dpe train, "
            f"or one of {', '.join(SHIPPED)}"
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
    name = "any" if algo in ANY_SIZE else scenario
    if name not in shipped_scenarios(algo):
        raise ValueError(
            f"no {algo} agent is shipped for {scenario!r}, only for {', '.join(shipped_scenarios(algo))}; "
            "train one with dpe train, or use gnn or gnn_mobile"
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
