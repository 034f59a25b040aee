import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import solvers
from dpe_gym import evaluate, load_scenario
from dpe_gym.envs.common.action_encoding import decode
from tests.helpers import sample, wide_instance


def started(seed=0, **fields):
    env = gym.make("DPE-v0", **fields)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    return env


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scenario", ["paper", "mixed"])
def test_gymnasium_checker_has_no_warning(scenario):
    assert check_env(gym.make("DPE-v0", scenario=scenario).unwrapped) is None


def test_version_0_keeps_its_stream():
    """A change to these values needs DPE-v1."""
    env = started(scenario="hotspot")
    rewards = [env.step(np.sin(np.arange(300) + step))[1] for step in range(2)]
    observation, _ = env.reset()
    assert [*rewards, *observation[[0, -1]]] == pytest.approx(
        [150.77079121, 144.01430535, 1.52810943, 0.32911807], rel=1e-6
    )


def test_observation_and_reward_describe_the_instance():
    env = gym.make("DPE-v0", scenario="mixed")
    observation, _ = env.reset(seed=4)
    assert env.unwrapped.instance == sample("mixed", 4)
    for step in range(32):
        instance, action = env.unwrapped.instance, env.action_space.sample()
        levels = (10 * np.log10(instance.gain.ravel()) + 120) / 20
        np.testing.assert_allclose(observation, [*levels, *instance.data_bits / 1e7 - 1], atol=1e-6)
        expected = evaluate(instance, env.unwrapped.decode(action))
        observation, reward, terminated, truncated, info = env.step(action)
        assert reward == pytest.approx(expected.dpe, rel=1e-12)
        assert info == pytest.approx({"local_dpe": expected.local_dpe, "server_dpe": expected.server_dpe})
        assert (terminated, truncated) == (False, step == 31)
        assert (env.unwrapped.instance.user_position_m == instance.user_position_m).all()


def test_an_action_decodes_as_documented():
    env = started(n_users=2).unwrapped
    allocation = env.decode([-1, 1, 0, -0.5, 0, 0.5, 1, 1, -1, 1, 1, 0, 0, 0, 1, -1])
    expected = {"server": [1, 1], "offload": [0.495, 0.99], "split": [0.25, 0.5], "bandwidth": [1 / 11] * 2}
    expected |= {"power": [0.75, 0.5], "server_cpu": [0.5, 0.5], "user_cpu": [1, 0]}
    for name, values in expected.items():
        assert getattr(allocation, name) == pytest.approx(values)
    assert (env.decode(np.zeros(16)).server == env.instance.gain.argmax(axis=1)).all()


@given(arrays(np.float32, (30, 10), elements=st.sampled_from([-2, -1, 0, 0.5, 1, 2])))
def test_ties_go_to_the_best_gain(blocks):
    env = started(scenario="mixed").unwrapped
    scores = blocks[:, :4].clip(-1, 1)
    expected = np.where(scores == scores.max(axis=1, keepdims=True), env.instance.gain, -1).argmax(axis=1)
    assert (env.decode(blocks.ravel()).server == expected).all()


@given(arrays(np.float64, 80, elements=st.sampled_from([-1, 1, 0, 1e300]) | st.floats(-3, 3)))
def test_every_finite_action_is_feasible_and_clipped(action):
    env = started()
    expected = evaluate(env.unwrapped.instance, env.unwrapped.decode(action.clip(-1, 1))).dpe
    assert np.isfinite(expected) and env.step(action)[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    "action", [np.full(80, np.nan), np.full(80, np.inf), np.zeros(79), np.zeros((1, 80)), ["a"] * 80]
)
def test_a_bad_action_is_refused_and_changes_nothing(action):
    env = started().unwrapped
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert env.step(np.zeros(80))[1] == started().step(np.zeros(80))[1]


@pytest.mark.parametrize(
    "instance",
    [*map(wide_instance, range(6)), sample("city"), sample(n_users=3000, n_servers=3)],
    ids=lambda one: str(one.gain.shape),
)
def test_encode_keeps_a_solvers_dpe(instance):
    env = gym.make("DPE-v0", n_users=instance.n_users, n_servers=instance.n_servers)
    env.reset(options={"instance": instance})
    solution = solvers.solve(instance)
    assert env.step(env.unwrapped.encode(solution.allocation))[4]["server_dpe"] == pytest.approx(
        solution.server_dpe, rel=1e-5
    )


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_has_the_same_future(duplicate):
    env, action = started(episode_length=3), np.zeros(80, np.float32)
    env.step(action)
    futures = [
        [one.step(action)[1], one.step(action)[1], one.reset()[0].tolist()] for one in (duplicate(env), env)
    ]
    assert futures[0] == futures[1]


def test_draws_follow_the_stated_distributions():
    instance = sample(n_users=20_000, n_servers=2)
    radius = np.linalg.norm(instance.user_position_m, axis=1)
    assert radius.max() <= 1000 and np.mean(radius < 500) == pytest.approx(0.25, abs=0.01)
    assert np.histogram(np.arctan2(*instance.user_position_m.T), 8)[0] == pytest.approx([2500] * 8, rel=0.08)
    km = (
        np.linalg.norm(instance.user_position_m[:, None] - instance.server_position_m, axis=2).clip(10) / 1000
    )
    fading = instance.gain * 10 ** ((128.1 + 37.6 * np.log10(km)) / 10)
    assert (fading.mean(), np.median(fading)) == pytest.approx((1, np.log(2)), rel=0.02)
    assert np.quantile(instance.data_bits, [0, 0.5, 1]) == pytest.approx([4e6, 1e7, 16e6], rel=0.02)
    hotspot = sample("hotspot", n_users=2000)
    assert np.linalg.norm(
        hotspot.user_position_m - hotspot.server_position_m[0], axis=1
    ).max() == pytest.approx(300, abs=2)


def test_frames_show_the_last_action():
    env = started(render_mode="rgb_array")
    before = env.render()
    env.step(env.action_space.sample())
    assert before.shape == (560, 960, 3) and before.dtype == np.uint8 and (env.render() != before).any()
    window = started(render_mode="human")
    assert window.render() is None
    window.close()


def test_unknown_keywords_and_misfit_instances_are_refused():
    with pytest.raises(ValueError, match="did you mean 'n_users'"):
        gym.make("DPE-v0", nusers=3)
    with pytest.raises(ValueError, match="30 users"):
        started().reset(options={"instance": sample("mixed")})


@pytest.mark.parametrize("count", [1, 47])
def test_batched_rewards_equal_the_single_envs(count):
    envs, env = (
        gym.make_vec("DPE-v0", count, scenario="mixed", episode_length=2, autoreset_mode="SameStep"),
        started(scenario="mixed"),
    )
    envs.reset(seed=0)
    for _ in range(3):
        instances, actions = envs.instances, envs.action_space.sample()
        for instance, action, reward in zip(instances, actions, envs.step(actions)[1], strict=True):
            env.reset(options={"instance": instance})
            assert env.step(action)[1] == pytest.approx(reward, rel=1e-13)


def test_each_env_of_a_large_batch_keeps_its_own_settings():
    given = [
        sample(seed=seed, max_power_w=0.01 * (seed + 1), bandwidth_hz=1e5 * (seed + 1)) for seed in range(140)
    ]
    sites = {"user_position_m": np.random.default_rng(0).normal(0, 300, (20, 2)), "n_users": 10}
    for fields, options in (
        ({}, {"instance": given}),
        (sites | {"user_cpu_hz": np.linspace(1e8, 2e9, 20)}, None),
    ):
        envs = gym.make_vec("DPE-v0", 140, **fields)
        envs.reset(seed=0, options=options)
        instances, actions = envs.instances, envs.action_space.sample()
        expected = [
            evaluate(one, decode(one, action)).dpe for one, action in zip(instances, actions, strict=True)
        ]
        assert envs.step(actions)[1] == pytest.approx(expected, rel=1e-12)


def test_the_autoreset_modes_visit_the_same_states():
    late, early = (
        gym.make_vec("DPE-v0", 3, episode_length=2, autoreset_mode=mode)
        for mode in (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP)
    )
    actions = np.zeros((3, 80), np.float32)
    for envs in (late, early):
        envs.reset(seed=1)
        envs.step(actions)
    final, _, _, truncated, _ = late.step(actions)
    fresh, rewards, _, still_truncated, _ = late.step(actions)
    observations, _, _, same_step_truncated, info = early.step(actions)
    assert truncated.all() and same_step_truncated.all() and not still_truncated.any() and not rewards.any()
    assert (np.stack(info["final_obs"]) == final).all() and (observations == fresh).all()


def test_gymnasiums_vector_wrappers():
    wrappers = gym.wrappers.vector
    plain = gym.make_vec("DPE-v0", 4)
    wrapped = wrappers.NormalizeReward(
        wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(gym.make_vec("DPE-v0", 4)))
    )
    plain.reset(seed=2)
    wrapped.reset(seed=2)
    actions = np.zeros((4, 80), np.float32)
    returns = sum(plain.step(actions)[1] for _ in range(32))
    infos = [wrapped.step(actions)[4] for _ in range(65)]
    assert infos[31]["episode"]["r"] == pytest.approx(returns) and (infos[64]["episode"]["l"] == 32).all()


def test_seeds_share_no_stream_and_never_draw_a_held_out_instance():
    first, second = (gym.make_vec("DPE-v0", 512).reset(seed=seed)[0] for seed in (0, 1))
    assert len(np.unique(np.vstack([first, second]), axis=0)) == 1024
    assert started(2**41).unwrapped.instance != load_scenario().sample(2**41)


@pytest.mark.parametrize("name", ["DPE-v0", "DPEMobility-v0"])
@pytest.mark.parametrize("limit", [None, -1, 2, 9])
def test_native_and_sync_modes_agree_on_a_list_of_seeds_and_a_step_limit(name, limit):
    native, sync = (
        gym.make_vec(name, 3, mode, episode_length=4, max_episode_steps=limit)
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_equal(native.reset(seed=[5, 1, 5]), sync.reset(seed=[5, 1, 5]))
    for _ in range(11):
        actions = native.action_space.sample()
        for ours, theirs in zip(native.step(actions)[:4], sync.step(actions)[:4], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["DPE-v0", "DPEMobility-v0"])
def test_what_clients_count_on(name):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(name, frameskip=1)
    env = gym.make(name)
    again = gym.make(name, scenario=env.unwrapped.scenario.to_dict())
    assert again.unwrapped.scenario == env.unwrapped.scenario
    assert env.reset()[1].keys() == env.step(env.action_space.sample())[4].keys()
    envs = gym.make_vec(name, 2)
    assert envs.reset()[1].keys() == envs.step(envs.action_space.sample())[4].keys()
    with pytest.raises(ValueError, match="seed has 3 entries"):
        envs.reset(seed=[1, 2, 3])


def test_a_given_instance_keeps_its_hosts_and_migration_delays():
    slot = sample("commute", 1)
    instance = dataclasses.replace(slot, host=(slot.host + 1) % 4)
    envs = gym.make_vec("DPE-v0", 2, n_users=30, n_servers=4)
    envs.reset(seed=0, options={"instance": [None, instance]})
    actions = np.zeros((2, 300))
    instances, allocations = envs.instances, envs.decode(actions)
    assert instances[1] == instance and (allocations[1].server == instance.host).all()
    expected = [evaluate(*pair).dpe for pair in zip(instances, allocations, strict=True)]
    assert envs.step(actions)[1] == pytest.approx(expected, rel=1e-12)
