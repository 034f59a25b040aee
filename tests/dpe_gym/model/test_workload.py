"""Workloads, their queues and what a policy is shown."""

import dataclasses
import gc
import json
import pickle
import types

import numpy as np
import pytest

from dpe_gym import Workload, evaluate_workload, load_scenario, rollout
from tests.helpers import DATA

REFERENCES = json.loads((DATA / "reference_workloads.json").read_text())
FIRST = REFERENCES[0]["workload"]
BUSY = load_scenario("sensors", n_users=6, n_servers=2, server_units=5, episode_length=4, task_rate_hz=0.2)
NO_TASKS = dict.fromkeys(("arrival_s", "user", "data_bits", "utility", "deadline_s", "gain"), ())


class Recorder:
    """Plays the given actions, and keeps the decisions."""

    def __init__(self, actions):
        self.actions = actions

    def reset(self):
        self.seen = []

    def dispatch(self, decision):
        self.seen.append(decision)
        return self.actions[len(self.seen) - 1]


def played(workload):
    policy = Recorder(np.random.default_rng(0).integers(workload.n_actions, size=workload.n_tasks))
    return rollout(policy, workload), policy.seen


@pytest.mark.parametrize("case", REFERENCES)
@pytest.mark.parametrize("plan", ["sample", "best"])
def test_the_reference_workloads(case, plan):
    workload, expected = Workload.from_dict(case["workload"]), case[plan]
    result = evaluate_workload(workload, expected["actions"])
    for name in ("reward", "delay_s", "energy_j"):
        assert getattr(result, name) == pytest.approx(expected[name], rel=1e-10)
    assert result.dpe == pytest.approx(sum(expected["reward"]))
    assert result.dropped.tolist() == [delay_s == 0 for delay_s in expected["delay_s"]]


def test_a_device_waits_as_pollaczek_and_khinchine_say():
    rate_hz, classes = 0.02, [("all", 1, 1, 1e9)]
    scenario = load_scenario("sensors", n_users=1, task_rate_hz=rate_hz, task_classes=classes, slot_s=3e5)
    workload = scenario.sample_workload(0)
    result = evaluate_workload(workload, np.zeros(workload.n_tasks, int))
    low, high = np.array([4e6, 16e6]) * 279.62 / 1e8
    mean, mean_square = (low + high) / 2, (low**2 + low * high + high**2) / 3
    expected = rate_hz * mean_square / (2 * (1 - rate_hz * mean))
    assert np.mean(result.start_s - workload.arrival_s) == pytest.approx(expected, rel=0.03)


def test_decisions_agree_with_a_plain_simulation_of_the_units():
    workload = BUSY.sample_workload(1)
    result, decisions = played(workload)
    units = {("server", 0): np.zeros(5), ("server", 1): np.zeros(5)}
    units |= {("device", user): np.zeros(1) for user in range(6)}
    for task, (decision, action) in enumerate(zip(decisions, result.actions, strict=True)):
        now_s, server = decision.arrival_s, decision.server[action]
        assert decision.server_free_s.tolist() == [sorted(units["server", index]) for index in (0, 1)]
        assert decision.device_free_s == units["device", decision.user][0]
        assert decision.reward[action] == pytest.approx(result.reward[task])
        assert decision.in_time[action] != result.dropped[task]
        if result.dropped[task]:
            continue
        own = units["device", decision.user] if action == 0 else units["server", server]
        taken, ready_s = np.argsort(own)[: decision.units[action]], np.maximum(own, now_s)
        start_s = ready_s[taken].max()
        assert (result.start_s[task], decision.wait_s[action]) == pytest.approx((start_s, start_s - now_s))
        assert decision.idle_unit_s[action] == pytest.approx((start_s - ready_s[taken]).sum(), abs=1e-9)
        assert decision.backlog_s[action] == pytest.approx(ready_s.mean() - now_s, abs=1e-9)
        assert decision.delay_s[action] == pytest.approx(result.delay_s[task])
        assert decision.energy_j[action] == result.energy_j[task]
        own[taken] = start_s + decision.hold_s[action]
    assert max(one.idle_unit_s.max() for one in decisions) > 10 and 0.2 < result.dropped.mean() < 0.8


def test_demand_is_the_offered_load():
    """One user sends a task every 2 s, and only server 1 has a link."""
    tasks = {"arrival_s": np.arange(300) * 2.0, "user": [0] * 300, "gain": [[0, 1e-10]] * 300}
    workload = Workload(n_users=1, duration_s=600, data_bits=1e7, utility=1, deadline_s=100, **tasks)
    last = played(workload)[1][-1]
    on_server = (last.units * last.hold_s)[4:7].min() / 16
    assert last.demand[[0, 1, 4]] == pytest.approx([last.hold_s[0] / 2, 0, on_server / 2], rel=0.02)
    assert not last.in_time[1:4].any() and np.isinf(last.delay_s[1:4]).all()


def test_a_decision_holds_nothing_of_later_tasks():
    workload = BUSY.sample_workload(2)
    per_task = (*NO_TASKS, "task_class", "user_position_m")
    shorter = dataclasses.replace(workload, **{name: getattr(workload, name)[:20] for name in per_task})
    decision = played(workload)[1][19]
    assert pickle.dumps(decision) == pickle.dumps(played(shorter)[1][19])
    reachable = [decision]
    for held in reachable:
        assert not isinstance(held, Workload)
        if isinstance(held, np.ndarray):
            assert held.base is None and workload.n_tasks not in held.shape
        reachable += [one for one in gc.get_referents(held) if not isinstance(one, type)]


def test_a_policy_cannot_change_the_queues():
    def scribble(decision):
        waits.append(decision.wait_s[0])
        decision.free_s[:] = decision.outlook[:] = decision.gain[:] = 0
        return 0

    workload, waits = BUSY.sample_workload(0), []
    result = rollout(types.SimpleNamespace(dispatch=scribble), workload)
    served = ~result.dropped
    assert np.array(waits)[served] == pytest.approx((result.start_s - workload.arrival_s)[served]) and any(
        waits
    )


@pytest.mark.parametrize("action", [-1, 8, 1.0, True, None, np.array([1, 2])], ids=repr)
def test_a_bad_action_is_named(action):
    with pytest.raises(ValueError, match=r"the action is .*from 0 to 7"):
        rollout(Recorder([action]), BUSY.sample_workload(0))


def test_a_workload_with_no_task_earns_0():
    for workload in (
        Workload.from_dict(FIRST | NO_TASKS | {"n_servers": 1}),
        load_scenario("sensors", task_rate_hz=0).sample_workload(0),
    ):
        assert evaluate_workload(workload, []).dpe == rollout(Recorder([]), workload).dpe == 0
        assert Workload.from_dict(json.loads(json.dumps(workload.to_dict()))) == workload


def test_classes_are_given_or_derived():
    drawn = BUSY.sample_workload(0)
    assert drawn == Workload.from_dict(json.loads(json.dumps(drawn.to_dict())))
    index, names = drawn.classes()
    assert (
        names == ("background", "standard", "urgent") and (drawn.utility == np.take([1, 3, 10], index)).all()
    )
    unnamed = dataclasses.replace(drawn, task_class=None, class_names=None)
    assert (unnamed.classes()[0] == index).all() and unnamed.classes()[1][2] == "utility 10 in 20 s"
    assert len(dataclasses.replace(unnamed, utility=drawn.data_bits).classes()[1]) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arrival_s": [0, 2, 1, 3, 4, 5]}, r"arrival_s\[2\] is 1, after 2; .* sorted"),
        ({"duration_s": 10}, r"arrival_s\[4\] .* from 0 to duration_s"),
        ({"arrival_s": np.zeros(1_000_001)}, "the limit is 1,000,000"),
        ({"unit_sizes": [1, 4]}, r"unit_sizes is \[1, 4\]; .* server_units \(3\)"),
        ({"unit_sizes": [1, 1]}, "none twice"),
        ({"unit_sizes": 2}, "must be a list"),
        ({"user": [0, 1, 2, 0, 0, 0]}, r"user\[2\] is 2"),
        ({"utility": [1, 2]}, "utility has shape"),
        ({"data_bits": 0}, "data_bits is 0"),
        ({"task_class": [0] * 6}, "both or neither"),
        (NO_TASKS, "with no task, give n_servers"),
    ],
)
def test_a_bad_workload_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Workload.from_dict(FIRST | changes)


@pytest.mark.parametrize("actions", [[0] * 5, [0] * 5 + [4], [0.5] * 6])
def test_a_bad_plan_is_refused(actions):
    with pytest.raises(ValueError, match="actions"):
        evaluate_workload(Workload.from_dict(FIRST), actions)
