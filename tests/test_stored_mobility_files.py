"""Files and pickles as version 1.1 wrote them. Never change them: every release must open them."""

import json
import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest

import agents
import solvers
from agents.saving import read_description
from dpe_bench import benchmark
from dpe_gym import Allocation, Episode, evaluate, evaluate_episode, load_scenario
from tests.helpers import DATA, read_csv, without_empty_cells

METHODS = "stay,a3,hysteresis,lookahead,optimal,hindsight,ppo/,ippo/,gnn_mobile/"
RETURNS = json.loads((DATA / "version_1_1/returns.json").read_text())


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "version_1_1", tmp_path / "stored"))
    return tmp_path / "stored"


def test_an_episode_and_its_plan(stored):
    episode = Episode.from_dict(json.loads((stored / "solved/episode.json").read_text()))
    solution = json.loads((stored / "solved/solution.json").read_text())
    plan = [Allocation.from_dict(one) for one in solution["allocations"]]
    for same in (episode, load_scenario("scenario.toml").sample_episode(0)):
        assert sum(slot.dpe for slot in evaluate_episode(same, plan)) == pytest.approx(solution["dpe"], 1e-9)
        np.testing.assert_allclose(same.user_velocity_mps, episode.user_velocity_mps, rtol=1e-9)


def test_rules_and_stored_agents_act_as_they_did():
    rows = benchmark(METHODS, "scenario.toml", instances=2, daur=False, progress=False).rows
    expected = [float(row["dpe"]) for row in read_csv("bench/results.csv")]
    assert [row["dpe"] for row in rows] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("case", RETURNS)
def test_rules_and_shipped_agents_earn_what_they_did(case):
    name, method = case.split()
    scenario = load_scenario(name, episode_length=24)
    if method == "gnn_mobile":  # other weights ship now, so these are a copy of that version's
        policy = agents.load("shipped_gnn_mobile/", name)
    elif method in agents.ALGORITHMS:
        policy = agents.load(method, name)
    else:
        policy = solvers.policy(method, scenario)
    env = gym.make("DPEMobility-v0", scenario=scenario).unwrapped
    env.reset(seed=5)
    earned = sum(env.step(env.encode(policy.allocate(env.instance)))[1] for _ in range(24))
    assert earned == pytest.approx(RETURNS[case], rel=1e-6)


@pytest.mark.parametrize("algo", ["ppo", "ippo", "gnn_mobile"])
def test_a_checkpoint_resumes(stored, algo):
    agents.train(scenario="scenario.toml", out=algo, resume=True, steps=60, progress=False)
    assert read_description(stored / algo)["trained_steps"] == 60


def test_a_benchmark_carries_on():
    before = read_csv("bench/results.csv")
    results = benchmark(METHODS, "scenario.toml", instances=2, daur=False, out="bench", progress=False)
    assert (
        results.summary["reused_results"] == 18
        and without_empty_cells(read_csv("bench/results.csv")) == before
    )


def test_a_benchmark_of_python_objects_carries_on():
    scenario = load_scenario("scenario.toml")
    methods = {
        "a3": solvers.policy("a3", scenario, margin_db=1),
        "gnn_mobile": agents.load("gnn_mobile/", scenario),
        "ippo": agents.load("ippo/"),
    }
    results = benchmark(methods, scenario, instances=1, daur=False, out="bench_of_objects", progress=False)
    assert results.summary["reused_results"] == 4


def test_pickled_values_open(stored):
    found = pickle.loads((stored / "objects.pickle").read_bytes())
    scenario, episode, plan, solution = (found[key] for key in ("scenario", "episode", "plan", "solution"))
    assert scenario == load_scenario("scenario.toml") and scenario.mobile
    assert sum(slot.dpe for slot in evaluate_episode(episode, plan.allocations)) == pytest.approx(plan.dpe)
    assert evaluate(scenario.sample(3), solution.allocation).dpe == pytest.approx(solution.dpe)
    assert found["policy"].allocate(scenario.sample(3)).server.tolist() == episode.first_server.tolist()
    assert "migrations per user" in found["results"].markdown()


def test_pickled_agents_act_as_their_folders_do(stored):
    instance = load_scenario("scenario.toml").sample(3)
    for name, agent in pickle.loads((stored / "agents.pickle").read_bytes()).items():
        assert agent.allocate(instance) == agents.load(f"{name}/").allocate(instance)


def test_pickled_envs_have_the_future_that_they_had(stored):
    found = pickle.loads((stored / "objects.pickle").read_bytes())
    for name, env in found["envs"].items():
        future = []
        for _ in range(3):
            observation, reward = env.step(np.zeros(env.action_space.shape, env.action_space.dtype))[:2]
            future += [np.sum(reward), observation.sum()]
        assert future == pytest.approx(found["futures"][name], rel=1e-5), name
        assert env.reset(seed=0)[0] in env.observation_space


def test_it_does_not_carry_on_with_an_object_that_plays_otherwise():
    scenario = load_scenario("scenario.toml")
    methods = {
        "a3": solvers.policy("random", seed=1),
        "gnn_mobile": agents.load("gnn_mobile/", scenario),
        "ippo": agents.load("ippo/"),
    }
    with pytest.raises(ValueError, match=r"different settings \(a3 was '\w+', now '\w+'\)"):
        benchmark(methods, scenario, instances=1, daur=False, out="bench_of_objects", progress=False)
