"""What each family of agents provides: an Agent that plays, and a Learner that trains it."""

import abc
import math
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from agents.settings import Settings
from agents.table import training_of
from dpe_gym import Allocation, Decision, Instance, Scenario


class BaseAgent(Protocol):
    """What an agent has besides the method that plays its problem.

    An agent that reads a scenario also has `observing(scenario)`, which gives a copy that reads that one.
    """

    @property
    def algo(self) -> str: ...

    @property
    def network(self) -> nn.Module: ...

    @property
    def given(self) -> tuple[str, ...]:
        """Its advantages over learning the whole action from the team's reward. Reports print them."""

    def reset(self) -> None:
        """Call before each episode."""

    def check_size(self, n_users: int, n_servers: int) -> None:
        """Raise a ValueError if the agent cannot act on a network of this size."""

    def description(self) -> dict[str, Any]:
        """The shape of its network and its normalisation."""


class Agent(BaseAgent, Protocol):
    """What `load` returns. It has one of these two methods, and decides deterministically.

    ppo, ippo, sac, td3 and dqn agents also have Stable-Baselines3's `predict`.
    """

    def allocate(self, instance: Instance) -> Allocation:
        """On a static or a mobility scenario."""

    def dispatch(self, decision: Decision) -> int:
        """On a task scenario."""


class Learner(abc.ABC):
    """One algorithm's training. After a restore, `advance` does what it would have done without the break."""

    agent: BaseAgent
    steps_per_update: int = 1
    fine_tuning = False  # the run started from a trained agent
    # A checkpoint holds the state of these two, and `memory()`.
    modules: Mapping[str, nn.Module]
    optimizers: Mapping[str, torch.optim.Optimizer]

    @abc.abstractmethod
    def __init__(self, algo: str, scenario: Scenario | None, settings: Settings, seed: int) -> None:
        """`scenario` is None for random networks."""

    @staticmethod
    @abc.abstractmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> BaseAgent:
        """The agent that an agent.json describes, ready for its weights. It was trained on `scenario`."""

    @abc.abstractmethod
    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        """Train from step `start` to `end`, with all randomness from `seed`. Returns metrics to log."""

    def start_from(self, weights: Mapping[str, Tensor]) -> None:
        """Take the weights of a trained agent. Only agents that play any size are fine-tuned."""
        for module in self.modules.values():
            module.load_state_dict(weights)

    def memory(self) -> dict[str, Tensor]:
        """The replay buffer, if there is one."""
        return {}

    def restore_memory(self, memory: dict[str, Tensor]) -> None:  # noqa: B027
        """The inverse of `memory`."""


class AdamLearner(Learner):
    """Trains one network with Adam. The learning rate rises linearly over a warm-up, and then falls to 0."""

    warm_up = 0.01  # as a share of the run
    max_gradient_norm: float

    def _make_optimizer(self, network: nn.Module, settings: Settings) -> None:
        """Make the optimiser of `network`. A subclass calls this from `__init__`."""
        self._settings, self._parameters = settings, list(network.parameters())
        self._optimizer = torch.optim.Adam(self._parameters, betas=(0.9, 0.99), fused=True)
        self.modules, self.optimizers = {"network": network}, {"network": self._optimizer}

    def _step(self, progress: float, steps_done: int) -> None:
        """Apply the gradients, clipped, and clear them. `progress` is the share of the run that is done."""
        (group,) = self._optimizer.param_groups
        group["lr"] = self._settings.learning_rate * min(progress / self.warm_up, 1 - progress)
        if not math.isfinite(
            nn.utils.clip_grad_norm_(self._parameters, self.max_gradient_norm, foreach=True)
        ):
            raise divergence(steps_done)
        self._optimizer.step()
        self._optimizer.zero_grad()


def divergence(step: int) -> FloatingPointError:
    return FloatingPointError(f"training diverged at step {step:,}; lower learning_rate")


def learner_class(algo: str, scenario: Scenario | None) -> type[Learner]:
    return pkgutil.resolve_name(training_of(algo, scenario).learner)
