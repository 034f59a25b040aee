"""How ppo and ippo play and learn the mobility problem."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor, nn

from agents.sb3.agent import SB3Agent, SB3Problem
from agents.sb3.mobility_networks import MobilityLayout, MobilityPolicy, actor
from agents.sb3.training_env import EachUser, TrainingEnv, TrainingSetup, reward_scales, training_instances
from agents.settings import Settings
from agents.table import DECENTRALISED, EXACT_RESOURCES, PER_USER_REWARDS
from dpe_gym import Allocation, Instance, Scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.mobility.observation import observe
from solvers.optimal.sharing import share_exactly


def _given(agent: SB3Agent) -> tuple[str, ...]:
    resources = (EXACT_RESOURCES,) if agent.layout.exact else ()
    return (*resources, PER_USER_REWARDS, DECENTRALISED) if agent.algo == "ippo" else resources


def _observation_length(agent: SB3Agent) -> int:
    return agent.layout.block if agent.algo == "ippo" else agent.layout.n_users * agent.layout.block


def _actions(agent: SB3Agent, observations: Tensor) -> np.ndarray:
    layout, outputs = agent.layout, agent.network(observations).numpy()
    if not layout.exact:
        return outputs.clip(-1, 1)
    if agent.algo == "ippo":
        return outputs.argmax(axis=1)
    return outputs.reshape(-1, layout.n_users, layout.n_servers).argmax(axis=2)


def _allocate(agent: SB3Agent, instance: Instance) -> Allocation:
    agent.check_size(instance.n_users, instance.n_servers)
    observation = observe(instance, agent.scenario)
    if agent.algo == "ippo":
        observation = observation.reshape(instance.n_users, -1)
    action, _ = agent.predict(observation)
    if agent.layout.exact:
        return share_exactly(instance, action)
    return action_encoding.decode(instance, action.ravel())


def _set_up_training(algo: str, scenario: Scenario, settings: Settings) -> TrainingSetup:
    per_user, exact = settings.policy == "per_user", settings.resources == "exact"
    layout = MobilityLayout(scenario.n_users, scenario.n_servers, per_user, settings.width, exact)
    reward_mean, reward_scale = reward_scales(training_instances(scenario))
    batch = TrainingEnv(settings.n_envs, scenario, exact_resources=exact)
    env: VecEnv = batch
    if algo == "ippo":
        env = EachUser(batch, scenario.n_users, scenario.n_servers)
        reward_mean, reward_scale = 0.0, reward_scale / scenario.n_users**0.5

    def adjust_rewards(rewards: np.ndarray, policy: Any) -> None:
        """Scale rewards so that returns are of order 1, and bootstrap at the end of a truncated episode.

        SB3 would do the second from infos, with a forward pass for each env.
        """
        rewards[:] = (rewards - reward_mean) * (2 * (1 - settings.gamma) / reward_scale)
        if "final_obs" in batch.info:
            # The episodes have one length, so they all end together.
            final = np.stack(batch.info["final_obs"]).reshape(len(rewards), -1)
            with torch.no_grad():
                rewards += settings.gamma * policy.predict_values(torch.from_numpy(final)).numpy().ravel()

    policy_kwargs: dict[str, Any] = {"log_std_init": settings.log_std_init}
    if per_user:
        return TrainingSetup(
            layout, batch, env, MobilityPolicy, policy_kwargs | {"layout": layout}, adjust_rewards
        )
    policy_kwargs["net_arch"] = [settings.width] * 2
    return TrainingSetup(layout, batch, env, "MlpPolicy", policy_kwargs, adjust_rewards, _actor_of_mlp_policy)


def _actor_of_mlp_policy(policy: Any) -> nn.Module:
    return nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)


PROBLEM = SB3Problem(
    layout=MobilityLayout,
    actor=lambda algo, layout: actor(layout),
    given=_given,
    observation_length=_observation_length,
    actions=_actions,
    method="allocate",
    decide=_allocate,
    set_up_training=_set_up_training,
    any_size_agent="gnn_mobile",
)
