import dataclasses
import itertools
import json

import numpy as np
import pytest

import solvers
from dpe_gym import Workload, evaluate_workload, load_scenario
from dpe_gym.model.rewards import unqueued_rewards
from dpe_gym.model.task_tables import task_tables
from dpe_gym.scenarios.draws import VALIDATION_SEED
from solvers.tasks.bound import annealing
from tests.helpers import DATA, odd_workload

REFERENCES = [
    case
    for name in ("reference_workloads.json", "reference_options.json")
    for case in json.loads((DATA / name).read_text())
]
EVERY_OPTION = {"objective": "cost", "cloud_bps": 3e5, "serial_uploads": True}


def play_all_plans(workload):
    """The total reward and cost of every plan, with queues, radios and objectives written anew."""
    tables, units = task_tables(workload), workload.server_units
    plans = np.array(list(itertools.product(range(workload.n_actions), repeat=workload.n_tasks)))
    free_s = np.zeros((len(plans), workload.n_servers + workload.n_users, units))
    free_s[:, workload.n_servers :, 1:] = np.inf
    radio_free_s = np.zeros((len(plans), workload.n_users))
    drop_cost = workload.utility * workload.drop_penalty * workload.delay_weight * workload.deadline_s
    rewards, costs = np.zeros(plans.shape), np.tile(drop_cost, (len(plans), 1))
    for task, action in itertools.product(range(workload.n_tasks), range(workload.n_actions)):
        user, size, is_on_server = workload.user[task], tables.units[action], tables.server[action] >= 0
        queue = tables.server[action] if is_on_server else workload.n_servers + user
        rows = np.flatnonzero(plans[:, task] == action)
        start_s = np.full(len(rows), workload.arrival_s[task])
        if size:
            start_s = np.maximum(start_s, free_s[rows, queue, size - 1])
        if is_on_server and workload.serial_uploads:
            start_s = np.maximum(start_s, radio_free_s[rows, user])
        delay_s = start_s - workload.arrival_s[task] + tables.delay_s[task, action]
        in_time = delay_s <= workload.deadline_s[task]
        rows, start_s, delay_s = rows[in_time], start_s[in_time], delay_s[in_time]
        cost = workload.delay_weight * delay_s + workload.energy_weight * tables.energy_j[task, action]
        costs[rows, task] = workload.utility[task] * cost
        if workload.objective == "cost":
            rewards[rows, task] = drop_cost[task] - costs[rows, task]
        else:
            rewards[rows, task] = tables.weighted_bits[task, action] / cost
        free_s[rows, queue, :size] = (start_s + tables.hold_s[task, action])[:, None]
        free_s[rows, queue] = np.sort(free_s[rows, queue])
        if is_on_server:
            radio_free_s[rows, user] = start_s + tables.radio_s[task, action]
    return rewards.sum(axis=1), costs.sum(axis=1)


def with_random_options(workload, seed):
    rng = np.random.default_rng([seed, 1])

    def pick(*values):
        return values[rng.integers(len(values))]

    return dataclasses.replace(
        workload,
        objective=pick("dpe", "cost"),
        drop_penalty=pick(0.0, 0.3, 1.0, 2.0, 2.0, 100.0),
        cloud_bps=pick(None, 10 ** rng.uniform(5, 6.5)),
        cloud_latency_s=pick(0.0, 0.1, 5.0),
        cycles_per_bit=pick(None, 10 ** rng.uniform(1, 3.3, workload.n_tasks)),
        serial_uploads=pick(False, True, True),
        status_interval_s=pick(0.0, 5.0),
    )


def share_of_the_best_plan(workload):
    """The plan's reward over the best of all plans, once the bounds are checked against those."""
    plan, (rewards, costs) = solvers.hindsight(workload), play_all_plans(workload)
    assert plan.dpe <= rewards.max() * (1 + 1e-12) and rewards.max() <= plan.upper_bound
    if workload.objective == "cost":
        assert plan.cost_lower_bound <= costs.min() <= plan.cost * (1 + 1e-12)
    return plan.dpe / rewards.max() if rewards.max() else 1.0


def test_the_bound_holds_against_every_plan_of_odd_workloads():
    assert np.mean([share_of_the_best_plan(odd_workload(seed)) for seed in range(25)]) > 0.995


def test_the_bound_holds_against_every_plan_under_mixed_options():
    workloads = [with_random_options(odd_workload(seed), seed) for seed in range(25, 65)]
    assert np.mean([share_of_the_best_plan(workload) for workload in workloads]) > 0.995


@pytest.mark.parametrize("case", REFERENCES)
def test_the_reference_plans_are_found_and_bounded(case):
    plan, best = solvers.hindsight(Workload.from_dict(case["workload"])), sum(case["best"]["reward"])
    assert plan.dpe == pytest.approx(best, rel=2e-3) and best <= plan.upper_bound


@pytest.fixture(scope="module")
def workload():
    return load_scenario("sensors", episode_length=4).sample_workload(VALIDATION_SEED)


def test_the_plan_is_near_the_bound_and_the_same_with_a_status_interval(workload):
    plan = solvers.hindsight(workload)
    again = solvers.hindsight(dataclasses.replace(workload, status_interval_s=30))
    assert plan.dpe == evaluate_workload(workload, plan.actions).dpe
    assert plan.status == "ok" and 0 < plan.gap < 0.025
    assert (plan.cost, plan.cost_lower_bound, plan.cost_gap) == (None, None, None)
    assert (plan.actions == again.actions).all() and plan.upper_bound == again.upper_bound
    rough = solvers.hindsight(workload, gap=0.1)
    assert rough.status == "optimal" and rough.gap <= 0.1 and rough.upper_bound == plan.upper_bound


def test_the_plan_is_near_the_bound_with_a_cloud(workload):
    workload = dataclasses.replace(workload, cloud_bps=3e5)
    plan = solvers.hindsight(workload, gap=0.01)
    assert plan.status == "optimal" and evaluate_workload(workload, plan.actions).in_cloud.any()


def test_the_bound_prices_the_radios():
    workload = load_scenario("factory", episode_length=2).sample_workload(VALIDATION_SEED)
    plan = solvers.hindsight(workload)
    parallel = solvers.hindsight(dataclasses.replace(workload, serial_uploads=False), gap=0.03)
    assert plan.gap < 0.03 and plan.cost_gap < 0.07
    assert plan.cost_lower_bound > parallel.cost


def test_under_the_cost_objective_the_search_goes_on_until_the_cost_is_within_the_gap(workload):
    workload = dataclasses.replace(workload, objective="cost")
    plan = solvers.hindsight(workload, gap=0.025)
    assert plan.cost == pytest.approx(evaluate_workload(workload, plan.actions).cost.sum())
    assert plan.cost - plan.cost_lower_bound == pytest.approx(plan.upper_bound - plan.dpe)
    assert plan.status == "optimal" and plan.gap < plan.cost_gap <= 0.025


@pytest.mark.parametrize("limit", ["work_limit", "time_limit"])
def test_a_search_that_is_cut_short_says_so_and_keeps_a_true_bound(workload, limit):
    plan = solvers.hindsight(workload, **{limit: 0})
    assert plan.status == limit
    assert 0 < plan.dpe < solvers.hindsight(workload, gap=0.05).dpe < plan.upper_bound
    with pytest.raises(ValueError, match=f"{limit} is -1"):
        solvers.hindsight(workload, **{limit: -1})


def test_the_bound_is_exact_where_only_devices_and_the_cloud_can_work():
    for seed in range(20):
        workload = with_random_options(odd_workload(seed), seed) if seed % 2 else odd_workload(seed)
        unlinked = dataclasses.replace(workload, gain=0 * workload.gain)
        rewards, _ = play_all_plans(unlinked)
        assert solvers.hindsight(unlinked).upper_bound == pytest.approx(rewards.max(), rel=1e-8)


def test_a_workload_that_can_earn_nothing_has_a_bound_of_zero(workload):
    none = {name: [] for name in ("arrival_s", "user", "gain", "data_bits", "utility", "deadline_s")}
    for idle in (
        Workload(n_users=1, n_servers=2, duration_s=1, **none),
        dataclasses.replace(workload, utility=0),
        dataclasses.replace(workload, objective="cost", drop_penalty=0),
    ):
        plan = solvers.hindsight(idle)
        assert (plan.dpe, plan.upper_bound, plan.gap, plan.status) == (0, 0, 0, "optimal")
        assert len(plan.actions) == idle.n_tasks


@pytest.mark.parametrize("options", [{}, {"serial_uploads": True}, EVERY_OPTION])
def test_the_annealer_counts_the_rewards_of_the_evaluator(workload, options):
    workload = dataclasses.replace(workload, **options)
    tables = task_tables(workload)
    rewards = unqueued_rewards(tables)
    search = annealing.new_search(tables, rewards[:, -1].copy(), np.ones(rewards.shape))
    for number in range(20):
        annealing.sweep(tables, search, 2.0, number)
        result = evaluate_workload(workload, annealing.actions_of(search))
        np.testing.assert_allclose(annealing.rewards_of(search), result.reward, rtol=1e-12)
    assert result.on_server.any() and result.on_device.any()
