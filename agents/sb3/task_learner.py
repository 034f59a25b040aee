"""Training dqn and ppo on a task scenario, with Stable-Baselines3's DQN and PPO."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from torch import Tensor

from agents.learner import Learner
from agents.sb3.learner import learn
from agents.sb3.task_agent import TaskAgent
from agents.sb3.task_networks import REWARD_SCALE, Advantages, TaskDQNPolicy, TaskPPOPolicy
from agents.sb3.training_env import TrainingEnv
from agents.settings import Settings
from dpe_gym import Scenario
from dpe_gym.envs.tasks.observation import scales_of

_PPO_SETTINGS = ("n_steps", "n_epochs", "gae_lambda", "clip_range", "vf_coef")
_DQN_SETTINGS = ("n_steps", "buffer_size", "learning_starts", "gradient_steps", "target_update_interval")
# About the part of its unqueued reward that a task earns under a good policy.
_EARNED_SHARE = 0.75
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones")


class _TaskLearner(Learner):
    def __init__(self, algo: str, scenario: Scenario, settings: Settings, seed: int) -> None:
        self._settings = settings
        self._reward_scale = REWARD_SCALE * scales_of(scenario).per_reward
        self._batch = TrainingEnv(settings.n_envs, scenario)
        self._engine = self._batch.get_attr("engine", 0)[0]
        self._model, network = self._new_model(
            env=self._batch,
            policy_kwargs={"width": settings.width, "n_sizes": len(scenario.unit_sizes)},
            batch_size=settings.batch_size,
            gamma=settings.gamma,
            seed=seed,
            device="cpu",
        )
        self._model.set_logger(Logger(None, []))
        layout = {"n_users": scenario.n_users, "n_servers": scenario.n_servers, "width": settings.width}
        self.agent = TaskAgent(algo, layout, network, scenario)
        self.steps_per_update = settings.n_envs * (settings.n_steps if algo == "ppo" else 1)
        self.modules, self.optimizers = (
            {"policy": self._model.policy},
            {"policy": self._model.policy.optimizer},
        )

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> TaskAgent:
        if scenario is None:
            raise ValueError("it names no scenario")
        layout = {name: description["network"][name] for name in ("n_users", "n_servers", "width")}
        return TaskAgent(description["algo"], layout, Advantages(layout["width"]), scenario)

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        self._batch.on_steps = on_steps
        return learn(self._model, self._settings, range(start, end), seed, self._adjust_rewards)

    @abc.abstractmethod
    def _new_model(self, **shared: Any) -> tuple[Any, Advantages]:
        """With the part of its policy that the agent plays by."""

    def _adjust_rewards(self, rewards: np.ndarray) -> None:
        """Subtract a control variate: most of what the next task would earn if nothing queued.

        No action changes that, so policies keep their order, and the luck of the arrivals drops out.
        """
        luck = self._engine.unqueued_rewards()
        rewards[:] = (rewards - _EARNED_SHARE * luck) * self._reward_scale


class TaskPPOLearner(_TaskLearner):
    def _new_model(self, **shared: Any) -> tuple[Any, Advantages]:
        own = {name: getattr(self._settings, name) for name in _PPO_SETTINGS}
        model: Any = PPO(TaskPPOPolicy, **own, **shared)
        return model, model.policy.action_net.advantages


class DQNLearner(_TaskLearner):
    def _new_model(self, **shared: Any) -> tuple[Any, Advantages]:
        own = {name: getattr(self._settings, name) for name in _DQN_SETTINGS}
        model: Any = DQN(
            TaskDQNPolicy,
            train_freq=1,
            replay_buffer_kwargs={"handle_timeout_termination": False},
            **own,
            **shared,
        )
        model.exploration_rate = self._settings.exploration_final_eps
        model.exploration_schedule = lambda _: self._settings.exploration_final_eps
        return model, model.q_net.q_net.advantages

    def memory(self) -> dict[str, Tensor]:
        """The part of the replay buffer that is filled, and the count that times the target network."""
        model, buffer = self._model, self._model.replay_buffer
        arrays = {name: torch.from_numpy(getattr(buffer, name)[: buffer.size()]) for name in _BUFFER_ARRAYS}
        return arrays | {
            "counters": torch.tensor([buffer.pos, buffer.full, model._n_calls, model._n_updates])
        }

    def restore_memory(self, memory: dict[str, Tensor]) -> None:
        model, buffer = self._model, self._model.replay_buffer
        buffer.pos, buffer.full, model._n_calls, model._n_updates = memory["counters"].tolist()
        for name in _BUFFER_ARRAYS:
            getattr(buffer, name)[: buffer.size()] = memory[name].numpy()
