"""The batched envs as a Stable-Baselines3 VecEnv."""

import time
from collections.abc import Sequence
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from dpe_gym import load_scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.base_vector_env import Flags
from dpe_gym.envs.table import ENVS
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats
from solvers import ExactResources
from solvers.optimal.sharing import share_exactly

Info = dict[str, Any]

_CODERS: dict[str, Any] = {"encode": action_encoding.encode, "decode": action_encoding.decode}
_SERVER_CODERS: dict[str, Any] = {
    "encode": lambda instance, allocation: allocation.server.copy(),
    "decode": lambda instance, action: share_exactly(instance, action),
}


class DPEVecEnv(VecEnv):
    """`num_envs` copies of the env of the scenario's problem, such as DPE-v0, that step together.

    With `exact_resources`, the action is each user's server, as under `solvers.ExactResources`. The other
    arguments are those of the env. Episodes are logged as by SB3's `Monitor`.

    Each env has its own reset options and `render`, and its own `instance`, `encode` and `decode`, or with
    tasks `decision` and `action_masks`. For all else the envs are one object: `get_attr`, `set_attr` and
    `env_method` act on it, once, whatever the indices.
    """

    def __init__(
        self,
        num_envs: int = 256,
        scenario: ScenarioLike = "paper",
        *,
        exact_resources: bool = False,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        threads: int = 1,
        **fields: Any,
    ) -> None:
        scenario = load_scenario(scenario, **fields)
        batch_class = ENVS[scenario.problem].vector_env
        self._batch = batch_class(
            num_envs, scenario, AutoresetMode.SAME_STEP, render_mode, max_episode_steps, threads=threads
        )
        self.env = cast(VectorEnv, ExactResources(self._batch)) if exact_resources else self._batch
        self._coders = _SERVER_CODERS if exact_resources else _CODERS
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, np.int64)
        self._start_time = time.time()

    def reset(self) -> np.ndarray:
        name = self._batch.engine.option
        for options in self._options:
            checks.all_of("reset option", options or {}, [name])
        given = [(options or {}).get(name) for options in self._options]
        observations, info = self.env.reset(seed=self._seeds[0], options={name: given})
        self.reset_infos = self._for_each_env(info)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        ended = terminated | truncated
        rewards, infos = self._report(rewards, ended, {"TimeLimit.truncated": truncated & ~terminated} | info)
        return observations, rewards, ended, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._batch.render() or [None] * self.num_envs

    def has_attr(self, attr_name: str) -> bool:
        """Without reading the attribute: `instance` and `decision` have no value before the first reset."""
        return attr_name in dir(self._batch) or f"{attr_name}_at" in dir(self._batch)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        rows = self._get_indices(indices)
        if of_row := getattr(self._batch, f"{attr_name}_at", None):
            return [of_row(row) for row in rows]
        # The batched env's own spaces are those of the whole batch.
        owner = self if attr_name in ("observation_space", "action_space") else self._batch
        return [getattr(owner, attr_name) for _ in rows]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self._batch, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        rows = self._get_indices(indices)
        if method_name in self._coders and self.has_attr(method_name):
            return [self._coders[method_name](self._batch.instance_at(row), *args, **kwargs) for row in rows]
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], indices)
        if method_name == "render":
            images = self.get_images()
            return [images[row] for row in rows]
        result = getattr(self._batch, method_name)(*args, **kwargs)
        if method_name == "action_masks":
            return [result[row] for row in rows]
        return [result for _ in rows]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """Passing for a `Monitor` makes `evaluate_policy` report true returns, also under `VecNormalize`."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _report(self, dpe: Floats, ended: Flags, info: Info) -> tuple[np.ndarray, list[Info]]:
        """A step's rewards and infos, as SB3 gets them."""
        self._returns += dpe
        self._lengths += 1
        infos = self._for_each_env(info)
        for row in np.flatnonzero(ended).tolist():
            infos[row]["terminal_observation"] = info["final_obs"][row]
            infos[row]["episode"] = self._close_episode(row)
        return dpe.astype(np.float32), infos

    def _for_each_env(self, info: Info) -> list[Info]:
        infos: list[Info] = [{} for _ in range(self.num_envs)]
        for name, values in info.items():
            if not name.startswith(("_", "final_")):
                for one, value in zip(infos, values.tolist() if values.ndim == 1 else values, strict=True):
                    one[name] = value
        return infos

    def _close_episode(self, row: int) -> dict[str, float]:
        record = {
            "r": self._returns.item(row),
            "l": self._lengths.item(row),
            "t": time.time() - self._start_time,
        }
        self._returns[row], self._lengths[row] = 0, 0
        return record
