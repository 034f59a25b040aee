"""Training with Stable-Baselines3, in stages that can be saved and resumed."""

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import VectorizedActionNoise
from torch import Tensor

from agents.learner import Learner, divergence
from agents.sb3.agent import SB3Agent, sb3_problem
from agents.sb3.training_env import Normalisation
from agents.settings import Settings
from dpe_gym import Scenario


class _Algorithm(NamedTuple):
    model: type
    keywords: Mapping[str, Any] = {}  # besides the settings
    replay_arrays: tuple[str, ...] = ()  # the arrays of the replay buffer that a checkpoint holds
    counters: tuple[str, ...] = ("_n_updates",)  # the model's counters that go with them


_OFF_POLICY = {"train_freq": 1, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
# sac and td3 learn only the static problem. Its gamma of 0 takes all effect from next observations, episode
# ends and target networks.
_ONE_STEP = ("observations", "actions", "rewards")
_ALGORITHMS = {
    "ppo": _Algorithm(PPO),
    "ippo": _Algorithm(PPO),
    "sac": _Algorithm(SAC, _OFF_POLICY | {"target_update_interval": 10**9}, _ONE_STEP),
    "td3": _Algorithm(TD3, _OFF_POLICY, _ONE_STEP),
    # `_n_calls` times the updates of the target network.
    "dqn": _Algorithm(
        DQN, _OFF_POLICY, (*_ONE_STEP, "next_observations", "dones"), ("_n_calls", "_n_updates")
    ),
}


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
        self._settings, self._algorithm = settings, _ALGORITHMS[algo]
        self._setup = setup = sb3_problem(scenario.problem).set_up_training(algo, scenario, settings)
        self._model = model = self._new_model(settings.used_by(algo, scenario), seed)
        self.agent = SB3Agent(algo, setup.layout, setup.actor_of(model.policy), scenario, setup.normalisation)
        self.steps_per_update = settings.n_envs * (settings.n_steps if isinstance(model, PPO) else 1)
        self.modules = {"policy": model.policy}
        if isinstance(model, SAC | TD3):
            self.optimizers = {"actor": model.actor.optimizer, "critic": model.critic.optimizer}
        else:
            self.optimizers = {"policy": model.policy.optimizer}

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> SB3Agent:
        if scenario is None:
            raise ValueError("it names no scenario")
        algo, problem = description["algo"], sb3_problem(scenario.problem)
        layout, scales = problem.layout(**description["network"]), description["normalisation"]
        normalisation = Normalisation(**scales) if scales else None
        return SB3Agent(algo, layout, problem.actor(algo, layout), scenario, normalisation)

    def _new_model(self, settings: dict[str, Any], seed: int) -> Any:
        """SB3's model, which gets each of the algorithm's settings that it has a parameter for."""
        setup, algorithm = self._setup, self._algorithm
        parameters = inspect.signature(algorithm.model).parameters
        keywords = {name: value for name, value in settings.items() if name in parameters}
        keywords |= copy.deepcopy(dict(algorithm.keywords))  # as SB3 2.7 writes to replay_buffer_kwargs
        keywords |= {"policy": setup.policy, "policy_kwargs": setup.policy_kwargs}
        # The static problem has no such setting, because there an action changes no later state.
        keywords.setdefault("gamma", 0.0)
        if "action_noise" in settings:
            shape: Any = setup.batch.env.action_space.shape
            keywords["action_noise"] = _BatchNoise(shape, settings["action_noise"])
        with warnings.catch_warnings():
            # ippo's rollout size follows the number of users, and a shorter last batch does no harm.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = algorithm.model(env=setup.env, seed=seed, device="cpu", **keywords)
        if "exploration_final_eps" in settings:
            model.exploration_rate = settings["exploration_final_eps"]
            model.exploration_schedule = lambda _: settings["exploration_final_eps"]
        model.set_logger(Logger(None, []))
        return model

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        """Each call starts new episodes."""
        model, settings = self._model, self._settings
        self._setup.batch.on_steps = on_steps
        # Where each user is an env, SB3 counts a step for each.
        per_step = model.n_envs // settings.n_envs
        model.set_random_seed(seed)
        model.num_timesteps = start * per_step
        model.set_env(model.get_env(), force_reset=True)

        def share_left() -> float:
            return max(1 - model.num_timesteps / per_step / settings.steps, 0.01)

        def after_a_step(variables: dict[str, Any], _: Any) -> bool:
            self._setup.adjust_rewards(variables["rewards"], model.policy)
            # PPO reads the first, SAC the second.
            model.ent_coef = settings.ent_coef * share_left()
            model.ent_coef_tensor = torch.tensor(model.ent_coef)
            return True

        model.lr_schedule = lambda _: settings.learning_rate * share_left()
        try:
            model.learn((end - start) * per_step, after_a_step, reset_num_timesteps=False, log_interval=None)
        except ValueError as error:
            # What torch's distributions, and the env, raise for NaN.
            raise divergence(model.num_timesteps // per_step) from error
        return {name: float(value) for name, value in model.logger.name_to_value.items()}

    def memory(self) -> dict[str, Tensor]:
        """The filled part of the replay buffer, and its counters."""
        names = self._algorithm.replay_arrays
        if not names:
            return {}
        buffer = self._model.replay_buffer
        arrays = {name: torch.from_numpy(getattr(buffer, name)[: buffer.size()]) for name in names}
        counts = [getattr(self._model, name) for name in self._algorithm.counters]
        return arrays | {"counters": torch.tensor([buffer.pos, buffer.full, *counts])}

    def restore_memory(self, memory: dict[str, Tensor]) -> None:
        if not self._algorithm.replay_arrays:
            return
        buffer = self._model.replay_buffer
        buffer.pos, buffer.full, *counts = memory["counters"].tolist()
        vars(self._model).update(zip(self._algorithm.counters, counts, strict=True))
        for name in self._algorithm.replay_arrays:
            getattr(buffer, name)[: len(memory[name])] = memory[name].numpy()
