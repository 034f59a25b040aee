"""DPEVecEnv as our own agents train on it, and the scales of its observations and rewards."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn, VecEnvWrapper
from torch import nn

import solvers
from agents.sb3.vec_env import DPEVecEnv, Info
from dpe_gym import Instance, Scenario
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


@dataclasses.dataclass(frozen=True)
class Normalisation:
    """Fixed before training. Observations and rewards reach the learner as (value - mean) / scale."""

    data_scale_bits: float
    observation_mean: list[float]
    observation_scale: list[float]
    reward_mean: float
    reward_scale: float

    def observation_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.observation_mean, np.float32), np.array(self.observation_scale, np.float32)


class TrainingSetup(NamedTuple):
    """What a problem hands to the learner for one run."""

    layout: Any
    batch: TrainingEnv
    env: VecEnv  # `batch`, in the wrappers through which SB3 sees it
    policy: type | str
    policy_kwargs: dict[str, Any]
    adjust_rewards: Callable[[np.ndarray, Any], None] = lambda rewards, policy: None  # in place, at each step
    actor_of: Callable[[Any], nn.Module] = lambda policy: policy.deterministic_actor()
    normalisation: Normalisation | None = None


def training_instances(scenario: Scenario) -> list[Instance]:
    """The instances on which the scales are measured."""
    return [scenario.sample(seed) for seed in range(200)]


def reward_scales(instances: list[Instance]) -> tuple[float, float]:
    """A mean and a scale: rewards are centred on the heuristic's, in units of its server DPE."""
    solutions = [solvers.solve(instance, "heuristic") for instance in instances]
    dpe, server_dpe = np.mean([(one.dpe, one.server_dpe) for one in solutions], axis=0).tolist()
    scale = max(server_dpe, 0.01 * dpe) / instances[0].n_users ** 0.5
    return dpe, scale or 1.0


class Normalised(VecEnvWrapper):
    """Observations and rewards on fixed scales."""

    def __init__(self, venv: VecEnv, scales: Normalisation) -> None:
        super().__init__(venv)
        self._scales = scales
        self._mean, self._scale = scales.observation_arrays()

    def reset(self) -> np.ndarray:
        return (np.asarray(self.venv.reset()) - self._mean) / self._scale

    def step_wait(self) -> VecEnvStepReturn:
        observations, dpe, truncated, infos = self.venv.step_wait()
        rewards = ((dpe - self._scales.reward_mean) / self._scales.reward_scale).astype(np.float32)
        return (np.asarray(observations) - self._mean) / self._scale, rewards, truncated, infos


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
