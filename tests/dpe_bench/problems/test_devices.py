"""Each device has its own memory under per_user, and under a status interval."""

import functools
import threading

import numpy as np
import pytest
from sb3_contrib import RecurrentPPO

import dpe_gym
import solvers
from agents import DPEVecEnv
from dpe_bench import benchmark, per_user, suite
from dpe_gym import evaluate_workload, load_scenario

LIVE = load_scenario("sensors", name="small", n_users=4, n_servers=2, episode_length=2, task_rate_hz=0.2)
STALE = load_scenario(LIVE, status_interval_s=20)
N_ACTIONS = 8


def run(methods, scenario, **options):
    return benchmark(methods, scenario, instances=2, daur=False, progress=False, **options)


def earned(method, scenario, **options):
    results = run({"mine": method}, scenario, **options)
    assert [row["status"] for row in results.rows] == ["ok", "ok"]
    return [row["dpe"] for row in results.rows]


def by_count(scenario, of_own_tasks):
    """What a policy earns whose action is the number of tasks that it remembers."""
    totals = []
    for workload in suite(scenario, 2):
        users = workload.user
        counts = [np.sum(users[:task] == user) if of_own_tasks else task for task, user in enumerate(users)]
        totals.append(evaluate_workload(workload, np.array(counts) % N_ACTIONS).dpe)
    return totals


class Counter:
    def __init__(self):
        self.seen = []

    def reset(self):
        self.seen.clear()

    def count(self, shown):
        self.seen.append(shown)
        return (len(self.seen) - 1) % N_ACTIONS


class Dispatching(Counter):
    dispatch = Counter.count


class Predicting(Counter):
    predict = Counter.count


class Callable(Counter):
    __call__ = Counter.count


def recurrent(observation, state=None):
    state = state or Counter()
    return state.count(observation), state


@pytest.mark.parametrize("make", [Dispatching, Predicting, Callable, lambda: recurrent])
def test_a_device_remembers_only_its_own_tasks(make):
    alone, together = by_count(LIVE, of_own_tasks=True), by_count(LIVE, of_own_tasks=False)
    assert alone != together and earned(make(), LIVE) == together
    assert earned(make(), STALE) == alone
    for scenario in (LIVE, STALE):
        assert earned(per_user(make()), scenario) == alone
        assert earned(per_user([make() for _ in range(4)]), scenario) == alone


def test_the_object_behind_a_method_or_a_partial_is_copied_too():
    for method in (Counter().count, functools.partial(Counter.count, Counter())):
        assert earned(method, STALE) == by_count(STALE, of_own_tasks=True)


@pytest.mark.parametrize("scenario", [LIVE, STALE])
def test_policies_by_agent_name_earn_what_they_do_in_the_aec_env(scenario):
    def act(skipped, observation):
        assert env.observation_space("user_0").contains(observation)
        rewards = observation["observation"][1:72:9] * observation["action_mask"]
        return np.argsort(-rewards, kind="stable")[skipped]

    env, total = dpe_gym.aec_env(scenario, reward="own"), 0
    policies = {agent: functools.partial(act, user) for user, agent in enumerate(env.possible_agents)}
    env.reset(options={"workload": suite(scenario)[0]})
    for agent in env.agent_iter():
        observation, reward, ended, *_ = env.last()
        total += reward
        env.step(None if ended else policies[agent](observation))
    assert earned(per_user(policies), scenario)[0] == pytest.approx(total)


def test_a_recurrent_model_and_its_zip_keep_a_state_for_each_device(tmp_path):
    model = RecurrentPPO("MlpLstmPolicy", DPEVecEnv(1, STALE), policy_kwargs={"lstm_hidden_size": 8}, seed=0)
    model.save(tmp_path / "model.zip")
    model.lock = threading.Lock()  # so that a deep copy would fail

    def in_the_env(memory_of):
        env, states, total = dpe_gym.aec_env(STALE, reward="own"), {}, 0
        env.reset(options={"workload": suite(STALE)[0]})
        for agent in env.agent_iter():
            (seen, reward, ended, *_), key = env.last(), memory_of(agent)
            action, states[key] = model.predict(seen["observation"], states.get(key), deterministic=True)
            total += reward
            env.step(None if ended else int(action))
        return total

    alone = in_the_env(lambda agent: agent)
    assert alone != pytest.approx(in_the_env(lambda agent: "shared"))
    for method in (model, per_user(model), str(tmp_path / "model.zip")):
        assert earned(method, STALE, trust_pickle=True)[0] == pytest.approx(alone)


def test_a_policy_that_cannot_be_copied_needs_for_device():
    policy = Dispatching()
    policy.lock = threading.Lock()
    assert "for_device(user)" in run({"mine": policy}, STALE).summary["methods"]["mine"]["error"]
    policy.for_device = lambda user: Dispatching()
    assert earned(policy, STALE) == by_count(STALE, of_own_tasks=True)


def test_the_devices_time_counts_and_per_user_is_marked():
    results = run({"greedy": "greedy", "mine": per_user(solvers.policy("greedy", STALE))}, STALE)
    assert all(row["seconds"] > 0 for row in results.rows) and "mine (per user)" in results.markdown()
    assert results.rows[0]["dpe"] == results.rows[1]["dpe"]


def test_a_name_in_per_user_is_refused():
    with pytest.raises(ValueError, match="per_user got the text 'greedy'"):
        run({"mine": per_user("greedy")}, LIVE)
