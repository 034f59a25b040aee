"""A trained PPO, SAC or TD3 policy."""

import copy
import dataclasses
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from agents.sb3.networks import Layout
from dpe_gym import Allocation, Instance, Scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.observation import data_scale_bits
from dpe_gym.envs.static.observation import observe_static


@dataclasses.dataclass(frozen=True)
class Normalisation:
    """Fixed before training. Observations and rewards reach the learner as (value - mean) / scale."""

    data_scale_bits: float
    observation_mean: list[float]
    observation_scale: list[float]
    reward_mean: float
    reward_scale: float


def check_trained_size(algo: str, trained: tuple[int, int], size: tuple[int, int], other_algo: str) -> None:
    if size != trained:
        raise ValueError(
            f"this {algo} agent was trained on {trained[0]} users x {trained[1]} servers and cannot act on "
            f"{size[0]} x {size[1]}; train one for that size, or use {other_algo}"
        )


class FixedSizeAgent:
    """Acts on networks of the size it was trained on."""

    given = ()

    def __init__(self, algo: str, layout: Layout, normalisation: Normalisation, network: nn.Module) -> None:
        self.algo, self.layout, self.normalisation, self.network = algo, layout, normalisation, network
        self._mean = np.array(normalisation.observation_mean, np.float32)
        self._scale = np.array(normalisation.observation_scale, np.float32)

    def observing(self, scenario: Scenario) -> Self:
        """A copy that observes data sizes on the scale of that scenario's env."""
        agent = copy.copy(self)
        agent.normalisation = dataclasses.replace(
            self.normalisation, data_scale_bits=data_scale_bits(scenario)
        )
        return agent

    def description(self) -> dict[str, Any]:
        return {"network": self.layout._asdict(), "normalisation": dataclasses.asdict(self.normalisation)}

    def check_size(self, n_users: int, n_servers: int) -> None:
        check_trained_size(self.algo, self.layout[:2], (n_users, n_servers), "gnn")

    def reset(self) -> None:
        """It keeps nothing from one decision to the next."""

    def allocate(self, instance: Instance) -> Allocation:
        self.check_size(instance.n_users, instance.n_servers)
        observation = observe_static(instance, self.normalisation.data_scale_bits)
        return action_encoding.decode(instance, self.predict(observation)[0])

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats32, None]:
        """As in Stable-Baselines3, for one raw observation of the env or a batch. Always deterministic."""
        observation = np.asarray(observation, np.float32)
        if observation.shape[-1:] != self._mean.shape or observation.ndim > 2:
            raise ValueError(
                f"observation has shape {observation.shape}; this agent needs {self._mean.shape}, "
                f"from {self.layout.n_users} users x {self.layout.n_servers} servers"
            )
        with torch.inference_mode():
            actions = self.network(torch.from_numpy(np.atleast_2d(self.normalised(observation)))).numpy()
        return actions if observation.ndim == 2 else actions[0], None

    def normalised(self, observations: Floats32) -> Floats32:
        return (observations - self._mean) / self._scale
