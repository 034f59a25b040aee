"""One record for each problem: all that differs between them in training an agent."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import solvers
from dpe_gym import Allocation, Episode, Instance, Scenario, Workload, rollout
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS
from solvers.cache import solve_cached
from solvers.methods import within_limits

_VALIDATION_TASKS = 16_000


class References(NamedTuple):
    """What an agent is validated on and against. The two labels are for the learning curve."""

    cases: Sequence[Instance | Episode | Workload]
    best: Callable[[Any], Any]  # solves a case; scores are against its `dpe` and `server_dpe`
    best_label: str
    baseline: Any  # a policy for the cases
    baseline_label: str
    baseline_count: int  # it plays this many of the first cases
    start_is_a_rule: bool = False  # an untrained network plays a good rule, which must not pass for an agent


class Problem(NamedTuple):
    settings_table: str | None  # a settings file's [algo.NAME] holds for every scenario of the problem
    references: Callable[[Scenario, int, int], References]  # from the most cases, and the run's steps
    total_dpe: Callable[[Any, Any], float]  # what a policy earns on one case
    sb3: str  # the `SB3Problem`, as "module:name"; imported on first use, because torch takes seconds


def _static(scenario: Scenario, at_most: int, run_steps: int) -> References:
    links = scenario.n_users * scenario.n_servers
    count = min(at_most, max(50_000 // links, 2))
    instances = [scenario.sample(VALIDATION_SEED + index) for index in range(count)]
    # DAUR is slow and only draws a line, so it gets the first few instances: fewer in a short run.
    daur_count = min(count, 32, max(min(4_000 // links, run_steps // 10_000), 1))
    if not within_limits("daur", scenario.n_users, scenario.n_servers):
        daur_count = 0
    return References(instances, _optimal, "optimum", _CachedDaur(), f"DAUR (first {daur_count})", daur_count)


def _mobility(scenario: Scenario, at_most: int, run_steps: int) -> References:
    links = scenario.n_users * scenario.n_servers * scenario.episode_length
    count = min(at_most, max(200_000 // links, 1))
    episodes = [scenario.sample_episode(VALIDATION_SEED + index) for index in range(count)]
    stay = solvers.policy("stay", scenario)
    return References(episodes, solvers.hindsight, "hindsight", stay, "stay", count, start_is_a_rule=True)


def _tasks(scenario: Scenario, at_most: int, run_steps: int) -> References:
    workloads: list[Workload] = []
    while len(workloads) < at_most and sum(workload.n_tasks for workload in workloads) < _VALIDATION_TASKS:
        workloads.append(scenario.sample_workload(VALIDATION_SEED + len(workloads)))
    greedy = solvers.policy("greedy", scenario)
    return References(workloads, _bound, "bound", greedy, "greedy", len(workloads), start_is_a_rule=True)


def _optimal(instance: Instance) -> solvers.Solution:
    return solve_cached(instance, "optimal")


class _Bound(NamedTuple):
    dpe: float
    server_dpe: float


def _bound(workload: Workload) -> _Bound:
    """The bound, and the unit in which a score counts the shortfall from it.

    The score is DPE / bound. Under "cost", where that would crowd near 1, it is 2 - cost / its lower bound.
    """
    plan = solvers.hindsight(workload, gap=1e6)  # the wide gap skips the plan's search
    unit = plan.upper_bound if plan.cost_lower_bound is None else plan.cost_lower_bound
    return _Bound(plan.upper_bound, unit)


class _CachedDaur:
    def allocate(self, instance: Instance) -> Allocation:
        return solve_cached(instance, "daur").allocation


def _dpe_of_slots(policy: Any, case: Instance | Episode) -> float:
    return sum(slot.dpe for slot in rollout(policy, case))


def _dpe_of_tasks(policy: Any, workload: Workload) -> float:
    return rollout(policy, workload).dpe


PROBLEMS = {
    STATIC: Problem(None, _static, _dpe_of_slots, "agents.sb3.static:PROBLEM"),
    MOBILITY: Problem("mobile", _mobility, _dpe_of_slots, "agents.sb3.mobility:PROBLEM"),
    TASKS: Problem("tasks", _tasks, _dpe_of_tasks, "agents.sb3.tasks:PROBLEM"),
}
