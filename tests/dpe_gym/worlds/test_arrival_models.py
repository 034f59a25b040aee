"""The built-in arrival models, against the closed forms of their statistics."""

import numpy as np
import pytest

from dpe_gym import load_scenario, worlds


def test_bursts_have_the_mean_and_the_variance_of_a_two_state_mmpp():
    factor, share, burst_s, window_s, mean_hz = 8, 0.25, 10, 20, 2.0
    fields = {"burst_factor": factor, "burst_share": share, "burst_s": burst_s}
    scenario = load_scenario("sensors", arrivals="bursts", n_users=2, task_rate_hz=[0.5, 1.5], **fields)
    tasks = worlds.bursts(np.random.default_rng(0), scenario, 200_000)
    counts = np.bincount((tasks["arrival_s"] // window_s).astype(int))

    # The rate's autocovariance is its variance times exp(-lag * switching_hz).
    step_hz = (factor - 1) * mean_hz / (1 - share + share * factor)
    switching_hz = 1 / (burst_s * (1 - share))
    integral = window_s / switching_hz - (1 - np.exp(-switching_hz * window_s)) / switching_hz**2
    variance = mean_hz * window_s + 2 * share * (1 - share) * step_hz**2 * integral
    assert counts.mean() == pytest.approx(mean_hz * window_s, rel=0.03)
    assert counts.var() == pytest.approx(variance, rel=0.06)
    assert tasks["user"].mean() == pytest.approx(0.75, abs=0.005)


@pytest.mark.parametrize("model", [worlds.bursts, worlds.periodic])
def test_a_short_workload_has_the_scenarios_mean_rate(model):
    scenario, rng = load_scenario("stadium"), np.random.default_rng(0)
    counts = [len(model(rng, scenario, 7.0)["user"]) for _ in range(4_000)]
    assert np.mean(counts) == pytest.approx(40 * 0.1 * 0.5 * 7, rel=0.05)


def test_periodic_tasks_keep_each_users_period_from_a_uniform_phase():
    scenario = load_scenario("sensors", arrivals="periodic", n_users=3, task_rate_hz=[0, 0.1, 0.25])
    workload = scenario.sample_workload(0)
    assert np.bincount(workload.user).tolist() == [0, 48, 120]
    assert np.diff(workload.arrival_s[workload.user == 2]) == pytest.approx(4)
    many = load_scenario("sensors", n_users=2_000, task_rate_hz=0.1)
    phases_s = worlds.periodic(np.random.default_rng(0), many, 10)["arrival_s"]
    assert np.quantile(phases_s, [0.1, 0.5, 0.9]) == pytest.approx([1, 5, 9], abs=0.3)


def test_users_keep_their_rates_in_a_subset():
    pool = {
        "user_position_m": np.zeros((3, 2)),
        "user_names": ["a", "b", "c"],
        "task_rate_hz": [0.1, 0.2, 0.5],
    }
    scenario = load_scenario("sensors", arrivals="periodic", n_users=2, **pool)
    for workload in map(scenario.sample_workload, range(4)):
        expected = [{"a": 48, "b": 96, "c": 240}[name] for name in workload.user_names]
        assert np.bincount(workload.user).tolist() == expected
