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
from solvers.tasks.rules.prices import general_prices
from tests.helpers import odd_workload, with_another_end

SMALL = load_scenario("sensors", n_users=6, n_servers=2, server_cpu_hz=4e9, episode_length=3)
WORKLOAD = SMALL.sample_workload(0)
RULES = [name for name, row in TABLE.items() if "tasks" in row]
DECENTRALISED = [name for name in RULES if not TABLE[name]["tasks"].centralised]
COEFFICIENTS = general_prices(SMALL).coefficients
OPTIONS = {
    "none": {},
    "cost": {"objective": "cost"},
    "cloud and radio": {"cloud_bps": 3e5, "serial_uploads": True},
    "all but an interval": {"objective": "cost", "cloud_bps": 3e5, "serial_uploads": True},
    "interval": {"status_interval_s": 20},
    "all": {"objective": "cost", "cloud_bps": 3e5, "serial_uploads": True, "status_interval_s": 20},
}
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
        options = OPTIONS["all" if method in DECENTRALISED and seed % 2 else "all but an interval"]
        assert np.isfinite(played(method, dataclasses.replace(odd_workload(seed), **options)).dpe)


@pytest.mark.parametrize(
    ("method", "merit"),
    [
        ("greedy", lambda result, task: result.reward[task]),
        ("power_of_two", lambda result, task: result.reward[task]),  # of two servers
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


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_the_compiled_play_is_the_policys(options, fit, monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_WORKLOADS", 2)
    scenario = load_scenario(SMALL, name="roughly fitted", task_rate_hz=0.15, **options)
    workload = scenario.sample_workload(5)
    result = rollout(solvers.policy("bid_price", scenario, fit=fit), workload)
    coefficients, typical = fitting.fitted_prices(scenario) if fit else general_prices(scenario)
    total, trajectory = simulation.simulate(simulation.prepare(workload, None, typical), coefficients, True)
    assert (trajectory.actions == result.actions).all() and total == pytest.approx(result.dpe)


@pytest.mark.parametrize("method", DECENTRALISED)
def test_no_other_devices_task_since_the_broadcast_changes_an_action(method):
    workload = dataclasses.replace(WORKLOAD, **OPTIONS["all"] | {"status_interval_s": 45})
    first, since = played(method, workload), workload.arrival_s >= 45
    for user in range(workload.n_users):
        others, own = since & (workload.user != user), workload.user == user
        changed = dataclasses.replace(
            workload,
            data_bits=np.where(others, workload.data_bits / 3, workload.data_bits),
            utility=workload.utility + 9 * others,
            gain=np.where(others[:, None], workload.gain[::-1], workload.gain),
        )
        again = played(method, changed)
        assert (again.actions[own] == first.actions[own]).all() and again.dpe != first.dpe


def test_one_bid_price_for_all_devices_plays_as_their_copies_do():
    class Shared:
        dispatch = solvers.policy("bid_price", SMALL, fit=False).dispatch

        def for_device(self, user):
            return self

    workload = dataclasses.replace(WORKLOAD, **OPTIONS["all"])
    assert (rollout(Shared(), workload).actions == played("bid_price", workload).actions).all()


def test_power_of_two_spreads_identical_tasks_of_different_devices_as_two_samples_do():
    tasks = {"arrival_s": np.zeros(600), "user": range(600), "data_bits": 4e6, "utility": 1, "deadline_s": 99}
    gain = np.tile([8e-11, 4e-11, 2e-11, 1e-11], (600, 1))
    workload = Workload(n_users=600, duration_s=1, user_cpu_hz=1e6, status_interval_s=5, gain=gain, **tasks)
    servers = workload.action_server[played("power_of_two", workload).actions]
    # Of the six pairs, the best server is in three, and the worst never wins.
    assert np.bincount(servers, minlength=4) / 600 == pytest.approx([3 / 6, 2 / 6, 1 / 6, 0], abs=0.06)


@pytest.mark.parametrize("method", ["bid_price", "lookahead"])
@pytest.mark.parametrize("options", ["cost", "cloud and radio", "all but an interval"])
def test_prices_beat_greedy_under_the_options(method, options):
    scenario = load_scenario("sensors", n_users=15, n_servers=2, task_rate_hz=0.2, episode_length=6)
    workload = load_scenario(scenario, **OPTIONS[options]).sample_workload(VALIDATION_SEED)
    assert played(method, workload).dpe > played("greedy", workload).dpe


@pytest.mark.parametrize("method", [name for name in RULES if name != "random"])
def test_a_cloud_that_beats_every_queue_gets_the_tasks(method):
    workload = dataclasses.replace(WORKLOAD, cloud_bps=1e10, cloud_cpu_hz=1e13, cycles_per_bit=5e4)
    assert played(method, workload).in_cloud.all()


def test_a_fit_for_other_options_is_not_played_in_silence(monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_WORKLOADS", 2)
    policy = solvers.policy("bid_price", load_scenario(SMALL, name="roughly fitted"))
    workload = dataclasses.replace(WORKLOAD, objective="cost")
    with pytest.warns(UserWarning, match="general bid prices"):
        assert (rollout(policy, workload).actions == played("bid_price", workload).actions).all()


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
    too_dear = COEFFICIENTS * [8, 8, 1, 1, 1, 1, 1, 1]  # the base and the slope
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
        0, server, 0.0, np.ones(3, bool), np.zeros(1), future, 2, 10.0, 10.0, *pricing, costs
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
        (lambda: solvers.policy("daur", "factory"), "status_interval_s is 0.5, but daur is centralised"),
        (lambda: played("lookahead", dataclasses.replace(WORKLOAD, status_interval_s=5)), "is centralised"),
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
