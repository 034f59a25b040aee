"""A trained dqn or ppo policy for a task scenario."""

from typing import Any, Self

import numpy as np
import torch

from agents.sb3.agent import check_trained_size
from agents.sb3.task_networks import Advantages, masked
from agents.table import ACTION_MASKS
from dpe_gym import Decision, Scenario
from dpe_gym.envs.tasks.observation import observation_shape, observe
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import require_problem


class TaskAgent:
    """Acts on networks of the size it was trained on, which it observes as the env of `scenario` does."""

    given = (ACTION_MASKS,)

    def __init__(self, algo: str, layout: dict[str, int], network: Advantages, scenario: Scenario) -> None:
        """`layout` has `n_users`, `n_servers` and the network's `width`."""
        self.algo, self.layout, self.network, self.scenario = algo, layout, network, scenario

    def observing(self, scenario: Scenario) -> Self:
        require_problem(scenario, [TASKS], f"this {self.algo} agent")
        return type(self)(self.algo, self.layout, self.network, scenario)

    def description(self) -> dict[str, Any]:
        """The env's observations are of order 1 already."""
        return {"network": self.layout, "normalisation": {}}

    def check_size(self, n_users: int, n_servers: int) -> None:
        trained = self.layout["n_users"], self.layout["n_servers"]
        check_trained_size(self.algo, trained, (n_users, n_servers), "gnn_tasks")

    def reset(self) -> None:
        """It keeps nothing from one task to the next."""

    def dispatch(self, decision: Decision) -> int:
        self.check_size(decision.network.n_users, decision.network.n_servers)
        return self._actions(observe(decision, self.scenario)[None]).item()

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """As in Stable-Baselines3, for one observation of DPETasks-v0 or a batch. Always deterministic.

        It reads the masks from the observation.
        """
        observation, shape = np.array(observation, np.float32), observation_shape(self.scenario)
        if observation.shape[-1:] != shape or observation.ndim > 2:
            raise ValueError(
                f"observation has shape {observation.shape}; this {self.algo} agent needs {shape}"
            )
        actions = self._actions(np.atleast_2d(observation))
        return actions if observation.ndim == 2 else actions[0], None

    def _actions(self, observations: np.ndarray) -> np.ndarray:
        with torch.inference_mode():
            batch = torch.from_numpy(observations)
            return masked(self.network(batch), batch).argmax(dim=1).numpy()
