"""The cost objective, tasks' own cycles, the cloud, serial uploads and old status."""

import dataclasses
import json
import pickle
import threading
import types

import numpy as np
import pytest

from dpe_gym import DPETasksEnv, DPETasksVectorEnv, Workload, evaluate_workload, load_scenario, rollout
from dpe_gym.envs.tasks.observation import observe
from tests.helpers import DATA

REFERENCES = json.loads((DATA / "reference_options.json").read_text())
BUSY = load_scenario("sensors", n_users=5, n_servers=2, server_units=4, episode_length=4, task_rate_hz=0.1)
STALE = load_scenario(BUSY, status_interval_s=25)
EVERYTHING = load_scenario(STALE, objective="cost", cloud_bps="0.3 Mbps", serial_uploads=True)


def decisions_under(workload, actions):
    """A closure is not copied for each device, so this one sees every decision."""
    seen = []

    def dispatch(decision):
        seen.append(decision)
        return actions[len(seen) - 1]

    rollout(types.SimpleNamespace(dispatch=dispatch), workload)
    return seen


def random_actions(workload, seed=0):
    return np.random.default_rng(seed).integers(workload.n_actions, size=workload.n_tasks)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", REFERENCES)
@pytest.mark.parametrize("plan", ["sample", "best"])
def test_the_evaluator_and_both_envs_give_the_reference_values(case, plan):
    workload, expected = Workload.from_dict(case["workload"]), case[plan]
    assert Workload.from_dict(json.loads(json.dumps(workload.to_dict()))) == workload
    result = evaluate_workload(workload, expected["actions"])
    layout = {
        name: getattr(workload, name) for name in ("n_users", "n_servers", "server_units", "unit_sizes")
    }
    single, batch = DPETasksEnv(**layout), DPETasksVectorEnv(2, threads=2, **layout)
    single.reset(seed=0, options={"workload": workload})
    batch.reset(seed=0, options={"workload": [None, workload]})
    for task, action in enumerate(expected["actions"]):
        right = pytest.approx([expected[name][task] for name in ("reward", "delay_s", "energy_j")], rel=1e-10)
        assert [result.reward[task], result.delay_s[task], result.energy_j[task]] == right
        _, reward, _, _, info = single.step(action)
        assert [reward, info["delay_s"], info["energy_j"]] == right
        _, rewards, _, _, info = batch.step([0, action])
        assert [rewards[1], info["delay_s"][1], info["energy_j"][1]] == right


def test_reward_and_cost_sum_to_the_cost_of_a_drop_and_each_task_ends_in_one_place():
    workload = EVERYTHING.sample_workload(0)
    result = evaluate_workload(workload, random_actions(workload))
    assert result.reward + result.cost == pytest.approx(workload.utility * 2 * 0.5 * workload.deadline_s)
    places = np.array([result.on_device, result.on_server, result.in_cloud, result.dropped])
    assert (places.sum(axis=0) == 1).all() and places.any(axis=1).all()
    assert (result.actions[result.in_cloud] == workload.n_actions - 1).all()


def test_the_cloud_takes_no_task_that_would_earn_less_than_a_drop():
    tasks = {
        "arrival_s": [0],
        "user": [0],
        "gain": [[1e-11]],
        "data_bits": 1e6,
        "utility": 1,
        "deadline_s": 9,
    }
    fields = {"n_users": 1, "duration_s": 1, "objective": "cost", "cloud_bps": 1e6, **tasks}
    assert evaluate_workload(Workload(**fields), [4]).delay_s == pytest.approx([1 + 0.1 + 279.62e6 / 1e10])
    dear = Workload(**fields, drop_penalty=0.1)
    assert evaluate_workload(dear, [4]).dropped.all() and evaluate_workload(dear, [1]).dpe < 0


def test_the_defaults_are_not_stored():
    stated = load_scenario(BUSY, objective="dpe", drop_penalty=2, serial_uploads=False, status_interval_s=0)
    assert stated == BUSY and stated.to_dict() == BUSY.to_dict()
    assert not {"objective", "cycles_per_bit", "cloud_cpu_hz"} & stated.sample_workload(0).to_dict().keys()


def test_serial_uploads_of_a_device_do_not_overlap_and_are_foreseen():
    workload = load_scenario(BUSY, serial_uploads=True, bandwidth_hz=1e6).sample_workload(0)
    actions = random_actions(workload)
    result, seen = evaluate_workload(workload, actions), decisions_under(workload, actions)
    radio_free_s, waited = np.zeros(workload.n_users), 0
    for task, (decision, action) in enumerate(zip(seen, actions, strict=True)):
        assert decision.reward[action] == pytest.approx(result.reward[task])
        assert decision.radio_free_s == radio_free_s[decision.user]
        if result.on_server[task]:
            assert result.start_s[task] >= radio_free_s[decision.user]
            waited += result.start_s[task] == radio_free_s[decision.user]
            radio_free_s[decision.user] = result.start_s[task] + decision.radio_s[action]
    assert waited > 2


def test_an_old_status_is_the_true_state_at_the_last_broadcast():
    """The true state is that which a live network shows a task that arrives at that very time."""
    workload = STALE.sample_workload(0)
    actions, live = random_actions(workload), dataclasses.replace(workload, status_interval_s=0)
    assert evaluate_workload(workload, actions).dpe == evaluate_workload(live, actions).dpe
    current, too_hopeful = decisions_under(live, actions), 0
    for task, decision in enumerate(decisions_under(workload, actions)):
        status_s = decision.arrival_s // 25 * 25
        first = np.searchsorted(workload.arrival_s, status_s)
        arrival_s, gain = workload.arrival_s.copy(), workload.gain.copy()
        arrival_s[first], gain[first] = status_s, 0  # with no link, it adds nothing to the servers' demand
        then = decisions_under(dataclasses.replace(live, arrival_s=arrival_s, gain=gain), actions)[first]
        others = np.arange(workload.n_users) != decision.user
        assert decision.status_age_s == pytest.approx(decision.arrival_s - status_s)
        assert (decision.server_free_s == then.server_free_s).all()
        assert (decision.all_devices_free_s == then.all_devices_free_s)[others].all()
        assert decision.backlog_s[1:] == pytest.approx(then.backlog_s[1:])
        assert decision.demand[1:] == pytest.approx(then.demand[1:])
        assert decision.wait_s[1] == max(then.server_free_s[0, 0] - decision.arrival_s, 0)
        assert (decision.outlook[:, 0] == current[task].outlook[:, 0]).all()
        too_hopeful += (decision.in_time & ~current[task].in_time).any()
    assert too_hopeful


def shown_by_the_env(scenario, workload, actions):
    env, shown = DPETasksEnv(scenario), []
    observation, _ = env.reset(options={"workload": workload})
    for action in actions:
        assert observation in env.observation_space and (observe(env.decision, scenario) == observation).all()
        shown.append((observation.tobytes(), env.action_masks().tobytes(), pickle.dumps(env.decision)))
        observation = env.step(action)[0]
    return shown


def test_nothing_after_a_broadcast_reaches_another_device():
    scenario = load_scenario(STALE, objective="cost", cloud_bps=3e5)
    workload = scenario.sample_workload(1)
    actions = random_actions(workload)
    since_broadcast = (workload.arrival_s > 50) & (workload.arrival_s < 75)
    changed = since_broadcast & (workload.user != 0)
    other = dataclasses.replace(workload, data_bits=workload.data_bits * (1 + changed / 2))
    other_actions = np.where(changed, random_actions(workload, 1), actions)
    first, second = (
        shown_by_the_env(scenario, workload, actions),
        shown_by_the_env(scenario, other, other_actions),
    )
    own = np.flatnonzero(since_broadcast & (workload.user == 0))
    assert changed[: own[-1]].any() and all(first[task] == second[task] for task in own)
    later = np.flatnonzero(workload.arrival_s > 75)[0]
    assert first[later] != second[later]


def test_the_env_shows_what_rollout_does_with_every_option():
    workload = EVERYTHING.sample_workload(2)
    actions = random_actions(workload)
    by_rollout = [pickle.dumps(decision) for decision in decisions_under(workload, actions)]
    assert [decision for _, _, decision in shown_by_the_env(EVERYTHING, workload, actions)] == by_rollout


class Remembering:
    """Runs a task on its device only as long as it has seen no other user."""

    def reset(self):
        self.users = set()

    def dispatch(self, decision):
        self.users.add(decision.user)
        return 0 if len(self.users) == 1 else 1


def test_with_an_interval_each_device_has_its_own_memory():
    assert not rollout(Remembering(), STALE.sample_workload(0)).actions.any()
    assert rollout(Remembering(), BUSY.sample_workload(0)).actions.any()
    locked = Remembering()
    locked.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"give it a method for_device\(user\)"):
        rollout(locked, STALE.sample_workload(0))


def test_threads_do_not_share_a_tasks_gains():
    envs = [DPETasksVectorEnv(256, EVERYTHING, threads=threads) for threads in (1, 2)]
    for env in envs:
        env.reset(seed=0)
    for actions in np.random.default_rng(0).integers(8, size=(200, 256)):
        assert np.array_equal(*(env.step(actions)[0] for env in envs))


@pytest.mark.parametrize(
    ("field", "value"),
    [("objective", "delay"), ("cloud_bps", 0), ("serial_uploads", "yes"), ("status_interval_s", -1)],
)
def test_a_bad_option_is_named(field, value):
    with pytest.raises(ValueError, match=field):
        load_scenario("sensors", **{field: value})
    with pytest.raises(ValueError, match=field):
        Workload.from_dict(REFERENCES[0]["workload"] | {field: value})


@pytest.mark.filterwarnings("ignore:.*saturate")
def test_an_env_forgets_the_options_of_a_given_workload():
    env, fresh = DPETasksEnv(BUSY), DPETasksEnv(BUSY)
    env.reset(options={"workload": EVERYTHING.sample_workload(0)})
    assert (env.reset(seed=0)[0] == fresh.reset(seed=0)[0]).all()
    assert all(env.step(1)[1] == fresh.step(1)[1] for _ in range(20))
    assert pickle.dumps(env.decision) == pickle.dumps(fresh.decision)
