import dataclasses

import numpy as np
import pytest

import solvers
from dpe_gym import Workload, evaluate_workload, load_scenario, rollout
from dpe_gym.scenarios.draws import VALIDATION_SEED
from solvers.daur import algorithm
from solvers.solution import Outcome, Status
from solvers.table import TABLE
from solvers.tasks.rules import displacement, fitting, simulation
from solvers.tasks.rules.prices import COEFFICIENTS
from tests.helpers import odd_workload, with_another_end

SMALL = load_scenario("sensors", n_users=6, n_servers=2, server_cpu_hz=4e9, episode_length=3)
WORKLOAD = SMALL.sample_workload(0)
RULES = [name for name, row in TABLE.items() if "tasks" in row]
QUICK = {"bid_price": {"fit": False}, "lookahead": {"fit": False, "futures": 16}, "daur": {"max_rounds": 1}}


def played(method, workload=WORKLOAD, **options):
    return rollout(solvers.policy(method, SMALL, **QUICK.get(method, {}) | options), workload)


@pytest.mark.parametrize("method", RULES)
def test_no_action_changes_with_the_future_or_with_an_earlier_play(method):
    policy, kept = solvers.policy(method, SMALL, **QUICK.get(method, {})), WORKLOAD.n_tasks * 2 // 3
    first, second = (rollout(policy, one) for one in (WORKLOAD, with_another_end(WORKLOAD, kept)))
    assert (first.actions[:kept] == second.actions[:kept]).all() and first.dpe != second.dpe
    assert not first.dropped[first.actions < WORKLOAD.n_actions - 1].any()
    assert not policy.status.failed


@pytest.mark.parametrize("method", [name for name in RULES if name != "daur"])
def test_it_plays_odd_workloads_that_are_not_of_its_scenario(method):
    for seed in range(25):
        assert np.isfinite(played(method, odd_workload(seed)).dpe)


@pytest.mark.parametrize(
    ("method", "merit"),
    [
        ("greedy", lambda result, task: result.reward[task]),
        ("least_delay", lambda result, task: 1 / (result.delay_s[task] or np.inf)),
        ("local", lambda result, task: result.actions[task] == 0 and not result.dropped[task]),
    ],
)
def test_a_simple_rule_takes_the_best_of_what_the_evaluator_says(method, merit):
    actions = played(method).actions
    for task in range(0, WORKLOAD.n_tasks, 3):
        plans = np.tile(actions, (WORKLOAD.n_actions, 1))
        plans[:, task] = range(WORKLOAD.n_actions)
        merits = [merit(evaluate_workload(WORKLOAD, plan), task) for plan in plans]
        assert merits[actions[task]] == max(merits)


def test_random_follows_its_seed_and_not_the_last_bits_of_floats():
    actions = played("random").actions
    nudged = dataclasses.replace(WORKLOAD, gain=WORKLOAD.gain * (1 + 4e-16))
    assert (played("random", nudged).actions == actions).all() and len(set(actions)) > 5
    assert (played("random", seed=1).actions != actions).any()


def test_daur_is_asked_once_a_slot_and_followed_and_its_failure_is_told(monkeypatch):
    asked = []

    def to_server_one(instance, scenario):
        asked.append(instance)
        status = Status.failure("no solution", 1) if len(asked) == 1 else Status("ok")
        return Outcome(solvers.share_exactly(instance, np.ones(instance.n_users, int)), status)

    monkeypatch.setattr(algorithm, "daur", to_server_one)
    policy = solvers.policy("daur", SMALL)
    with pytest.warns(UserWarning, match="daur failed in round 1"):
        servers = WORKLOAD.action_server[rollout(policy, WORKLOAD).actions]
    last_slot = np.searchsorted(WORKLOAD.arrival_s, 60)
    assert len(asked) == 2 and policy.status.failed and set(servers[last_slot:]) == {-1, 1}
    latest = dict(zip(WORKLOAD.user[: last_slot + 1], WORKLOAD.data_bits, strict=False))
    assert asked[1].data_bits.tolist() == [latest.get(user, 0) for user in range(6)]
    policy.reset()
    assert policy.status == "ok"


def test_the_compiled_play_is_the_policys():
    result, case = played("bid_price"), simulation.prepare(WORKLOAD)
    total, trajectory = simulation.simulate(case, COEFFICIENTS, record=True)
    assert (trajectory.actions == result.actions).all() and total == pytest.approx(result.dpe)


@pytest.mark.parametrize("method", ["bid_price", "lookahead"])
def test_prices_follow_the_scale_of_the_rewards(method):
    dearer = dataclasses.replace(WORKLOAD, utility=1024 * WORKLOAD.utility)
    assert (played(method, dearer).actions == played(method).actions).all()


@pytest.mark.parametrize("method", ["bid_price", "lookahead"])
@pytest.mark.parametrize(("rate_hz", "slots", "lead"), [(0.002, 100, 0.99), (0.075, 8, 1.12), (0.75, 3, 1.8)])
def test_prices_beat_greedy_at_loads_that_they_were_not_told(method, rate_hz, slots, lead):
    scenario = load_scenario("sensors", task_rate_hz=rate_hz, episode_length=slots, n_users=15, n_servers=2)
    workload = scenario.sample_workload(VALIDATION_SEED)
    assert played(method, workload).dpe > lead * played("greedy", workload).dpe


def test_the_fit_recovers_from_bad_coefficients():
    cases = [simulation.prepare(SMALL.sample_workload(seed)) for seed in range(48)]
    too_dear = COEFFICIENTS * [8, 8, 1, 1, 1, 1]  # the base and the slope
    fitted = fitting.fit(cases[:16], too_dear, rounds=30)
    bad, good, general = (
        sum(simulation.simulate(case, one)[0] for case in cases[16:])
        for one in (too_dear, fitted, COEFFICIENTS)
    )
    assert bad < 0.95 * general and good > 0.98 * general


@pytest.mark.parametrize(("server", "action"), [(-1, 0), (0, 1)])
def test_displacement_is_what_the_evaluator_takes_from_later_tasks(server, action):
    tasks = {"arrival_s": [0, 5, 9], "user": [0, 0, 0], "data_bits": 4e6, "utility": 1, "deadline_s": 500}
    workload = Workload(
        n_users=1,
        server_units=1,
        unit_sizes=[1],
        duration_s=10,
        server_cpu_hz=1e9,
        user_cpu_hz=1e8,
        gain=[[1e-11]] * 3,
        **tasks,
    )
    case, costs = simulation.prepare(workload), np.zeros(3)
    future = displacement.FutureTasks(np.array([1, 2]), np.array([5.0, 9.0]), np.zeros(2), np.zeros(1))
    # Before the first task, every price is 0.
    pricing = case.tables, COEFFICIENTS, case.estimates[0]
    displacement.add_displacement(
        0, server, np.ones(3, bool), np.zeros(1), future, 2, 10.0, 10.0, *pricing, costs
    )
    alone, behind = (
        evaluate_workload(workload, [first, action, action]).reward[1:].sum() for first in (2, action)
    )
    assert costs[action] == pytest.approx(alone - behind) and costs[action] > 0


def test_a_name_means_the_method_of_the_scenarios_problem():
    assert solvers.policy("bid_price", fit=False).scenario.name == "sensors"
    assert hasattr(solvers.policy("greedy"), "allocate") and "bid_price" not in solvers.METHODS


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solvers.policy("bid_price", "commute"), "bid_price needs a tasks scenario"),
        (lambda: solvers.policy("optimal", SMALL), "has tasks"),
        (lambda: solvers.policy("lookahead", SMALL, horizon=3), "allowed: fit, futures, seed"),
        (lambda: solvers.policy("lookahead", SMALL, futures=0), "futures is 0"),
        (lambda: solvers.policy("bid_price", SMALL, fit="no"), "fit is 'no'"),
        (lambda: solvers.policy("daur", SMALL, penalty=-1), "penalty is -1"),
        (lambda: solvers.policy("local").dispatch(np.zeros(3)), "decision is a ndarray"),
        (lambda: solvers.solve(load_scenario().sample(0), "local"), "rule for tasks"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_second_workload_without_a_reset_is_refused():
    class NeverReset:
        dispatch = solvers.policy("bid_price", SMALL, fit=False).dispatch

    rollout(NeverReset(), WORKLOAD)
    with pytest.raises(ValueError, match=r"call reset\(\)"):
        rollout(NeverReset(), WORKLOAD)
