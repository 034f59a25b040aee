import dataclasses
import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import solvers
from dpe_gym import Workload, evaluate_workload, load_scenario
from dpe_gym.model.task_tables import task_tables
from dpe_gym.scenarios.draws import VALIDATION_SEED
from solvers.tasks.bound import annealing
from tests.helpers import odd_workload

REFERENCES = json.loads((Path(__file__).parents[2] / "data" / "reference_workloads.json").read_text())


def best_of_all_plans(workload):
    """Plays every plan at once, with queues of its own."""
    tables, units = task_tables(workload), workload.server_units
    plans = np.array(list(itertools.product(range(workload.n_actions), repeat=workload.n_tasks)))
    free_s = np.zeros((len(plans), workload.n_servers + workload.n_users, units))
    free_s[:, workload.n_servers :, 1:] = np.inf
    dpe = np.zeros(len(plans))
    for task, action in itertools.product(range(workload.n_tasks), range(workload.n_actions - 1)):
        queue = tables.server[action] if action else workload.n_servers + workload.user[task]
        rows, size = np.flatnonzero(plans[:, task] == action), tables.units[action]
        start_s = np.maximum(free_s[rows, queue, size - 1], workload.arrival_s[task])
        delay_s = start_s - workload.arrival_s[task] + tables.delay_s[task, action]
        in_time = delay_s <= workload.deadline_s[task]
        rows, start_s, delay_s = rows[in_time], start_s[in_time], delay_s[in_time]
        cost = workload.delay_weight * delay_s + workload.energy_weight * tables.energy_j[task, action]
        dpe[rows] += tables.weighted_bits[task, action] / cost
        free_s[rows, queue, :size] = (start_s + tables.hold_s[task, action])[:, None]
        free_s[rows, queue] = np.sort(free_s[rows, queue])
    return dpe.max()


def test_the_bound_holds_against_every_plan_of_odd_workloads():
    shares = []
    for seed in range(40):
        workload = odd_workload(seed)
        plan, best = solvers.hindsight(workload), best_of_all_plans(workload)
        assert plan.dpe <= best * (1 + 1e-12) and best <= plan.upper_bound, seed
        shares.append(plan.dpe / best if best else 1.0)
    assert np.mean(shares) > 0.995


@pytest.mark.parametrize("case", REFERENCES)
def test_the_reference_plans_are_found_and_bounded(case):
    plan, best = solvers.hindsight(Workload.from_dict(case["workload"])), sum(case["best"]["reward"])
    assert plan.dpe == pytest.approx(best, rel=2e-3) and best <= plan.upper_bound


@pytest.fixture(scope="module")
def workload():
    return load_scenario("sensors", episode_length=4).sample_workload(VALIDATION_SEED)


def test_the_plan_is_near_the_bound_and_always_the_same(workload):
    plan, again = solvers.hindsight(workload), solvers.hindsight(workload)
    assert plan.dpe == evaluate_workload(workload, plan.actions).dpe
    assert plan.status == "ok" and 0 < plan.gap < 0.025
    assert (plan.actions == again.actions).all() and plan.upper_bound == again.upper_bound
    rough = solvers.hindsight(workload, gap=0.1)
    assert rough.status == "optimal" and rough.gap <= 0.1 and rough.upper_bound == plan.upper_bound


@pytest.mark.parametrize("limit", ["work_limit", "time_limit"])
def test_a_search_that_is_cut_short_says_so_and_keeps_a_true_bound(workload, limit):
    plan = solvers.hindsight(workload, **{limit: 0})
    assert (
        plan.status == limit and 0 < plan.dpe < solvers.hindsight(workload, gap=0.05).dpe < plan.upper_bound
    )
    with pytest.raises(ValueError, match=f"{limit} is -1"):
        solvers.hindsight(workload, **{limit: -1})


def test_the_bound_is_exact_where_only_devices_can_work():
    for seed in range(15):
        workload = odd_workload(seed)
        unlinked = dataclasses.replace(workload, gain=0 * workload.gain)
        assert solvers.hindsight(unlinked).upper_bound == pytest.approx(best_of_all_plans(unlinked), rel=1e-8)


def test_a_workload_that_can_earn_nothing_has_a_bound_of_zero(workload):
    none = {name: [] for name in ("arrival_s", "user", "gain", "data_bits", "utility", "deadline_s")}
    for idle in (
        Workload(n_users=1, n_servers=2, duration_s=1, **none),
        dataclasses.replace(workload, utility=0),
    ):
        plan = solvers.hindsight(idle)
        assert (plan.dpe, plan.upper_bound, plan.gap, plan.status) == (0, 0, 0, "optimal")
        assert len(plan.actions) == idle.n_tasks


def test_the_planner_counts_the_rewards_of_the_evaluator(workload):
    tables = task_tables(workload)
    search = annealing.new_search(tables, np.zeros(workload.n_tasks), np.ones(tables.hold_s.shape))
    for number in range(20):
        annealing.sweep(tables, search, 2.0, number)
    result = evaluate_workload(workload, annealing.actions_of(search))
    assert result.dpe > 0
    np.testing.assert_allclose(annealing.rewards_of(search), result.reward, rtol=1e-12)
