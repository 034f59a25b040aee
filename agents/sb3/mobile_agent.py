"""A trained ppo or ippo policy for a mobility scenario."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from agents.sb3.agent import check_trained_size
from agents.sb3.mobile_networks import MobileLayout
from agents.table import DECENTRALISED, EXACT_RESOURCES, PER_USER_REWARDS
from dpe_gym import Allocation, Instance, Scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.mobility.observation import observe
from solvers.optimal.sharing import share_exactly


class MobileAgent:
    """Acts on networks of the size it was trained on, which it observes as the env of `scenario` does."""

    def __init__(self, algo: str, layout: MobileLayout, network: nn.Module, scenario: Scenario) -> None:
        self.algo, self.layout, self.network, self.scenario = algo, layout, network, scenario
        self.given: tuple[str, ...] = (EXACT_RESOURCES,) if layout.exact else ()
        if algo == "ippo":
            self.given += (PER_USER_REWARDS, DECENTRALISED)

    def observing(self, scenario: Scenario) -> Self:
        agent = copy.copy(self)
        agent.scenario = scenario
        return agent

    def description(self) -> dict[str, Any]:
        """The env's observations are of order 1 already."""
        return {"network": self.layout._asdict(), "normalisation": {}}

    def check_size(self, n_users: int, n_servers: int) -> None:
        check_trained_size(self.algo, self.layout[:2], (n_users, n_servers), "gnn_mobile")

    def reset(self) -> None:
        """It keeps nothing from one slot to the next."""

    def allocate(self, instance: Instance) -> Allocation:
        self.check_size(instance.n_users, instance.n_servers)
        observation = observe(instance, self.scenario)
        if self.algo == "ippo":
            observation = observation.reshape(instance.n_users, -1)
        action = self.predict(observation)[0]
        return (
            share_exactly(instance, action)
            if self.layout.exact
            else action_encoding.decode(instance, action.ravel())
        )

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """As in Stable-Baselines3, for one observation or a batch. Always deterministic.

        ppo takes the observation of DPEMobility-v0, and ippo that of one agent of `parallel_env`. The action
        is for the env under `ExactResources` if the agent was given exact resources.
        """
        layout, observation = self.layout, np.asarray(observation, np.float32)
        length = layout.block if self.algo == "ippo" else layout.n_users * layout.block
        if observation.shape[-1:] != (length,) or observation.ndim > 2:
            raise ValueError(
                f"observation has shape {observation.shape}; this {self.algo} agent needs {(length,)}"
            )
        with torch.inference_mode():
            outputs = self.network(torch.tensor(np.atleast_2d(observation))).numpy()
        if not layout.exact:
            actions = outputs.clip(-1, 1)
        elif self.algo == "ippo":
            actions = outputs.argmax(axis=1)
        else:
            actions = outputs.reshape(-1, layout.n_users, layout.n_servers).argmax(axis=2)
        return actions if observation.ndim == 2 else actions[0], None
