"""The batched env as a Stable-Baselines3 VecEnv."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from dpe_gym import DPEVectorEnv, Scenario
from dpe_gym.support import checks
from dpe_gym.support.files import PathLike


class DPEVecEnv(VecEnv):
    """`num_envs` envs that take one compiled step together. The other arguments are those of DPE-v0.

    The envs are one object: `get_attr`, `set_attr` and `env_method` act on it, once, whatever the indices.
    """

    def __init__(self, num_envs: int = 256, scenario: Scenario | PathLike = "paper", **fields: Any) -> None:
        self.env = DPEVectorEnv(num_envs, scenario, AutoresetMode.SAME_STEP, **fields)
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)

    def reset(self) -> np.ndarray:
        for options in self._options:
            checks.all_of("reset option", options, ["instance"])
        given = [options["instance"] for options in self._options if options]
        observations, _ = self.env.reset(seed=self._seeds[0], options={"instance": given or None})
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.env.step(self._actions)
        infos = [
            {"local_dpe": local, "server_dpe": remote, "TimeLimit.truncated": ended}
            for local, remote, ended in zip(
                info["local_dpe"].tolist(), info["server_dpe"].tolist(), truncated.tolist(), strict=True
            )
        ]
        for row in np.flatnonzero(truncated):
            infos[row]["terminal_observation"] = info["final_obs"][row]
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "instance":
            instances = self.env.instances
            return [instances[row] for row in self._get_indices(indices)]
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        result = getattr(self.env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
