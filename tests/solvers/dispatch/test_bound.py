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
from solvers.dispatch import annealing
from solvers.dispatch.offers import offers_of

REFERENCES = json.loads((Path(__file__).parents[2] / "data" / "reference_workloads.json").read_text())


def odd_workload(seed):
    """Tiny, mostly congested, and with each field now and then at an extreme."""
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    n_servers, n_users, server_units = pick(1, 1, 2), pick(1, 2, 3), pick(1, 2, 3, 4)
    sizes = sorted({int(size) for size in rng.integers(1, server_units + 1, 2)})
    n_tasks = pick(0, 1, 3, 4, 5, 5, 5, 5) + (n_servers * len(sizes) < 3)
    duration_s = pick(1e-9, 1.0, 10.0, 10.0, 40.0, 40.0, 1e4, 1e17)
    arrival_s = np.sort(rng.uniform(0, duration_s, n_tasks))
    in_bursts = np.floor(arrival_s / duration_s * 2) * duration_s / 2
    at_the_end = np.maximum(duration_s - 30 + np.sort(rng.uniform(0, 30, n_tasks)), 0).clip(max=duration_s)
    shape = n_tasks, n_servers
    return Workload(
        n_users=n_users,
        n_servers=n_servers,
        server_units=server_units,
        unit_sizes=sizes,
        duration_s=duration_s,
        arrival_s=pick(arrival_s, arrival_s, in_bursts, at_the_end),
        user=rng.integers(n_users, size=n_tasks),
        data_bits=rng.choice(
            [1e-30, 1.0, 4e6, 1e7, 1.6e7, 1e10], n_tasks, p=[0.03, 0.03, 0.3, 0.3, 0.3, 0.04]
        ),
        utility=rng.choice([0, 1e-6, 1, 3, 10], n_tasks, p=[0.05, 0.05, 0.4, 0.3, 0.2]),
        deadline_s=rng.choice([1e-6, 10, 20, 45, 120, 1e30], n_tasks, p=[0.05, 0.15, 0.25, 0.25, 0.15, 0.15]),
        gain=10 ** rng.uniform(-14, -10, shape) * rng.choice([0, 1e-12, 1], shape, p=[0.1, 0.05, 0.85]),
        user_cpu_hz=10 ** rng.uniform(7, 8.7, n_users),
        server_cpu_hz=10 ** rng.uniform(9, 10, n_servers),
        bandwidth_hz=10 ** rng.uniform(5.5, 7, n_servers),
        user_preference=pick(2e-6, 2e-6, 0.0, 1e3),
        server_preference=pick(2e-6, 2e-6, rng.uniform(0, 1e-5, (n_users, n_servers))),
        delay_weight=pick(0.5, 0.5, 1e-9, 1e-30, 100.0),
        energy_weight=pick(0.5, 0.0, 0.0, 20.0),
    )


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
        dpe[rows] += tables.worth[task, action] / cost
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
    board = annealing.board_of(offers_of(workload), np.ones((workload.n_tasks, workload.n_actions)))
    for number in range(20):
        annealing.sweep(board, 2.0, number, np.zeros((4, 2), np.int64))
    result = evaluate_workload(workload, annealing.actions_of(board))
    assert result.dpe > 0
    np.testing.assert_allclose(board.reward[board.seat[board.choice]], result.reward, rtol=1e-12)
