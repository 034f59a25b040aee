"""How ppo, sac and td3 play and learn the static problem."""

import numpy as np

from agents.sb3.agent import SB3Agent, SB3Problem
from agents.sb3.static_networks import POLICIES, ActionHead, Body, StaticLayout, actor
from agents.sb3.training_env import (
    Normalisation,
    Normalised,
    TrainingEnv,
    TrainingSetup,
    reward_scales,
    training_instances,
)
from agents.settings import Settings
from dpe_gym import Allocation, Instance, Scenario
from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.observation import data_scale_bits
from dpe_gym.envs.static.observation import observe_static

_LEAST_SCALE = 0.1  # of an observation, so that one that hardly varies is not blown up


def _allocate(agent: SB3Agent, instance: Instance) -> Allocation:
    agent.check_size(instance.n_users, instance.n_servers)
    assert agent.normalisation is not None
    action, _ = agent.predict(observe_static(instance, agent.normalisation.data_scale_bits))
    return action_encoding.decode(instance, action)


def _measure_normalisation(scenario: Scenario) -> Normalisation:
    """Gains get a mean for each server, and one scale. Data sizes get one mean and one scale."""
    instances = training_instances(scenario)
    scale_bits, n_users = data_scale_bits(scenario), scenario.n_users
    observations = np.array([observe_static(instance, scale_bits) for instance in instances], np.float64)
    gains, data = observations[:, :-n_users].reshape(-1, scenario.n_servers), observations[:, -n_users:]
    gain_scale, data_scale = max(float(gains.std()), _LEAST_SCALE), max(float(data.std()), _LEAST_SCALE)
    means = gains.mean(axis=0).tolist() * n_users + [float(data.mean())] * n_users
    scales = [gain_scale] * (n_users * scenario.n_servers) + [data_scale] * n_users
    return Normalisation(scale_bits, means, scales, *reward_scales(instances))


def _set_up_training(algo: str, scenario: Scenario, settings: Settings) -> TrainingSetup:
    layout = StaticLayout(scenario.n_users, scenario.n_servers, settings.policy == "per_user", settings.width)
    batch, normalisation = TrainingEnv(settings.n_envs, scenario), _measure_normalisation(scenario)
    policy_kwargs: dict[str, object] = {"layout": layout}
    if algo != "td3":
        policy_kwargs["log_std_init"] = settings.log_std_init
    env = Normalised(batch, normalisation)
    return TrainingSetup(layout, batch, env, POLICIES[algo], policy_kwargs, normalisation=normalisation)


PROBLEM = SB3Problem(
    layout=StaticLayout,
    actor=lambda algo, layout: actor(Body(layout), ActionHead(layout), algo),
    given=lambda agent: (),
    observation_length=lambda agent: agent.layout.n_users * (agent.layout.n_servers + 1),
    actions=lambda agent, observations: agent.network(observations).numpy(),
    method="allocate",
    decide=_allocate,
    set_up_training=_set_up_training,
    any_size_agent="gnn",
)
