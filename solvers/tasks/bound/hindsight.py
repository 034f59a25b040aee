"""A good plan for a whole workload that is known in advance, and a bound on every plan."""

import dataclasses
import math
import time

import numpy as np

from dpe_gym import Workload, evaluate_workload
from dpe_gym.model.rewards import ActionTables, unqueued_rewards
from dpe_gym.model.task_tables import task_tables
from dpe_gym.model.workload import DEVICE
from dpe_gym.support.checks import Floats, Ints
from solvers.optimal.budget import limit_reached, spend
from solvers.solution import OK, OPTIMAL, Status
from solvers.tasks.bound.annealing import actions_of, new_search, rewards_of, sweep
from solvers.tasks.bound.relaxation import Relaxation

# Temperatures are parts of a task's reward or, under the objective "cost", of its cost.
_PRICE_TEMPERATURES = np.geomspace(0.1, 0.002, 16)
_PLAN_TEMPERATURES = np.geomspace(0.25, 0.008, 1500)
_PROPOSAL_TEMPERATURE = 0.1
_LAST_SWEEPS = 30
# Up to this many tasks x actions, all are proposed, as the bound is loose and its prices are a poor guide.
_SMALL_SIZE = 200
# Trying a move takes about as long as pricing this many starts.
_MOVE_WORK = 30


@dataclasses.dataclass(frozen=True, eq=False)
class WorkloadPlan:
    """An action for each task, scored by `dpe_gym.evaluate_workload`.

    Attributes:
        dpe: the sum of the plan's rewards, under either objective.
        upper_bound: no plan has a higher `dpe` on this workload, with or without knowledge of the future.
        status: "optimal" if `gap` and `cost_gap` are within the gap asked for; "ok" if the search ran to its
            end with a wider one; "work_limit" or "time_limit" if it was cut short. The bounds always hold.
        seconds: wall-clock time. The first call in a process includes loading the code.
        cost: under the objective "cost", the total over all tasks, drops included. Otherwise None.
        cost_lower_bound: under that objective, no plan has a lower `cost`. Otherwise None.
    """

    actions: Ints
    dpe: float
    upper_bound: float
    status: Status
    seconds: float
    cost: float | None = None
    cost_lower_bound: float | None = None

    @property
    def gap(self) -> float:
        """(upper_bound - dpe) / dpe; 0 where no plan earns anything."""
        return _relative_gap(self.dpe, self.upper_bound)

    @property
    def cost_gap(self) -> float | None:
        """(cost - cost_lower_bound) / cost_lower_bound; None under the objective "dpe"."""
        if self.cost is None or self.cost_lower_bound is None:
            return None
        return _relative_gap(self.cost_lower_bound, self.cost)


def _relative_gap(low: float, high: float) -> float:
    if not low:
        return math.inf if high else 0.0
    return (high - low) / low


def plan_workload(workload: Workload, gap: float, budget: Floats) -> WorkloadPlan:
    """`solvers.hindsight` for a workload. The bound does not depend on `gap`, as it is finished first."""
    began, tables = time.perf_counter(), task_tables(workload)
    rewards = unqueued_rewards(tables)
    result = evaluate_workload(workload, np.full(workload.n_tasks, workload.n_actions - 1))
    drop_costs = None if result.cost is None else result.cost + result.reward

    bound, cost_bound, relaxation = 0.0, None, None
    if (rewards > 0).any():
        relaxation = Relaxation(tables, rewards, drop_costs, budget)
        for temperature in _PRICE_TEMPERATURES:
            relaxation.improve_prices(temperature)
        relaxation.update_bound()
        bound = relaxation.bound
    enough = bound / (1 + gap)
    if drop_costs is not None:
        # A task's cost and reward add up to the cost of its drop, up to rounding.
        cost_bound = max(float(drop_costs.sum()) * (1 - 1e-13) - bound, 0.0)
        enough = max(enough, bound - gap * cost_bound)
    if relaxation:
        result = evaluate_workload(workload, _anneal(tables, relaxation, enough, budget))

    status = OPTIMAL if result.dpe >= enough else Status(limit_reached(budget) or OK)
    cost = None if result.cost is None else float(result.cost.sum())
    seconds = time.perf_counter() - began
    return WorkloadPlan(result.actions, result.dpe, bound, status, seconds, cost, cost_bound)


def _anneal(tables: ActionTables, relaxation: Relaxation, enough: float, budget: Floats) -> Ints:
    """The best plan after any sweep. The search ends early once the rewards add up to `enough`."""
    weights = relaxation.action_weights(_PROPOSAL_TEMPERATURE)
    # Under heavy load only the most valuable tasks run, and they set the scale of the temperature.
    likely_to_run = (weights[:, -1] < 1) | (weights[:, DEVICE] == 1)
    scale = np.median(relaxation.task_scale[likely_to_run]) if likely_to_run.any() else 0.0
    if weights[:, :-1].size <= _SMALL_SIZE:
        weights += relaxation.is_useful
        weights[:, -1] += 1
    search = new_search(tables, relaxation.fallback, weights)
    best, actions = 0.0, actions_of(search)
    for number, temperature in enumerate(_PLAN_TEMPERATURES):
        if not spend(budget, _MOVE_WORK * len(weights)):
            break
        sweep(tables, search, temperature * scale, number)
        if (earned := rewards_of(search).sum()) > best:
            best, actions = earned, actions_of(search)
        if best >= enough:
            return actions
    # These accept only gains, and so give a fair plan even if the limits allowed no other sweep.
    for number in range(_LAST_SWEEPS):
        sweep(tables, search, 0.0, len(_PLAN_TEMPERATURES) + number)
    return actions_of(search) if rewards_of(search).sum() > best else actions
