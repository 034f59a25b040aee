"""The scales on which given tests are observed."""

import dataclasses
import json

import numpy as np
import pytest

from dpe_bench import benchmark
from dpe_gym import load_scenario
from tests.helpers import sample

pytestmark = pytest.mark.filterwarnings("error:Observations saturate")
SMALL = {"n_users": 4, "n_servers": 2, "episode_length": 3}


def run(methods, tests, scenario=None, **options):
    return benchmark(methods, scenario, tests=tests, daur=False, progress=False, **options)


def dpe_of(results, method):
    return [row["dpe"] for row in results.rows if row["method"] == method]


def scaled(test, **factors):
    return dataclasses.replace(test, **{name: getattr(test, name) * by for name, by in factors.items()})


def workloads(**factors):
    scenario = load_scenario("sensors", **SMALL, task_rate_hz=0.2)
    return [scaled(scenario.sample_workload(seed), **factors) for seed in range(2)]


def largest_reward(observation):
    rewards = observation[1:-5:9]
    return int(rewards.argmax()) if rewards.any() else len(rewards) - 1


@pytest.mark.parametrize(
    "factors",
    [
        {"utility": 100},
        {"server_preference": 300, "user_preference": 300},
        {"user_preference": 1e3},
        {"server_cpu_hz": 50, "bandwidth_hz": 50, "data_bits": 50},
    ],
)
def test_the_largest_observed_reward_is_greedy(factors):
    results = run({"mine": largest_reward, "greedy": "greedy"}, workloads(**factors))
    assert dpe_of(results, "mine") == pytest.approx(dpe_of(results, "greedy"))
    assert "scales taken from the tests" in results.markdown() and "saturate" not in results.markdown()


def test_a_named_scenario_keeps_its_scales_and_says_what_they_clip():
    with pytest.warns(UserWarning, match="saturate .*reward"):
        results = run({"mine": largest_reward, "greedy": "greedy"}, workloads(utility=100), "sensors")
    assert sum(dpe_of(results, "mine")) < sum(dpe_of(results, "greedy"))
    assert "Observations saturate" in results.markdown() and "the scales of sensors" in results.markdown()
    assert "saturate" not in run("greedy", workloads(utility=100), "sensors").markdown()


def observations_of(test, scenario=None):
    seen = []

    class Recorder:
        def predict(self, observation):
            seen.append(observation)
            return np.zeros(test.n_users, int)

    run([Recorder()], [test], scenario)
    return np.array(seen)


def test_large_instances_are_observed_in_proportion():
    instance = scaled(sample(), data_bits=100)
    sizes = observations_of(instance)[0, -instance.n_users :] + 1
    np.testing.assert_allclose(sizes / sizes.max(), instance.data_bits / instance.data_bits.max(), rtol=1e-5)
    with pytest.warns(UserWarning, match=r"data_bits \(100%"):
        assert np.ptp(observations_of(instance, "paper")[0, -instance.n_users :]) == 0


def test_large_episodes_are_observed_in_proportion():
    drawn = load_scenario("commute", **SMALL).sample_episode(0)
    episode = scaled(drawn, data_bits=100, user_velocity_mps=30, state_bits=20)
    own_entries = observations_of(episode).reshape(3, 4, -1)[..., -5:]
    sizes, velocity = own_entries[..., 0] + 1, own_entries[..., 3:]
    for observed, true in ((sizes, episode.data_bits), (velocity, episode.user_velocity_mps)):
        np.testing.assert_allclose(observed / observed.max(), true / true.max(), atol=1e-5)
    with pytest.warns(UserWarning, match="user_velocity_mps"):
        observations_of(episode, "commute")


def test_drawn_tests_are_checked_too():
    classes = [("usual", 0.95, 0.1, 60), ("rare", 0.05, 1e3, 60)]
    scenario = load_scenario("sensors", **SMALL, task_rate_hz=0.2, task_classes=classes)
    with pytest.warns(UserWarning, match="saturate .*utility"):
        run([largest_reward], None, scenario, instances=2)


def test_a_load_that_the_policy_builds_up_is_reported():
    scenario = load_scenario("commute", n_users=4, n_servers=7, episode_length=2)
    with pytest.warns(UserWarning, match="saturate for crowd: .* server load"):
        results = run({"crowd": lambda observation: np.zeros(4, int)}, None, scenario, instances=1)
    assert "saturate for crowd" in results.markdown()


def test_a_run_that_began_on_a_presets_scales_carries_on_with_them(tmp_path):
    tests = workloads(utility=100)
    run("greedy", tests, load_scenario("sensors", name="tests"), out=tmp_path)  # as version 1.2 did unasked
    with pytest.warns(UserWarning, match="carries on with the scales of sensors"):
        resumed = run("greedy", tests, out=tmp_path)
    assert resumed.summary["reused_results"] == 4 and "the scales of sensors" in resumed.markdown()
    run("greedy", tests, out=tmp_path, overwrite=True)
    assert json.loads((tmp_path / "summary.json").read_text())["scales_from_tests"]
    assert run("greedy", tests, out=tmp_path).summary["reused_results"] == 4
