"""Each kind of user's policy must earn in the benchmark what it earns in the env."""

import importlib
import random
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import RescaleAction
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import agents
import dpe_gym
import solvers
from agents.sb3.training_env import EachUser, TrainingEnv
from dpe_bench import benchmark, per_user, suite

TINY = {"preset": "commute", "n_users": 3, "n_servers": 2, "episode_length": 5}
QUICK = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0}


def run(methods, scenario="paper", instances=2, **options):
    return benchmark(methods, scenario, instances=instances, daur=False, progress=False, **options)


def earned(results, label):
    return [row["dpe"] for row in results.rows if row["method"] == label]


def in_the_env(env, predict):
    """The mean reward on each of TINY's first two test episodes."""
    means = []
    for episode in suite(TINY, 2):
        (observation, _), state, rewards = env.reset(options={"episode": episode}), None, []
        for slot in range(episode.n_slots):
            action, state = predict(observation, state, np.array([slot == 0]), deterministic=True)
            observation, reward, *_ = env.step(action)
            rewards.append(reward)
        means.append(np.mean(rewards))
    return pytest.approx(means, rel=1e-6)


def tiny_env():
    return gym.make("DPEMobility-v0", scenario=TINY)


@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3])
def test_an_sb3_zip_needs_trust_and_gets_its_normalisation(algorithm, tmp_path):
    env = VecNormalize(agents.DPEVecEnv(64))
    env.reset()
    model = algorithm("MlpPolicy", env, **({} if algorithm is PPO else {"buffer_size": 64}))
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "vecnormalize.pkl")
    with pytest.raises(ValueError, match="--trust-pickle"):
        run([tmp_path / "model.zip"])
    methods = {
        "zip": tmp_path / "model.zip",
        "raw": model,
        "function": lambda one: model.predict(env.normalize_obs(one), deterministic=True)[0],
    }
    dpe = {
        label: method["dpe"] for label, method in run(methods, trust_pickle=True).summary["methods"].items()
    }
    assert dpe["zip"] == dpe["function"] != dpe["raw"]
    with pytest.raises(ValueError, match="30 users x 4 servers need"):
        run([model], "mixed")


def test_rl_zoos_models_find_the_normalisation_in_the_envs_folder(tmp_path):
    env = VecNormalize(agents.DPEVecEnv(2))
    model = PPO("MlpPolicy", env, **QUICK).learn(16)
    zips = [tmp_path / name for name in ("best_model.zip", "rl_model_16_steps.zip")]
    for path in zips:
        model.save(path)
    assert "a wrapper changed" in run(zips[:1], trust_pickle=True).markdown()
    (tmp_path / "DPE-v0").mkdir()
    env.save(tmp_path / "DPE-v0/vecnormalize.pkl")
    methods = {"best": zips[0], "checkpoint": zips[1]}
    methods["function"] = lambda one: model.predict(env.normalize_obs(one), deterministic=True)
    results = run(methods, trust_pickle=True)
    assert earned(results, "best") == earned(results, "checkpoint") == earned(results, "function")
    assert "a wrapper changed" not in results.markdown()


def in_sb3(model, env, scenario):
    """The mean reward on each of the first two tests, as SB3 plays them through the wrappers `env`."""
    means = []
    for test in suite(scenario, 2):
        env.set_options({"episode" if scenario == TINY else "instance": test})
        observation, rewards = env.reset(), []
        for _ in range(getattr(test, "n_slots", 1)):
            observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
            rewards.append(reward[0])
        means.append(np.mean(rewards))
    return pytest.approx(means, rel=1e-5)


@pytest.mark.parametrize(
    ("scenario", "n_frames", "normalised"),
    [(TINY, 3, "never"), (TINY, 3, "inside"), (TINY, 3, "outside"), ("paper", 5, "inside")],
)
def test_a_zip_trained_on_stacked_frames_plays_as_in_sb3(scenario, n_frames, normalised, tmp_path):
    env = agents.DPEVecEnv(1, scenario)
    if normalised == "inside":
        env = normaliser = VecNormalize(env, norm_reward=False)
    env = VecFrameStack(env, n_frames)
    if normalised == "outside":
        env = normaliser = VecNormalize(env, norm_reward=False)
    model = PPO("MlpPolicy", env, **QUICK).learn(8)
    model.policy.action_net.weight.data *= 100
    model.save(tmp_path / "model.zip")
    if normalised != "never":
        normaliser.training = False
        normaliser.save(tmp_path / "vecnormalize.pkl")
    results = run({"zip": tmp_path / "model.zip"}, scenario, trust_pickle=True)
    assert earned(results, "zip") == in_sb3(model, env, scenario)
    assert f"its last {n_frames} observations" in results.markdown()
    assert "a wrapper changed" not in results.markdown()


def test_each_user_has_its_own_stack_even_one_as_long_as_the_whole_observation(tmp_path):
    batch = TrainingEnv(1, TINY, exact_resources=True)
    env = VecFrameStack(EachUser(batch, 3, 2), 3)
    model = PPO("MlpPolicy", env, **QUICK)
    model.save(tmp_path / "model.zip")
    means, chosen = [], set()
    for episode in suite(TINY, 2):
        env.set_options({"episode": episode})
        observations, total = env.reset(), 0.0
        for slot in range(5):
            servers = model.predict(observations, deterministic=True)[0]
            # VecFrameStack would warn at the last slot, where this env gives no terminal observation.
            observations = (env if slot < 4 else env.venv).step(servers)[0]
            total += batch.info["local_dpe"][0] + batch.info["server_dpe"][0]
            chosen.add(tuple(servers))
        means.append(total / 5)
    results = run({"zip": tmp_path / "model.zip"}, TINY, trust_pickle=True)
    assert earned(results, "zip") == pytest.approx(means, rel=1e-5) and len(chosen) > 2


@pytest.mark.parametrize("steps", [0, 8])
def test_a_zip_for_mobility_does_not_pass_for_five_static_frames(steps, tmp_path):
    model = PPO("MlpPolicy", tiny_env(), **QUICK)
    (model.learn(steps) if steps else model).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match=r"its observation has shape \(45,\).*need \(9,\)"):
        run([tmp_path / "model.zip"], {"n_users": 3}, trust_pickle=True)


@pytest.mark.filterwarnings("error")
def test_a_replay_buffer_is_not_taken_for_the_normalisation(tmp_path):
    model = SAC("MlpPolicy", tiny_env(), buffer_size=8, seed=0)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "model")
    results = run({"zip": tmp_path / "model.zip"}, TINY, trust_pickle=True)
    assert earned(results, "zip") == in_the_env(tiny_env(), model.predict)


@pytest.mark.parametrize("scenario", ["paper", TINY], ids=["static", "mobile"])
@pytest.mark.parametrize("norm_obs", [False, True])
def test_notes_on_normalisation_follow_norm_obs(scenario, norm_obs, tmp_path):
    env = VecNormalize(DummyVecEnv([tiny_env if scenario == TINY else dpe_gym.DPEEnv]), norm_obs=norm_obs)
    PPO("MlpPolicy", env, **QUICK).learn(8).save(tmp_path / "model.zip")
    assert (
        "a wrapper changed" in run([tmp_path / "model.zip"], scenario, trust_pickle=True).markdown()
    ) == norm_obs
    env.save(tmp_path / "model.pkl")
    notes = run([tmp_path / "model.zip"], scenario, trust_pickle=True).markdown()
    assert ("is normalised by" in notes) == norm_obs and "a wrapper changed" not in notes


def test_loading_leaves_the_global_generators_alone(tmp_path):
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), legacy[1].tolist(), legacy[2], torch.get_rng_state().tolist()

    PPO("MlpPolicy", tiny_env(), **QUICK).save(tmp_path / "model.zip")
    set_random_seed(1)
    before = states()
    run([tmp_path / "model.zip"], TINY, trust_pickle=True)
    for name in ("ppo", "sac", "gnn", "gnn_mobile", "ippo", "ppo_mlp"):
        agents.load(name)
    assert states() == before


def test_other_action_bounds_are_mapped_to_the_envs(tmp_path):
    env = RescaleAction(tiny_env(), np.float32(-0.01), np.float32(0.02))
    model = PPO("MlpPolicy", env, **QUICK)
    model.save(tmp_path / "model.zip")
    results = run({"zip": tmp_path / "model.zip", "model": model}, TINY, trust_pickle=True)
    assert earned(results, "zip") == earned(results, "model") == in_the_env(env, model.predict)
    assert "zip acts from -0.01 to 0.02" in results.markdown()


def test_a_zip_may_use_a_class_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "my_layers.py").write_text("import torch\nclass Soft(torch.nn.Tanh): pass")
    with monkeypatch.context() as training:
        training.syspath_prepend(tmp_path)
        options = {"activation_fn": importlib.import_module("my_layers").Soft}
        PPO("MlpPolicy", agents.DPEVecEnv(2), policy_kwargs=options, **QUICK).save(tmp_path / "model.zip")
    del sys.modules["my_layers"]
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    with pytest.raises(ValueError, match="it needs the module my_layers"):
        run([tmp_path / "model.zip"], trust_pickle=True)
    monkeypatch.chdir(tmp_path)
    assert {row["status"] for row in run("model.zip", trust_pickle=True).rows} == {"ok"}


def test_a_recurrent_model_keeps_its_state_within_an_episode(tmp_path):
    from sb3_contrib import RecurrentPPO

    model = RecurrentPPO("MlpLstmPolicy", tiny_env(), policy_kwargs={"lstm_hidden_size": 8}, **QUICK)
    model.policy.action_net.weight.data *= 100
    model.save(tmp_path / "model.zip")
    methods = {"zip": tmp_path / "model.zip", "model": model}
    methods["forgetful"] = lambda one: model.predict(one, deterministic=True)
    results = run(methods, TINY, trust_pickle=True)
    expected = in_the_env(tiny_env(), model.predict)
    assert earned(results, "zip") == earned(results, "model") == expected != earned(results, "forgetful")


def test_state_and_reset_reach_users_own_objects():
    calls = []

    class Counter:
        def reset(self):
            self.slot = 0

        def __call__(self, observation):
            calls.append(self.slot)
            self.slot += 1
            return np.zeros(24)

    class Forwarding:
        def predict(self, observation, **options):
            calls.append(options.get("state", 0))
            return np.zeros(24), calls[-1] + 1

    def function(observation, state, episode_start):
        calls.append(0 if episode_start[0] else state)
        return np.zeros(24), calls[-1] + 1

    for policy in (Counter(), Forwarding(), function):
        calls.clear()
        run([policy], TINY)
        assert calls == [0, 1, 2, 3, 4] * 2


def test_a_model_that_picks_servers_gets_exact_resources(tmp_path):
    env = solvers.ExactResources(tiny_env())
    model = PPO("MlpPolicy", env, **QUICK)
    model.save(tmp_path / "model.zip")
    results = run({"zip": tmp_path / "model.zip", "outside": lambda _: [0, 1, 2]}, TINY, trust_pickle=True)
    assert earned(results, "zip") == in_the_env(env, model.predict)
    assert "zip picks only the servers" in results.markdown()
    assert "server[2] is 2" in results.summary["methods"]["outside"]["error"]


@pytest.mark.parametrize("scenario", ["paper", TINY], ids=["static", "mobile"])
def test_a_decentralised_policy_sees_what_its_agent_would(scenario):
    seen = []

    def act(observation):
        assert observation.base is None
        seen.append(observation)
        return np.tanh(np.resize(observation, 8))

    results = run([per_user(act)], scenario, 1)
    in_the_benchmark, (test,), rewards = np.array(seen), suite(scenario, 1), []
    seen.clear()
    env = dpe_gym.parallel_env(scenario)
    observations, _ = env.reset(options={"episode" if scenario == TINY else "instance": test})
    for _ in range(getattr(test, "n_slots", 1)):
        observations, reward, *_ = env.step({name: act(one.copy()) for name, one in observations.items()})
        rewards.append(reward["user_0"])
    np.testing.assert_allclose(in_the_benchmark, seen, atol=1e-6)
    assert earned(results, "act") == pytest.approx([np.mean(rewards)], rel=1e-6)
    assert "| act (per user) |" in results.markdown()


def test_each_user_may_have_a_policy_of_its_own():
    acts = [lambda _: 1, lambda _: np.int64(0), lambda _: (np.array(1), None)]
    by_name = {f"user_{user}": act for user, act in enumerate(acts)}
    results = run({"list": per_user(acts), "dict": per_user(by_name), "one": lambda _: [1, 0, 1]}, TINY)
    assert earned(results, "list") == earned(results, "dict") == earned(results, "one") != [0, 0]
    with pytest.raises(ValueError, match="one for each of 3 users"):
        run([per_user(acts[:2])], TINY)


@pytest.mark.parametrize("gamma", [0.0, 0.99])
def test_a_discount_on_the_static_problem_is_pointed_out(tmp_path, gamma):
    model = PPO("MlpPolicy", gym.make("DPE-v0"), gamma=gamma, device="cpu")
    model.save(tmp_path / "model.zip")
    methods = {"zip": tmp_path / "model.zip", "object": model, "method": model.predict}
    notes = run(methods, trust_pickle=True).markdown()
    assert notes.count("was trained with the discount gamma=0.99") == (3 if gamma else 0)
