"""The reference solution of an episode or a workload: a plan that knows the future, and an upper bound."""

import math
from typing import overload

from dpe_gym import Episode, Workload
from dpe_gym.support import checks
from solvers.mobility.hindsight import Plan, plan_episode
from solvers.optimal.budget import new_budget
from solvers.tasks.bound.hindsight import WorkloadPlan, plan_workload


@overload
def hindsight(
    episode: Episode, *, gap: float = ..., work_limit: int | None = ..., time_limit: float | None = ...
) -> Plan: ...
@overload
def hindsight(
    episode: Workload, *, gap: float = ..., work_limit: int | None = ..., time_limit: float | None = ...
) -> WorkloadPlan: ...
def hindsight(
    episode: Episode | Workload,
    *,
    gap: float = 2e-3,
    work_limit: int | None = None,
    time_limit: float | None = None,
) -> Plan | WorkloadPlan:
    """Plan with knowledge of the whole episode or workload. This is a reference, not a policy.

    The bound comes from Lagrangian relaxation: prices for each server and time decouple the problem by user.
    docs/hindsight.md has the method. A first bound and a first plan are finished whatever the limits.

    Args:
        episode: the slots, or the tasks, to plan.
        gap: stop once the bound exceeds the plan's DPE by at most this fraction of its server DPE, or for a
            workload of its whole DPE. Under the objective "cost", the cost must be as near to its bound.
        work_limit: stop after this many evaluations of a link's response to prices, or of a task's profit at
            one start. None sets no limit, and the search then ends by itself.
        time_limit: stop after this many seconds. None sets no limit.
    """
    gap = checks.number("gap", gap, checks.NON_NEGATIVE)
    budget = new_budget(_limit("work_limit", work_limit), _limit("time_limit", time_limit))
    if isinstance(episode, Workload):
        return plan_workload(episode, gap, budget)
    return plan_episode(episode, gap, budget)


def _limit(name: str, value: float | None) -> float:
    return math.inf if value is None else checks.number(name, value, checks.NON_NEGATIVE)
