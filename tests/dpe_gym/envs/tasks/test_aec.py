"""The tasks env with an agent for each device, and the preset that it is made for."""

import types

import numpy as np
import pytest
from pettingzoo.test import api_test, seed_test

import dpe_gym
from dpe_gym import DPETasksEnv, aec_env, load_scenario, rollout

SMALL = load_scenario("factory", n_users=4, n_servers=2, episode_length=3)


@pytest.mark.filterwarnings("ignore::UserWarning:pettingzoo")  # it warns of dict observations
@pytest.mark.parametrize("reward", ["team", "own"])
def test_it_passes_pettingzoos_tests(reward):
    api_test(aec_env(SMALL, reward), num_cycles=50)
    seed_test(lambda: aec_env(SMALL, reward), num_cycles=50)


@pytest.mark.parametrize("reward", ["team", "own"])
def test_the_agent_whose_task_arrives_acts_and_is_paid_as_in_the_single_env(reward):
    env, single, workload = aec_env(SMALL, reward), DPETasksEnv(SMALL), SMALL.sample_workload(3)
    env.reset(seed=3)
    expected, _ = single.reset(seed=3)
    rng, users, rewards, paid = np.random.default_rng(0), [], [], dict.fromkeys(env.agents, 0.0)
    for agent in env.agent_iter():
        observation, earned, terminated, _, _ = env.last()
        paid[agent] += earned
        if terminated:
            env.step(None)
            continue
        assert (observation["observation"] == expected).all()
        assert (observation["action_mask"] == single.action_masks()).all()
        action = rng.choice(np.flatnonzero(observation["action_mask"]))
        env.step(action)
        expected, task_reward, _, _, info = single.step(action)
        assert env.infos[agent] == info
        users.append(env.possible_agents.index(agent))
        rewards.append(task_reward)
    assert users == workload.user.tolist()
    by_user = np.bincount(users, rewards) if reward == "own" else [sum(rewards)] * 4
    assert list(paid.values()) == pytest.approx(by_user)


def test_an_agent_is_not_shown_another_agents_task():
    env = aec_env(SMALL)
    env.reset(seed=0)
    own = dict.fromkeys(env.agents, np.zeros(env.env.observation_space.shape))
    for agent in env.agent_iter(20):
        own[agent] = env.last()[0]["observation"]
        assert all((env.observe(other)["observation"] == own[other]).all() for other in env.agents)
        env.step(1)


def test_each_kind_of_multi_agent_env_points_to_the_other():
    with pytest.raises(ValueError, match="aec_env"):
        dpe_gym.parallel_env("factory")
    with pytest.raises(ValueError, match="parallel_env"):
        aec_env("commute")


def test_a_typical_upload_on_factory_runs_at_about_14_mbps():
    rates_bps = []

    def greedy(decision):
        action = decision.reward.argmax()
        if decision.server[action] >= 0:
            rates_bps.append(decision.data_bits / decision.radio_s[action])
            assert decision.delay_s[action] - decision.wait_s[action] == pytest.approx(
                decision.hold_s[action]
            )
        return action

    workload = load_scenario("factory").sample_workload(0)
    result = rollout(types.SimpleNamespace(dispatch=greedy), workload)
    assert np.median(rates_bps) == pytest.approx(14e6, rel=0.1)
    assert workload.n_tasks == pytest.approx(50 * 3 * 10, rel=0.1)
    assert result.cost == pytest.approx(np.where(result.dropped, 2.0, result.delay_s))
