"""The batched mobility env as Stable-Baselines3 trains on it, for the team or with one env for each user."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from dpe_gym import Scenario
from dpe_gym.envs.observations import OBSERVATION_LIMIT
from dpe_gym.support.checks import Floats
from solvers import ExactResources


class TeamVecEnv(VecEnv):
    """`count` episodes in step. There are no infos: `final_observations` serves for all at once."""

    def __init__(self, scenario: Scenario, count: int, exact: bool) -> None:
        self._count = count
        self._env: Any = gym.make_vec("DPEMobility-v0", count, scenario=scenario, autoreset_mode="Disabled")
        if exact:
            self._env = ExactResources(self._env)
        self.final_observations: np.ndarray | None = None  # if the latest step ended the episodes
        self.on_steps: Callable[[int], None] = lambda _: None
        super().__init__(*self._shape())

    def _shape(self) -> tuple[int, spaces.Space[Any], spaces.Space[Any]]:
        return self._count, self._env.single_observation_space, self._env.single_action_space

    def _rewards(self, dpe: Floats, info: dict[str, Any]) -> Floats:
        return dpe

    def reset(self) -> np.ndarray:
        observations, _ = self._env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations.reshape(self.num_envs, -1)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions.reshape(self._count, -1)

    def step_wait(self) -> VecEnvStepReturn:
        observations, dpe, _, truncated, info = self._env.step(self._actions)
        self.on_steps(self._count)
        observations, ended = observations.reshape(self.num_envs, -1), bool(truncated[0])
        self.final_observations = observations if ended else None
        if ended:
            observations = self.reset()
        return observations, self._rewards(dpe, info), np.full(self.num_envs, ended), [{}] * self.num_envs

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self._env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        result = getattr(self._env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class PerUserVecEnv(TeamVecEnv):
    """`count` copies of `ExactResources(parallel_env(reward="difference"))`, each agent as one env of SB3's.

    The reward leaves out the user's local term, which no choice of server changes.
    """

    def __init__(self, scenario: Scenario, count: int) -> None:
        self._size = scenario.n_users, scenario.n_servers
        super().__init__(scenario, count, exact=True)

    def _shape(self) -> tuple[int, spaces.Space[Any], spaces.Space[Any]]:
        n_users, n_servers = self._size
        block = spaces.flatdim(self._env.single_observation_space) // n_users
        observation_space = spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (block,), np.float32)
        return self._count * n_users, observation_space, spaces.Discrete(n_servers)

    def _rewards(self, dpe: Floats, info: dict[str, Any]) -> Floats:
        return (info["contribution"] - info["local_terms"]).ravel()
