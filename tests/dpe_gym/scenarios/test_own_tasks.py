"""Tasks from classes with their own sizes, and from a user's arrivals function."""

import json
import pickle

import numpy as np
import pytest

import dpe_gym
from dpe_gym import Scenario, load_scenario
from dpe_gym.envs.tasks.observation import scales_of
from dpe_gym.envs.tasks.scales import saturated_shares
from dpe_gym.model.record import portable_digest
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.scenarios.fields.tasks import room_for_tasks
from dpe_gym.scenarios.models import ARRIVALS

SMALL = {"name": "small", "share": 0.5, "utility": 1, "deadline_s": 60}
LARGE = SMALL | {"name": "large", "cycles_per_bit": [100, 1000], "data_bits": ["1 MB", "3 MB"]}


def returning(**columns):
    return lambda rng, scenario, duration_s: columns


def erratic(rng, scenario, duration_s):
    count = rng.choice([0, 1, 7, 300], p=[0.3, 0.3, 0.35, 0.05])
    return {
        "arrival_s": rng.uniform(0, duration_s, count),
        "user": rng.integers(scenario.n_users, size=count),
        "data_bits": rng.lognormal(10, 1, count),
        "cycles_per_bit": rng.uniform(100, 1000, count),
    }


def test_a_class_has_its_own_sizes_and_cycles_and_the_others_the_scenarios():
    scenario = load_scenario("sensors", task_classes=[SMALL, LARGE], episode_length=200)
    workload = scenario.sample_workload(0)
    plain = load_scenario(scenario, task_classes=[SMALL, SMALL | {"name": "large"}]).sample_workload(0)
    large = workload.task_class == 1
    assert (workload.arrival_s == plain.arrival_s).all() and plain.cycles_per_bit is None
    assert (workload.data_bits[~large] == plain.data_bits[~large]).all()
    assert (workload.cycles_per_bit[~large] == 279.62).all()
    assert np.quantile(workload.data_bits[large], [0, 0.5, 1]) == pytest.approx([8e6, 16e6, 24e6], rel=0.02)
    assert np.quantile(workload.cycles_per_bit[large], [0, 0.5, 1]) == pytest.approx(
        [100, 550, 1e3], rel=0.03
    )
    assert abs(np.corrcoef(workload.data_bits[large], workload.cycles_per_bit[large])[0, 1]) < 0.05
    assert Scenario.from_dict(json.loads(json.dumps(scenario.to_dict()))) == scenario
    assert pickle.loads(pickle.dumps(scenario)) == scenario and scenario.task_classes[0] == (
        "small",
        0.5,
        1,
        60,
    )


def test_a_functions_tasks_are_sorted_and_count_while_their_users_are_idle():
    arrivals = returning(arrival_s=[480, 0, 31], user=[2, 0, 1], data_bits=[3, 1, 2], utility=7)
    workload = load_scenario("stadium", arrivals=arrivals, active_share=0).sample_workload(3)
    episode = load_scenario("festival", episode_length=17).sample_episode(3)
    assert workload.arrival_s.tolist() == [0, 31, 480] and workload.data_bits.tolist() == [1, 2, 3]
    assert (workload.gain == episode.gain[[0, 1, 16], [0, 1, 2]]).all() and (workload.utility == 7).all()
    assert workload.deadline_s.tolist() == [[120, 45, 20][index] for index in workload.task_class]


def test_what_a_function_leaves_out_is_drawn_from_the_scenario():
    arrivals = returning(arrival_s=np.zeros(20_000))
    scenario = load_scenario("sensors", arrivals=arrivals, n_users=3, task_rate_hz=[1, 0, 3])
    workload = scenario.sample_workload(0)
    assert np.bincount(workload.user) / 20_000 == pytest.approx([0.25, 0, 0.75], abs=0.01)
    assert np.bincount(workload.task_class) / 20_000 == pytest.approx([0.6, 0.3, 0.1], abs=0.01)
    assert np.quantile(workload.data_bits, [0, 0.25, 1]) == pytest.approx([4e6, 7e6, 16e6], rel=0.02)
    assert scales_of(scenario) == scales_of(load_scenario("sensors"))
    assert 20_000 < room_for_tasks(scenario) < 22_000


def test_the_envs_play_the_sampled_workloads_whatever_their_sizes():
    scenario = load_scenario("sensors", arrivals=erratic, episode_length=2)
    envs, sizes = dpe_gym.DPETasksVectorEnv(4, scenario), []
    envs.reset(seed=0)
    totals = np.zeros(4)
    while len(sizes) < 3 or max(sizes) < 300:
        workloads = [envs.engine.workload(row) for row in range(4)]
        _, rewards, terminated, _, _ = envs.step(np.zeros(4, int))
        totals += rewards
        for row in np.flatnonzero(terminated):
            sizes.append(workloads[row].n_tasks)
            expected = dpe_gym.evaluate_workload(workloads[row], np.zeros(sizes[-1], int))
            assert totals[row] == pytest.approx(expected.reward.sum())
            totals[row] = 0
    assert min(sizes) == 0 and room_for_tasks(scenario) < 300
    env = dpe_gym.DPETasksEnv(scenario)
    for seed in range(6):
        env.reset(seed=seed)
        assert env.engine.workload(0) == scenario.sample_workload(seed)


@pytest.mark.parametrize("objective", ["dpe", "cost"])
@pytest.mark.parametrize("bits", [1e3, 1e9])
def test_observations_take_the_scales_of_the_tasks(bits, objective):
    def arrivals(rng, scenario, duration_s):
        return {"arrival_s": np.zeros(500), "data_bits": bits * rng.uniform(1, 9, 500), "deadline_s": 5_000}

    classes = [SMALL | {"data_bits": bits, "cycles_per_bit": 10}, LARGE]
    for fields in ({"arrivals": arrivals}, {"task_classes": classes}):
        scenario = load_scenario("sensors", objective=objective, **fields)
        workload = scenario.sample_workload(TEST_SEED)
        assert not saturated_shares(workload, scenario)
        assert workload.data_bits.mean() * scales_of(scenario).per_bit == pytest.approx(1, rel=0.15)


def test_only_a_functions_name_is_stored():
    scenario = load_scenario("sensors", arrivals=returning(arrival_s=[1], user=0))
    assert pickle.loads(pickle.dumps(scenario)).sample_workload(0) == scenario.sample_workload(0)
    with pytest.raises(ValueError, match="register_arrivals first"):
        load_scenario(scenario.to_dict())
    dpe_gym.register_arrivals("erratic", erratic)
    document = load_scenario("commute", arrivals=erratic).to_dict()
    assert document["arrivals"] == "erratic" and load_scenario(document).arrivals == erratic
    del ARRIVALS.registered["erratic"]
    assert load_scenario("sensors", arrivals="poisson") == load_scenario("sensors")


def test_a_function_with_randomness_of_its_own_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="must draw only from its rng"):
        portable_digest(load_scenario("sensors", arrivals=lambda *_: {"arrival_s": rng.random(9)}))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"arrivals": lambda rng: 0}, r"a function of \(rng, scenario, duration_s\)"),
        ({"arrivals": lambda *_: 1 / 0}, "the arrivals .* raised ZeroDivisionError"),
        ({"arrivals": lambda *_: [1.0]}, "its result is a list"),
        ({"arrivals": returning(user=[0])}, "must have arrival_s"),
        (
            {"arrivals": returning(arrival_s=[1, 481])},
            r"arrival_s\[1\] is 481; it must be from 0 to duration_s",
        ),
        ({"arrivals": returning(arrival_s=[1], user=[30])}, "an index from 0 to 29"),
        ({"arrivals": returning(arrival_s=[1], user=[0.5])}, "whole number"),
        ({"arrivals": returning(arrival_s=[1], utility=[1, 2])}, r"utility has shape \(2,\)"),
        ({"arrivals": returning(arrival_s=[1], data_bits=-1)}, r"data_bits\[0\] is -1"),
        ({"arrivals": returning(arrival_s=[1], deadline=1)}, "did you mean 'deadline_s'"),
        ({"arrivals": returning(arrival_s=np.zeros(1_000_001))}, "the limit is 1,000,000"),
        ({"arrivals": "bursts", "burst_s": 1e-9}, "burst_s is 1e-09"),
        (
            {"task_classes": [SMALL, LARGE], "user_cycles_per_bit": 9},
            r"task_classes\[0\] has no cycles_per_bit",
        ),
        ({"task_classes": [SMALL, LARGE | {"data_bits": [2, 1]}]}, r"\[lowest, highest\]"),
    ],
)
def test_bad_tasks_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        load_scenario("sensors", **fields).sample_workload(0)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"burst_s": 5}, "burst_s has no effect, as the arrivals are poisson"),
        ({"drop_penalty": 3}, "drop_penalty has no effect, as the objective is dpe"),
        ({"cloud_latency_s": 1}, "cloud_latency_s has no effect, as there is no cloud"),
        (
            {"task_classes": [LARGE | {"share": 1}], "max_data_bits": 9e6},
            "every task class has its own data_bits",
        ),
    ],
)
def test_a_field_without_effect_is_warned_of(fields, message):
    with pytest.warns(UserWarning, match=message):
        load_scenario("sensors", **fields)
