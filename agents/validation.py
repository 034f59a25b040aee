"""An agent's score on validation cases, which are neither trained on nor tested on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import solvers
from dpe_gym import Allocation, Episode, Instance, Scenario, Workload, rollout
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS
from dpe_gym.support.progress import progress_bar
from solvers.cache import solve_cached
from solvers.methods import within_limits
from solvers.score import score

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


def _static(scenario: Scenario, at_most: int, run_steps: int) -> References:
    links = scenario.n_users * scenario.n_servers
    count = min(at_most, max(50_000 // links, 2))
    instances = [scenario.sample(VALIDATION_SEED + index) for index in range(count)]
    # DAUR is slow and only draws a line, so it gets the first few instances: fewer in a short run.
    daur_count = min(count, 32, max(min(4_000 // links, run_steps // 10_000), 1))
    daur_count *= within_limits("daur", scenario.n_users, scenario.n_servers)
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
    return References(
        workloads, _bound, "upper bound", greedy, "greedy", len(workloads), start_is_a_rule=True
    )


_REFERENCES = {STATIC: _static, MOBILITY: _mobility, TASKS: _tasks}


class Validation:
    def __init__(self, scenario: Scenario, at_most: int, run_steps: int, progress: bool) -> None:
        self.name = scenario.name
        self.references = references = _REFERENCES[scenario.problem](scenario, at_most, run_steps)
        ceilings, earned = [], []
        with progress_bar(f"references on {self.name}", len(references.cases), visible=progress) as bar:
            for index, case in enumerate(references.cases):
                solution = references.best(case)
                ceilings.append((solution.dpe, solution.server_dpe))
                if index < references.baseline_count:
                    earned.append(_earned(references.baseline, case))
                bar.advance()
        self._ceilings = np.array(ceilings)
        self.baseline_score = self._score(earned) if earned else None

    def score(self, policy: Any) -> float:
        return self._score([_earned(policy, case) for case in self.references.cases])

    def _score(self, dpe: Sequence[float]) -> float:
        return float(np.nan_to_num(score(np.array(dpe), *self._ceilings[: len(dpe)].T)))


def _optimal(instance: Instance) -> solvers.Solution:
    return solve_cached(instance, "optimal")


class _Ceiling(NamedTuple):
    dpe: float
    server_dpe: float


def _bound(workload: Workload) -> _Ceiling:
    """With both at the bound, the score is DPE over the bound. The wide gap skips the search for a plan."""
    bound = solvers.hindsight(workload, gap=1e6).upper_bound
    return _Ceiling(bound, bound)


class _CachedDaur:
    def allocate(self, instance: Instance) -> Allocation:
        return solve_cached(instance, "daur").allocation


def _earned(policy: Any, case: Instance | Episode | Workload) -> float:
    """The DPE of an instance, or the sum over an episode's slots or a workload's tasks."""
    if isinstance(case, Workload):
        return rollout(policy, case).dpe
    return sum(slot.dpe for slot in rollout(policy, case))
