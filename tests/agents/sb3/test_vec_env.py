import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import dpe_gym
import solvers
from agents import DPEVecEnv
from tests.helpers import sample

ENVS = [("DPE-v0", "paper"), ("DPEMobility-v0", "commute")]


@pytest.mark.parametrize(("name", "scenario"), ENVS)
def test_infos_and_episode_records_are_those_of_the_batched_env(name, scenario):
    adapter = DPEVecEnv(3, scenario, episode_length=2)
    native = gym.make_vec(name, 3, episode_length=2, autoreset_mode="SameStep")
    actions = native.action_space.sample()
    adapter.reset()
    adapter.step(actions)
    adapter.seed(7)
    assert (adapter.reset() == native.reset(seed=7)[0]).all()
    for _ in range(2):
        assert not any("episode" in info for info in adapter.step(actions)[3])
        infos = adapter.step(actions)[3]
        first, (_, second, _, _, info) = native.step(actions)[1], native.step(actions)
        assert [one["episode"]["r"] for one in infos] == pytest.approx(first + second)
        assert [one["episode"]["l"] for one in infos] == [2, 2, 2]
        for key in native.engine.info_keys:
            assert [one[key] for one in infos] == info[key].tolist()


@pytest.mark.filterwarnings("error")
def test_sb3_logs_and_evaluates_true_returns_under_normalisation():
    env = VecNormalize(DPEVecEnv(4, episode_length=3))
    model = PPO("MlpPolicy", env, n_steps=6, batch_size=24, n_epochs=1, seed=0).learn(24)
    assert [episode["l"] for episode in model.ep_info_buffer] == [3] * 8
    # The zero action earns 73 a step, and normalised rewards are at most 10.
    assert 150 < evaluate_policy(model, env, 4)[0] < 300


@pytest.mark.parametrize(("name", "scenario"), ENVS)
@pytest.mark.parametrize("exact", [False, True])
def test_the_first_env_gives_the_infos_of_dummy_vec_env(name, scenario, exact):
    def make():
        env = gym.make(name, episode_length=2)
        return solvers.ExactResources(env) if exact else env

    ours, theirs = DPEVecEnv(2, scenario, exact_resources=exact, episode_length=2), DummyVecEnv([make] * 2)
    assert ours.seed(5) == theirs.seed(5) == [5, 6]
    assert (ours.reset() == theirs.reset()).all(axis=1).tolist() == [True, False]
    np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
    actions = np.zeros((2, *ours.action_space.shape), ours.action_space.dtype)
    for _ in range(2):
        info, expected = ours.step(actions)[3][0], theirs.step(actions)[3][0]
    assert info.pop("episode")["l"] == 2
    np.testing.assert_equal(info, expected)
    np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)


def test_has_attr_needs_no_reset():
    env = VecNormalize(DPEVecEnv(2))
    assert all(map(env.has_attr, ["instance", "instances", "scenario", "encode", "action_space"]))
    assert not env.has_attr("action_masks")


def test_each_env_takes_its_own_options():
    plain, env = DPEVecEnv(3), DPEVecEnv(3)
    plain.seed(0), env.seed(0)
    env.set_options([{}, {"instance": sample(seed=9)}, {}])
    assert (plain.reset() == env.reset()).all(axis=1).tolist() == [True, False, True]
    assert env.get_attr("instance", 1) == env.env_method("get_wrapper_attr", "instance", indices=1)
    assert env.get_attr("instance", 1) == [sample(seed=9)]
    env.set_options({"episode": None})
    with pytest.raises(ValueError, match=r"episode.*instance"):
        env.reset()


def test_a_given_episode_is_played():
    episode = dpe_gym.load_scenario("commute", episode_length=2).sample_episode(5)
    env = DPEVecEnv(2, "commute")
    env.set_options([{"episode": episode}, {}])
    env.reset()
    assert (env.get_attr("instance", 0)[0].gain == episode.gain[0]).all()
    ends = [env.step(np.zeros((2, *env.action_space.shape)))[2].tolist() for _ in range(2)]
    assert ends == [[False, False], [True, False]]


@pytest.mark.parametrize("scenario", ["paper", "commute"])
def test_each_env_encodes_and_decodes_on_its_own_instance(scenario):
    env = DPEVecEnv(2, scenario)
    env.seed(0)
    env.reset()
    solutions = [solvers.solve(instance, "heuristic") for instance in env.get_attr("instance")]
    actions = [env.env_method("encode", one.allocation, indices=row)[0] for row, one in enumerate(solutions)]
    assert env.get_attr("action_space")[0].contains(actions[0])
    decoded = env.env_method("decode", action=actions[1])
    assert len(decoded) == 2 and (decoded[1].server == solutions[1].allocation.server).all()
    assert env.step(np.array(actions))[1] == pytest.approx([one.dpe for one in solutions], rel=1e-5)


def test_each_env_renders_its_own_frame():
    env = DPEVecEnv(2, render_mode="rgb_array")
    env.reset()
    first, second = env.env_method("render")
    assert first.shape[2] == 3 and (first != second).any()


@pytest.mark.parametrize("scenario", ["hotspot", "commute"])
def test_with_exact_resources_the_optimal_servers_earn_the_optimum(scenario):
    env = DPEVecEnv(2, scenario, exact_resources=True)
    assert env.action_space == gym.spaces.MultiDiscrete([4] * 30)
    PPO("MlpPolicy", env, n_steps=4, batch_size=8, n_epochs=1, seed=0).learn(8)
    instance = env.get_attr("instance", 1)[0]
    best = solvers.solve(instance, "optimal")
    actions = np.array(env.env_method("encode", best.allocation))
    decoded = env.env_method("decode", actions[1], indices=1)[0]
    _, rewards, _, infos = env.step(actions)
    assert [rewards[1], dpe_gym.evaluate(instance, decoded).dpe] == pytest.approx([best.dpe] * 2, rel=1e-4)
    assert infos[1]["server_terms"].sum() == pytest.approx(infos[1]["server_dpe"])
