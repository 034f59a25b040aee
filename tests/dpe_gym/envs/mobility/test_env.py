import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

from dpe_gym import Allocation, DPEMobilityEnv, Episode, evaluate, evaluate_episode, load_scenario
from dpe_gym.envs.mobility.observation import observe
from dpe_gym.model.episode import Playback
from tests.helpers import REFERENCE_EPISODES, wide_episode


def started(seed=0, **fields):
    env = gym.make("DPEMobility-v0", **fields)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    return env


def playing(episode):
    env = gym.make("DPEMobility-v0", n_users=episode.n_users, n_servers=episode.n_servers, episode_length=5)
    env.action_space.seed(0)
    return env, env.reset(options={"episode": episode})[0]


@pytest.mark.filterwarnings("error")
def test_both_checkers_have_no_warning():
    assert check_env(gym.make("DPEMobility-v0", n_users=3).unwrapped) is None
    assert env_checker.check_env(gym.make("DPEMobility-v0", scenario="festival")) is None


@pytest.mark.parametrize("plan", ["sample", "best"])
@pytest.mark.parametrize("case", REFERENCE_EPISODES, ids=range(len(REFERENCE_EPISODES)))
def test_reference_episodes(case, plan):
    env, _ = playing(Episode.from_dict(case["episode"]))
    steps = [env.step(env.unwrapped.encode(Allocation(**one))) for one in case[plan]["allocations"]]
    for term in ("local_dpe", "server_dpe"):
        assert [step[4][term] for step in steps] == pytest.approx(case[plan][term], rel=1e-5)
    assert [step[3] for step in steps] == [False] * (len(steps) - 1) + [True]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())
    env.reset()
    assert [env.step(env.action_space.sample())[3] for _ in range(5)] == [False] * 4 + [True]


@pytest.mark.parametrize("source", ["festival", "metro", *range(6)])
def test_the_env_plays_the_episode_whatever_the_actions(source):
    if isinstance(source, str):
        env = started(scenario=source, episode_length=12)
        episode, observation = env.unwrapped.scenario.sample_episode(3), env.reset(seed=3)[0]
    else:
        episode = wide_episode(source)
        env, observation = playing(episode)
    playback, plan, rewards, migrations = Playback(episode), [], [], 0
    while not playback.done:
        assert env.unwrapped.instance == playback.instance and observation in env.observation_space
        np.testing.assert_allclose(observation, observe(playback.instance, env.unwrapped.scenario), atol=1e-6)
        # Rounded, so that scores tie and many users stay.
        action = env.action_space.sample()
        action = np.where(np.abs(action) < 0.8, 0, action)
        plan.append(env.unwrapped.decode(action))
        observation, reward, _, _, info = env.step(action)
        playback.advance(plan[-1].server)
        rewards.append(reward)
        migrations += info["migrations"]
    assert rewards == pytest.approx([slot.dpe for slot in evaluate_episode(episode, plan)], rel=1e-12)
    servers = np.array([episode.first_server, *(allocation.server for allocation in plan)])
    assert migrations == playback.migrations == (servers[1:] != servers[:-1]).sum()


def test_the_observation_is_as_documented():
    env = started(scenario="festival")
    for _ in range(3):
        observation = env.step(env.action_space.sample())[0].reshape(40, 25)
    slot, move_s = env.unwrapped.instance, 3.2e9 / 15e6

    def level(position):
        km = np.linalg.norm(position[:, None] - slot.server_position_m, axis=2).clip(10) / 1000
        return (120 - 128.1 - 37.6 * np.log10(km)) / 20

    links = [
        (10 * np.log10(slot.gain) + 120) / 20,
        level(slot.user_position_m),
        level(slot.user_position_m + move_s * slot.user_velocity_mps),
        slot.migration_delay_s / move_s,
        np.tile(np.bincount(slot.host, slot.data_bits > 0, 4) / 10, (40, 1)),
    ]
    own = [slot.data_bits / 1e7 - 1, slot.user_position_m / 1000, slot.user_velocity_mps / 2.25]
    expected = np.column_stack([np.stack(links, axis=2).reshape(40, 20), *own])
    np.testing.assert_allclose(observation, expected, atol=1e-5)


def test_without_positions_the_gain_stands_in_for_both_means():
    episode = dataclasses.replace(load_scenario("commute").sample_episode(0), user_position_m=None)
    links = playing(episode)[1].reshape(30, 25)[:, :20].reshape(30, 4, 5)
    assert (links[..., 1:3] == links[..., :1]).all()


def test_the_zero_action_never_migrates():
    env = started()
    assert [env.step(np.zeros(300))[4]["migrations"] for _ in range(64)] == [0] * 64


def test_without_a_state_a_slot_earns_what_it_does_in_the_static_env():
    env, static = started(state_bits=0), gym.make("DPE-v0", n_users=30, n_servers=4)
    for _ in range(3):
        action = env.action_space.sample()
        static.reset(options={"instance": env.unwrapped.instance})
        assert not env.unwrapped.instance.migration_delay_s.any()
        assert env.step(action)[1] == static.step(action)[1]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_has_the_same_future(duplicate):
    env = started()
    first, second = env.action_space.sample(), env.action_space.sample()
    env.step(first)
    futures = [
        [one.step(second)[1], one.step(first)[1], one.unwrapped.instance, one.reset()[0].tolist()]
        for one in (duplicate(env), env)
    ]
    assert futures[0] == futures[1]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_large_batch_keeps_each_envs_own_sites_and_episode(mode):
    rng = np.random.default_rng(0)
    fields = {
        "user_position_m": rng.normal(0, 500, (50, 2)),
        "n_users": 30,
        "state_bits": rng.uniform(0, 3e9, 50),
    }
    envs = gym.make_vec("DPEMobility-v0", 50, episode_length=3, autoreset_mode=mode, **fields)
    longer = load_scenario("commute", episode_length=5, slot_s=100, bandwidth_hz=1e6).sample_episode(0)
    observations, _ = envs.reset(seed=0, options={"episode": [None] * 49 + [longer]})
    ends = []
    for _ in range(7):
        instances, actions = envs.instances, envs.action_space.sample()
        np.testing.assert_allclose(
            observations, [observe(one, envs.scenario) for one in instances], atol=1e-6
        )
        expected = [evaluate(*pair).dpe for pair in zip(instances, envs.decode(actions), strict=True)]
        observations, rewards, _, truncated, info = envs.step(actions)
        assert rewards == pytest.approx(expected * info["_server_dpe"], rel=1e-12)
        ends.append(truncated[-2:])
    assert np.argmax(ends, axis=0).tolist() == [2, 4]


def test_frames_show_the_moves():
    env = started(scenario="festival", render_mode="rgb_array")
    before = env.render()
    env.step(env.action_space.sample())
    assert before.shape == (560, 960, 3) and (env.render() != before).any()


def test_the_wrong_kind_of_scenario_or_option_names_the_right_one():
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match="use DPEMobility-v0"):
            make("DPE-v0", scenario="commute")
        with pytest.raises(ValueError, match="one for DPE-v0"):
            make("DPEMobility-v0", scenario="hotspot")
    with pytest.raises(ValueError, match="allowed: episode"):
        started().reset(options={"instance": started().unwrapped.instance})
    with pytest.raises(ValueError, match="has 40 users"):
        started().reset(options={"episode": load_scenario("festival").sample_episode(0)})
    with pytest.raises(ValueError, match="the limit is"):
        gym.make_vec("DPEMobility-v0", 5000, scenario="metro")


def test_the_class_takes_rllibs_one_dict():
    assert DPEMobilityEnv({}).scenario == load_scenario("commute")
    env = DPEMobilityEnv({"scenario": "festival", "n_users": 5, "render_mode": "rgb_array"})
    assert env.scenario == load_scenario("festival", n_users=5) and env.render_mode == "rgb_array"
