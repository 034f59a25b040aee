"""A trained ppo, ippo, sac, td3 or dqn policy."""

import copy
import dataclasses
import functools
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from agents import legacy
from agents.problems import PROBLEMS
from agents.sb3.training_env import Normalisation, TrainingSetup
from agents.settings import Settings
from dpe_gym import Scenario
from dpe_gym.envs.common.observation import data_scale_bits
from dpe_gym.scenarios.problems import ProblemKind
from dpe_gym.scenarios.scenario import require_problem
from dpe_gym.support.moved import old_names


class SB3Problem(NamedTuple):
    """How these agents play and learn one problem."""

    layout: Callable[..., Any]  # the class of a network's shape, whose fields agent.json stores
    actor: Callable[[str, Any], nn.Module]  # (algo, layout) to the network that a saved agent holds
    given: Callable[["SB3Agent"], tuple[str, ...]]  # as `BaseAgent.given`
    observation_length: Callable[["SB3Agent"], int]
    actions: Callable[["SB3Agent", Tensor], np.ndarray]  # for a batch of the env's observations
    method: str  # "allocate" or "dispatch", the name under which the agent offers `decide`
    decide: Callable[["SB3Agent", Any], Any]  # an Instance to an Allocation, or a Decision to an action
    set_up_training: Callable[[str, Scenario, Settings], TrainingSetup]
    any_size_agent: str  # what to suggest for a network of another size
    observable: tuple[ProblemKind, ...] = tuple(ProblemKind)  # the scenarios that `observing` accepts


@functools.cache
def sb3_problem(kind: ProblemKind) -> SB3Problem:
    return pkgutil.resolve_name(PROBLEMS[kind].sb3)


class SB3Agent:
    """Acts on networks of the size that it was trained on. It has `allocate` or, for tasks, `dispatch`.

    An agent with a `normalisation` scales its observations by that. The others observe as the env of
    `scenario` does, whose observations are of order 1 already.
    """

    def __init__(
        self,
        algo: str,
        layout: Any,
        network: nn.Module,
        scenario: Scenario,
        normalisation: Normalisation | None,
    ) -> None:
        self.algo, self.layout, self.network, self.kind = algo, layout, network, scenario.problem
        self.normalisation = normalisation
        if normalisation is None:
            self.scenario = scenario
        else:
            self._mean, self._scale = normalisation.observation_arrays()
        self._add_method()

    @property
    def problem(self) -> SB3Problem:
        return sb3_problem(self.kind)

    @property
    def given(self) -> tuple[str, ...]:
        return self.problem.given(self)

    def _add_method(self) -> None:
        """It gets only the method of its own problem, because callers tell a policy's problem by that."""
        setattr(self, self.problem.method, functools.partial(self.problem.decide, self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != self.problem.method}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        legacy.upgrade_sb3_agent(self)
        self._add_method()

    def observing(self, scenario: Scenario) -> Self:
        """A copy that observes on the scales of that scenario's env."""
        require_problem(scenario, self.problem.observable, f"this {self.algo} agent")
        agent = copy.copy(self)
        if self.normalisation is None:
            agent.scenario = scenario
        else:
            scale_bits = data_scale_bits(scenario)
            agent.normalisation = dataclasses.replace(self.normalisation, data_scale_bits=scale_bits)
        return agent

    def description(self) -> dict[str, Any]:
        normalisation = dataclasses.asdict(self.normalisation) if self.normalisation else {}
        return {"network": self.layout._asdict(), "normalisation": normalisation}

    def check_size(self, n_users: int, n_servers: int) -> None:
        if (n_users, n_servers) != (self.layout.n_users, self.layout.n_servers):
            raise ValueError(
                f"this {self.algo} agent was trained on {self._size()} and cannot act on {n_users} x "
                f"{n_servers}; train one for that size, or use {self.problem.any_size_agent}"
            )

    def reset(self) -> None:
        """It keeps nothing from one decision to the next."""

    def for_device(self, user: int) -> Self:
        """It has no memory, so all devices can play this one object."""
        return self

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """As in Stable-Baselines3, for one raw observation of the env or a batch. Always deterministic.

        ippo takes the observation of one agent of `parallel_env`. If the agent was given exact resources,
        its action is for the env under `ExactResources`. A task's action masks are read from the observation.
        """
        observation, shape = np.array(observation, np.float32), (self.problem.observation_length(self),)
        if observation.shape[-1:] != shape or observation.ndim > 2:
            raise ValueError(
                f"observation has shape {observation.shape}; this {self.algo} agent needs {shape}, "
                f"from {self._size()}"
            )
        actions = self.actions(np.atleast_2d(observation))
        return actions if observation.ndim == 2 else actions[0], None

    def actions(self, observations: np.ndarray) -> np.ndarray:
        """The actions for a batch of raw float32 observations, whose shape is not checked."""
        with torch.inference_mode():
            return self.problem.actions(self, torch.from_numpy(self.normalised(observations)))

    def normalised(self, observations: np.ndarray) -> np.ndarray:
        return observations if self.normalisation is None else (observations - self._mean) / self._scale

    def _size(self) -> str:
        return f"{self.layout.n_users} users x {self.layout.n_servers} servers"


__getattr__ = old_names(__name__)
