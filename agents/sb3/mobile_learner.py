"""Training ppo and ippo on a mobility scenario, with Stable-Baselines3's PPO."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from agents.learner import Learner
from agents.sb3.learner import learn, reward_scales, training_instances
from agents.sb3.mobile_agent import MobileAgent
from agents.sb3.mobile_networks import MobileLayout, mobile_actor
from agents.sb3.policies import MobilePolicy
from agents.sb3.training_env import EachUser, TrainingEnv
from agents.settings import Settings
from dpe_gym import Scenario

_PPO_SETTINGS = ("n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "clip_range", "vf_coef")


class MobileLearner(Learner):
    def __init__(self, algo: str, scenario: Scenario, settings: Settings, seed: int) -> None:
        self._settings = settings
        per_user, exact = settings.policy == "per_user", settings.resources == "exact"
        layout = MobileLayout(scenario.n_users, scenario.n_servers, per_user, settings.width, exact)
        self._reward_mean, self._reward_scale = reward_scales(training_instances(scenario))
        self._batch = TrainingEnv(settings.n_envs, scenario, exact_resources=exact)
        env: VecEnv = self._batch
        if algo == "ippo":
            env = EachUser(self._batch, scenario.n_users, scenario.n_servers)
            self._reward_mean, self._reward_scale = 0.0, self._reward_scale / scenario.n_users**0.5
        shape = {"layout": layout} if per_user else {"net_arch": [settings.width] * 2}
        with warnings.catch_warnings():
            # A rollout's size follows the number of users, and a shorter last batch does no harm.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            self._model = PPO(
                MobilePolicy if per_user else "MlpPolicy",
                env,
                policy_kwargs=shape | {"log_std_init": settings.log_std_init},
                seed=seed,
                device="cpu",
                **{name: getattr(settings, name) for name in _PPO_SETTINGS},
            )
        self._model.set_logger(Logger(None, []))
        policy: Any = self._model.policy
        body = [policy.features_extractor] if per_user else policy.mlp_extractor.policy_net
        actor = nn.Sequential(*body, policy.action_net)
        self.agent = MobileAgent(algo, layout, actor, scenario)
        self.steps_per_update = settings.n_envs * settings.n_steps
        self.modules, self.optimizers = {"policy": policy}, {"policy": policy.optimizer}

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> MobileAgent:
        if scenario is None:
            raise ValueError("it names no scenario")
        layout = MobileLayout(**description["network"])
        return MobileAgent(description["algo"], layout, mobile_actor(layout), scenario)

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        self._batch.on_steps = on_steps
        return learn(self._model, self._settings, range(start, end), seed, self._adjust_rewards)

    def _adjust_rewards(self, rewards: Any) -> None:
        """Bring values to order 1, and let a truncated episode end on the value of its last state.

        SB3 would do the second from infos, with a forward pass for each env.
        """
        gamma, info = self._settings.gamma, self._batch.info
        rewards[:] = (rewards - self._reward_mean) * (2 * (1 - gamma) / self._reward_scale)
        if "final_obs" in info:
            # The episodes have one length, so they all end together.
            final = np.stack(info["final_obs"]).reshape(len(rewards), -1)
            with torch.no_grad():
                rewards += gamma * self._model.policy.predict_values(torch.from_numpy(final))[:, 0].numpy()
