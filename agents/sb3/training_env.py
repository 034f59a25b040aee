"""DPEVecEnv as our own agents train on it."""

from collections.abc import Callable

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn, VecEnvWrapper

from agents.sb3.agent import FixedSizeAgent
from agents.sb3.vec_env import DPEVecEnv, Info
from dpe_gym.envs.common.base_vector_env import Flags
from dpe_gym.envs.common.observation import OBSERVATION_LIMIT
from dpe_gym.support.checks import Floats


class TrainingEnv(DPEVecEnv):
    """Keeps the latest step's batched `info`: a dict for each env would cost more than the step."""

    info: Info
    on_steps: Callable[[int], None] = staticmethod(lambda _: None)

    def _report(self, dpe: Floats, ended: Flags, info: Info) -> tuple[np.ndarray, list[Info]]:
        self.info = info
        self.on_steps(self.num_envs)
        return dpe, [{}] * self.num_envs


class Normalised(VecEnvWrapper):
    """Observations and rewards on the fixed scales of `agent`."""

    agent: FixedSizeAgent

    def reset(self) -> np.ndarray:
        return self.agent.normalised(np.asarray(self.venv.reset()))

    def step_wait(self) -> VecEnvStepReturn:
        observations, dpe, truncated, infos = self.venv.step_wait()
        scales = self.agent.normalisation
        rewards = ((dpe - scales.reward_mean) / scales.reward_scale).astype(np.float32)
        return self.agent.normalised(np.asarray(observations)), rewards, truncated, infos


class EachUser(VecEnvWrapper):
    """Each agent of `ExactResources(parallel_env(reward="difference"))` as one env of SB3's.

    The reward leaves out the user's local term, which no choice of server changes.
    """

    venv: TrainingEnv

    def __init__(self, venv: TrainingEnv, n_users: int, n_servers: int) -> None:
        block = spaces.flatdim(venv.observation_space) // n_users
        observation_space = spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (block,), np.float32)
        super().__init__(venv, observation_space, spaces.Discrete(n_servers))
        self._n_users, self.num_envs = n_users, venv.num_envs * n_users

    def reset(self) -> np.ndarray:
        return self.venv.reset().reshape(self.num_envs, -1)

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(actions.reshape(-1, self._n_users))

    def step_wait(self) -> VecEnvStepReturn:
        observations, _, truncated, _ = self.venv.step_wait()
        rewards = (self.venv.info["contribution"] - self.venv.info["local_terms"]).ravel()
        blocks = np.asarray(observations).reshape(self.num_envs, -1)
        return blocks, rewards, truncated.repeat(self._n_users), [{}] * self.num_envs
