"""Training with Stable-Baselines3, in stretches that can be saved and taken up again."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import VectorizedActionNoise
from torch import Tensor

import solvers
from agents.learner import Learner
from agents.sb3.agent import FixedSizeAgent, Normalisation
from agents.sb3.networks import ActionHead, Body, Layout, actor
from agents.sb3.policies import PPOPolicy, SoftPolicy, TwinPolicy
from agents.sb3.training_env import Normalised, TrainingEnv
from agents.settings import Settings
from dpe_gym import Instance, Scenario
from dpe_gym.envs.common.observation import data_scale_bits
from dpe_gym.envs.static.observation import observe_static

_BUFFER_ARRAYS = ("observations", "actions", "rewards")


def training_instances(scenario: Scenario) -> list[Instance]:
    return [scenario.sample(seed) for seed in range(200)]


def reward_scales(instances: list[Instance]) -> tuple[float, float]:
    """A mean and a scale: rewards are centred on the heuristic's, in units of its server DPE."""
    solutions = [solvers.solve(instance, "heuristic") for instance in instances]
    dpe, server_dpe = np.mean([(one.dpe, one.server_dpe) for one in solutions], axis=0).tolist()
    return dpe, max(server_dpe, 0.01 * dpe) / instances[0].n_users ** 0.5 or 1.0


def measure_normalisation(scenario: Scenario) -> Normalisation:
    instances = training_instances(scenario)
    scale_bits, n_users = data_scale_bits(scenario), scenario.n_users
    observations = np.array([observe_static(instance, scale_bits) for instance in instances], np.float64)
    gains, data = observations[:, :-n_users].reshape(-1, scenario.n_servers), observations[:, -n_users:]
    return Normalisation(
        scale_bits,
        gains.mean(axis=0).tolist() * n_users + [float(data.mean())] * n_users,
        [max(float(gains.std()), 0.1)] * (n_users * scenario.n_servers)
        + [max(float(data.std()), 0.1)] * n_users,
        *reward_scales(instances),
    )


def learn(
    model: Any,
    settings: Settings,
    steps: range,
    seed: int,
    adjust_rewards: Callable[[np.ndarray], None] = lambda _: None,
) -> dict[str, float]:
    """Train over a stretch of the run's steps, from new episodes. `adjust_rewards` works in place."""
    # Where each user is an env, SB3 counts a step for each.
    per_step = model.n_envs // settings.n_envs
    model.set_random_seed(seed)
    model.num_timesteps = steps.start * per_step
    model.set_env(model.get_env(), force_reset=True)

    def remaining() -> float:
        return max(1 - model.num_timesteps / per_step / settings.steps, 0.01)

    def after_a_step(variables: dict[str, Any], _: Any) -> bool:
        adjust_rewards(variables["rewards"])
        # PPO reads the first, SAC the second.
        model.ent_coef = settings.ent_coef * remaining()
        model.ent_coef_tensor = torch.tensor(model.ent_coef)
        return True

    model.lr_schedule = lambda _: settings.learning_rate * remaining()
    try:
        model.learn(len(steps) * per_step, after_a_step, reset_num_timesteps=False, log_interval=None)
    except ValueError as error:
        # What torch's distributions, and the env, raise for NaN.
        raise FloatingPointError(
            f"training diverged at step {model.num_timesteps // per_step:,}; lower learning_rate"
        ) from error
    return {name: float(value) for name, value in model.logger.name_to_value.items()}


class _BatchNoise(VectorizedActionNoise):
    """Gaussian noise for all envs in one draw, where the base class loops over them."""

    def __init__(self, shape: tuple[int, ...], scale: float) -> None:
        self._shape, self._scale = shape, scale

    def __call__(self) -> np.ndarray:
        return self._scale * torch.randn(self._shape).numpy()

    def reset(self, indices: Any = None) -> None:
        """The draws are independent, so there is no state to reset."""


class SB3Learner(Learner):
    def __init__(self, algo: str, scenario: Scenario, settings: Settings, seed: int) -> None:
        self._settings = settings
        layout = Layout(scenario.n_users, scenario.n_servers, settings.policy == "per_user", settings.width)
        self._batch = TrainingEnv(settings.n_envs, scenario)
        self._env = Normalised(self._batch)
        self._model = self._new_model(algo, layout, seed)
        self._model.set_logger(Logger(None, []))
        network = self._model.policy.deterministic_actor()
        self.agent = self._env.agent = FixedSizeAgent(algo, layout, measure_normalisation(scenario), network)
        self.steps_per_update = settings.n_envs * (settings.n_steps if algo == "ppo" else 1)
        self.modules = {"policy": self._model.policy}
        if algo == "ppo":
            self.optimizers = {"policy": self._model.policy.optimizer}
        else:
            self.optimizers = {"actor": self._model.actor.optimizer, "critic": self._model.critic.optimizer}

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> FixedSizeAgent:
        algo, layout = description["algo"], Layout(**description["network"])
        network = actor(Body(layout), ActionHead(layout), algo)
        return FixedSizeAgent(algo, layout, Normalisation(**description["normalisation"]), network)

    def _new_model(self, algo: str, layout: Layout, seed: int) -> Any:
        settings = self._settings
        shared: dict[str, Any] = {
            "env": self._env,
            "gamma": 0.0,
            "learning_rate": settings.learning_rate,
            "batch_size": settings.batch_size,
            "seed": seed,
            "device": "cpu",
            "policy_kwargs": {"layout": layout}
            | ({} if algo == "td3" else {"log_std_init": settings.log_std_init}),
        }
        if algo == "ppo":
            own = {
                name: getattr(settings, name) for name in ("n_steps", "n_epochs", "clip_range", "ent_coef")
            }
            return PPO(PPOPolicy, **own, **shared)
        shared |= {
            name: getattr(settings, name) for name in ("buffer_size", "learning_starts", "gradient_steps")
        }
        shared["replay_buffer_kwargs"] = {"handle_timeout_termination": False}
        if algo == "sac":
            # With gamma = 0 the target networks have no effect.
            return SAC(SoftPolicy, ent_coef=settings.ent_coef, target_update_interval=10**9, **shared)
        noise = _BatchNoise((settings.n_envs, layout.rows * layout.actions_per_row), settings.action_noise)
        return TD3(TwinPolicy, action_noise=noise, **shared)

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        self._batch.on_steps = on_steps
        return learn(self._model, self._settings, range(start, end), seed)

    def memory(self) -> dict[str, Tensor]:
        """The replay buffer. Next observations and ends are left out: gamma = 0 multiplies them away."""
        if isinstance(self._model, PPO):
            return {}
        buffer = self._model.replay_buffer
        counters = torch.tensor([buffer.pos, buffer.full, self._model._n_updates])
        return {
            "counters": counters,
            **{name: torch.from_numpy(getattr(buffer, name)) for name in _BUFFER_ARRAYS},
        }

    def restore_memory(self, memory: dict[str, Tensor]) -> None:
        if memory:
            buffer = self._model.replay_buffer
            buffer.pos, buffer.full, self._model._n_updates = memory["counters"].tolist()
            for name in _BUFFER_ARRAYS:
                getattr(buffer, name)[:] = memory[name].numpy()
