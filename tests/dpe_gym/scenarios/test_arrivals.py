"""Task scenarios, and the workloads that they draw."""

import json
import pickle

import numpy as np
import pytest

from dpe_gym import Scenario, load_scenario
from dpe_gym.model.record import portable_digest
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.scenarios.problems import TASKS


def test_tasks_take_their_slot_of_the_mobility_world():
    episode = load_scenario("festival", episode_length=16).sample_episode(3)
    workload = load_scenario("stadium").sample_workload(3)
    slot = (workload.arrival_s // 30).astype(int)
    assert (workload.gain == episode.gain[slot, workload.user]).all()
    assert (workload.user_position_m == episode.user_position_m[slot, workload.user]).all()
    assert episode.data_bits[slot, workload.user].all() and not episode.data_bits.all()


def test_arrivals_are_poisson_at_each_users_rate():
    rates_hz = np.array([0.0, 0.1, 1.0])
    scenario = load_scenario("sensors", n_users=3, task_rate_hz=rates_hz, episode_length=1_000)
    workload = scenario.sample_workload(0)
    counts = np.zeros((1_000, 3))
    np.add.at(counts, ((workload.arrival_s // 30).astype(int), workload.user), 1)
    assert counts.mean(axis=0) == pytest.approx(30 * rates_hz, rel=0.05)
    assert counts.var(axis=0) == pytest.approx(30 * rates_hz, rel=0.15)
    assert np.bincount(workload.task_class) / workload.n_tasks == pytest.approx([0.6, 0.3, 0.1], abs=0.01)
    assert np.quantile(workload.data_bits, [0, 0.25, 1]) == pytest.approx([4e6, 7e6, 16e6], rel=0.02)


@pytest.mark.parametrize(
    ("base", "fields"),
    [
        ("sensors", {"n_users": 5}),
        ("streets", {"task_rate_hz": 0.05}),
        ("paper", {"server_units": 16}),
        (load_scenario("commute").to_dict(), {"unit_sizes": [2]}),
        (load_scenario("commute"), {"task_classes": [("all", 1, 2, "1 min")]}),
    ],
)
def test_a_task_scenario_stays_one(base, fields):
    scenario = load_scenario(base, **fields)
    document = json.loads(json.dumps(scenario.to_dict()))
    copies = Scenario.from_dict(document), load_scenario(document), pickle.loads(pickle.dumps(scenario))
    for copy in (*copies, load_scenario(scenario, slot_s=30)):
        assert (
            copy.problem is TASKS and copy == scenario and portable_digest(copy) == portable_digest(scenario)
        )
    assert "state_bits" not in document and scenario.sample_workload(0).n_tasks


def test_a_file_states_classes_with_units(tmp_path):
    (tmp_path / "mine.toml").write_text(
        'preset = "commute"\ntask_rate_hz = "0.01 Hz"\n'
        '[[task_classes]]\nname = "a"\nshare = 0.5\nutility = 1\ndeadline_s = "2 min"\n'
        '[[task_classes]]\nname = "b"\nshare = 0.5\nutility = 4\ndeadline_s = "500 ms"\n'
    )
    scenario = load_scenario(tmp_path / "mine.toml")
    assert scenario.task_classes == (("a", 0.5, 1, 120), ("b", 0.5, 4, 0.5))
    assert preset_of(scenario) is None and preset_of(load_scenario("district", name="mine")) == "district"


def test_a_users_function_counts_by_the_workloads_that_it_gives():
    def digest(level, **fields):
        def channel(rng, scenario, user_position_m, server_position_m):
            return np.full((*user_position_m.shape[:2], len(server_position_m)), level)

        return portable_digest(load_scenario("sensors", episode_length=2, channel=channel, **fields))

    assert digest(1e-11) == digest(1e-11) != digest(1e-12)
    assert digest(1e-11, task_rate_hz=0)


@pytest.mark.parametrize(
    ("base", "fields", "message"),
    [
        ("sensors", {"state_bits": 1e9}, "no state to migrate"),
        ("commute", {"state_bits": 1e9, "task_rate_hz": 0.1}, "no state to migrate"),
        ("sensors", {"task_rate_hz": None}, "task_rate_hz is None"),
        ("sensors", {"task_rate_hz": 100}, "the limit is 1,000,000"),
        ("sensors", {"server_units": 3}, r"at most server_units \(3\)"),
        ("sensors", {"task_classes": [("a", 0.5, 1, 9), ("b", 0.4, 1, 9)]}, "sum to 0.9; they must sum to 1"),
        ("sensors", {"task_classes": [("a", 0.5, 1, 9), ("a", 0.5, 1, 9)]}, "no other class has"),
        ("sensors", {"task_classes": [("a", 1, 1, 0)]}, r"task_classes\[0\]: deadline_s is 0"),
        ("sensors", {"task_classes": [{"name": "a", "deadline": 1}]}, "did you mean 'deadline_s'"),
        ("commute", {}, "sample_workload needs a tasks scenario"),
    ],
)
def test_bad_fields_are_refused(base, fields, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(base, **fields).sample_workload(0)
