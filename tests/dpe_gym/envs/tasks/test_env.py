"""DPETasks-v0, single and batched."""

import copy
import dataclasses
import pickle
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import dpe_gym
import solvers
from dpe_gym import DPETasksEnv, DPETasksVectorEnv, evaluate_workload, load_scenario
from dpe_gym.envs.tasks.observation import observe
from dpe_gym.envs.tasks.rendering import schedule_figure

SMALL = load_scenario("sensors", n_users=4, n_servers=2, server_units=4, episode_length=2)
# Each episode takes 2 of these 3 unequal servers.
POOLED = load_scenario(
    SMALL, server_position_m=[[0, 0], [500, 0], [0, 500]], server_cpu_hz=[5e9, 1e10, 2e10], n_servers=2
)


def play(env, **reset):
    """One episode of seeded random actions: its observations, actions and rewards."""
    rng, steps, terminated = np.random.default_rng(0), [], False
    observation, _ = env.reset(**reset)
    while not terminated:
        action = rng.integers(env.action_space.n)
        following, reward, terminated, truncated, _ = env.step(action)
        assert following in env.observation_space and not truncated
        steps.append((observation, action, reward))
        observation = following
    return [np.array(column) for column in zip(*steps, strict=True)]


@pytest.mark.parametrize(
    ("preset", "n_tasks", "dpe", "observed"),
    [
        ("sensors", 254, 101.7823835, -522.99866),
        ("stadium", 185, 207.64903619, -193.86181),
        ("district", 999, 191.47846786, 1332.43348),
    ],
)
def test_what_a_seed_and_actions_give_is_fixed(preset, n_tasks, dpe, observed):
    """A change here is a new version of the env."""
    observations, _, rewards = play(gym.make("DPETasks-v0", scenario=preset, episode_length=4), seed=0)
    weights = np.cos(np.arange(observations.shape[1]))
    assert (len(rewards), rewards.sum()) == (n_tasks, pytest.approx(dpe, rel=1e-8))
    assert (observations @ weights).sum() == pytest.approx(observed, rel=1e-6)


def test_it_passes_the_env_checker():
    check_env(gym.make("DPETasks-v0", scenario=SMALL).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("scenario", [SMALL, POOLED, load_scenario(SMALL, channel="shadowing")])
def test_the_env_shows_and_pays_what_rollout_does(scenario):
    env, workload = DPETasksEnv(scenario), scenario.sample_workload(5)
    rng, outcomes, shown = np.random.default_rng(0), [], [env.reset(seed=5)[0]]

    def dispatch(decision):
        assert (observe(decision, scenario) == shown[-1]).all()
        assert pickle.dumps(decision) == pickle.dumps(env.decision)
        assert (decision.action_mask == env.action_masks()).all()
        action = rng.integers(workload.n_actions)
        observation, reward, terminated, _, info = env.step(action)
        shown.append(observation)
        outcomes.append((reward, info["delay_s"], info["energy_j"], info["dropped"], terminated))
        return action

    result = dpe_gym.rollout(types.SimpleNamespace(dispatch=dispatch), workload)
    is_last = np.arange(workload.n_tasks) == workload.n_tasks - 1
    expected = np.c_[result.reward, result.delay_s, result.energy_j, result.dropped, is_last]
    assert np.array(outcomes) == pytest.approx(expected, rel=1e-12) and result.dpe > 0
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_a_given_workload_is_played_whole_and_then_forgotten():
    longer = load_scenario(SMALL, episode_length=12, server_cpu_hz=3e9, delay_weight=0.9).sample_workload(0)
    env = DPETasksEnv(SMALL)
    before = play(env, seed=1)
    _, actions, rewards = play(env, options={"workload": longer})
    assert rewards == pytest.approx(evaluate_workload(longer, actions).reward)
    assert all(map(np.array_equal, before, play(env, seed=1)))
    with pytest.raises(ValueError, match="has server_units=8; this env has server_units=4"):
        env.reset(options={"workload": load_scenario(SMALL, server_units=8).sample_workload(0)})


def test_an_observation_holds_nothing_of_later_tasks():
    short, long = (
        play(DPETasksEnv(SMALL), options={"workload": one})[0] for one in _with_and_without_a_tail()
    )
    assert len(short) < len(long) and (short == long[: len(short)]).all()


def _with_and_without_a_tail():
    whole = SMALL.sample_workload(0).to_dict()
    per_task = (
        "arrival_s",
        "user",
        "data_bits",
        "utility",
        "deadline_s",
        "gain",
        "task_class",
        "user_position_m",
    )
    return map(dpe_gym.Workload.from_dict, (whole | {name: whole[name][:5] for name in per_task}, whole))


def test_a_drawn_workload_with_no_task_takes_one_step():
    env = DPETasksEnv(SMALL, task_rate_hz=0, render_mode="rgb_array")
    env.reset(seed=0)
    assert env.action_masks().tolist() == [False] * 7 + [True] and not env.decision.in_time.any()
    assert env.step(0)[1:] == (0, True, False, {"delay_s": 0, "energy_j": 0, "dropped": 0})
    assert env.render().shape == (560, 960, 3)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize(("scenario", "limit"), [(SMALL, None), (POOLED, 18)])
def test_the_batch_is_gymnasiums_vector_of_single_envs(mode, scenario, limit):
    options = {"num_envs": 3, "scenario": scenario, "max_episode_steps": limit}
    ours = gym.make_vec("DPETasks-v0", autoreset_mode=mode, **options)
    theirs = gym.make_vec(
        "DPETasks-v0", vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **options
    )
    assert (ours.reset(seed=[1, 2, 1])[0] == theirs.reset(seed=[1, 2, 1])[0]).all()
    for actions in np.random.default_rng(0).integers(8, size=(70, 3)):
        got, expected = ours.step(actions), theirs.step(actions)
        assert all(map(np.array_equal, got[:4], expected[:4]))
        assert np.array_equal(ours.call("action_masks"), theirs.call("action_masks"))
        ended = got[2] | got[3]
        for row in np.flatnonzero(ended) if mode == "SameStep" else ():
            assert (got[4]["final_obs"][row] == expected[4]["final_obs"][row]).all()
            assert got[4]["final_info"]["delay_s"][row] == expected[4]["final_info"]["delay_s"][row]
        if mode == "Disabled" and ended.any():
            first, second = (env.reset(options={"reset_mask": ended})[0] for env in (ours, theirs))
            assert (first == second).all()


def test_drawing_ahead_changes_no_workload():
    """With one seed, the batch deals out the single env's episodes in the order in which envs need them."""
    batch, single = DPETasksVectorEnv(5, SMALL, "SameStep"), DPETasksEnv(SMALL)
    firsts = list(batch.reset(seed=3)[0])
    for step in range(100):
        batch = pickle.loads(pickle.dumps(batch)) if step == 50 else batch
        observations, _, terminated, _, _ = batch.step(np.zeros(5, int))
        firsts += list(observations[terminated])
        assert (observe(batch.decisions[2], SMALL) == observations[2]).all()
    expected = [single.reset(seed=None if index else 3)[0] for index in range(len(firsts))]
    assert len(firsts) > 20 and np.array_equal(firsts, expected)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike_and_apart(clone):
    env = gym.make("DPETasks-v0", scenario=SMALL)
    env.reset(seed=0)
    env.step(1)
    other = clone(env)
    rewards = [[one.step(action)[1] for action in (1, 1, 0, 2, 5, 3)] for one in (env, other)]
    assert rewards[0] == rewards[1] and any(rewards[0])


def test_bad_actions_change_nothing():
    single, batch = DPETasksEnv(SMALL), DPETasksVectorEnv(2, SMALL)
    for env, actions in ((single, [8, -1, 0.5, [1]]), (batch, [[0, 8], [-1, 0], [0.0, 1.0], [1]])):
        observation, _ = env.reset(seed=0)
        for action in actions:
            with pytest.raises(ValueError, match="action"):
                env.step(action)
        assert (env.engine.observe() == observation).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: dpe_gym.parallel_env("sensors"),
        lambda: dpe_gym.parallel_env(gym.make("DPETasks-v0")),
        lambda: solvers.ExactResources(gym.make("DPETasks-v0")),
        lambda: solvers.ExactResources(gym.make_vec("DPETasks-v0", 2)),
        lambda: solvers.SolverInfo(gym.make("DPETasks-v0")),
        lambda: gym.make("DPEMobility-v0", scenario="sensors"),
        lambda: gym.make("DPETasks-v0", scenario="commute"),
    ],
)
def test_what_is_for_other_problems_says_so(make):
    with pytest.raises(ValueError, match=r"DPEMobility-v0|mobility scenario"):
        make()


def test_the_picture_has_a_bar_for_each_unit_held_and_a_mark_for_each_drop():
    env, workload = DPETasksEnv(SMALL, "rgb_array"), SMALL.sample_workload(0)
    actions = play(env, seed=0)[1]
    result = evaluate_workload(workload, actions)
    servers, devices, drops = schedule_figure(workload, actions).axes
    held = workload.action_units[actions] * ~result.dropped
    assert len(servers.collections[0].get_paths()) == held[actions > 0].sum() > 0
    assert len(devices.collections[0].get_paths()) == held[actions == 0].sum()
    assert drops.collections[0].get_offsets()[:, 0].tolist() == workload.arrival_s[result.dropped].tolist()
    batch = DPETasksVectorEnv(1, SMALL, render_mode="rgb_array")
    batch.reset(seed=0)
    for action in actions:
        batch.step([action])
    assert (batch.render()[0] == env.render()).all()


def test_a_workload_that_saturates_the_observation_or_overrides_a_field_is_warned_of():
    workload = SMALL.sample_workload(0)
    with pytest.warns(UserWarning, match=r"saturate: .* of reward"):
        DPETasksEnv(SMALL).reset(options={"workload": dataclasses.replace(workload, server_preference=1e-3)})
    with pytest.warns(UserWarning, match="overrides the env's server_cpu_hz, objective"):
        DPETasksEnv(SMALL, server_cpu_hz=3e9, objective="cost").reset(options={"workload": workload})
    with pytest.warns(UserWarning, match=r"scenario 'sensors' saturate: .* of reward"):
        DPETasksEnv(SMALL, user_preference=1.0).reset(seed=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", ["sensors", "stadium", "factory"])
@pytest.mark.parametrize("objective", ["dpe", "cost"])
def test_the_presets_do_not_saturate(preset, objective):
    env = DPETasksEnv(preset, objective=objective)
    assert env.reset(seed=0)[0].max() < 10
    env.reset(options={"workload": env.scenario.sample_workload(1)})
