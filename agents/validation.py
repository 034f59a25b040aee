"""An agent's score on validation instances or episodes, which are neither trained on nor tested on."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import solvers
from dpe_gym import Allocation, Episode, Instance, Scenario, evaluate
from dpe_gym.model.episode import Playback
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.support.progress import progress_bar
from solvers.cache import solve_cached
from solvers.methods import within_limits
from solvers.policies import Policy
from solvers.score import score


class Validation:
    """Scores are against `ceiling`. The learning curve has a line for `baseline`, if it has a score."""

    def __init__(self, scenario: Scenario, at_most: int, run_steps: int, progress: bool) -> None:
        links = scenario.n_users * scenario.n_servers
        self.name = scenario.name
        draw: Callable[[int], Any]
        best: Callable[..., Any]
        baseline: Policy
        if scenario.mobile:
            count = min(at_most, max(200_000 // (links * scenario.episode_length), 1))
            draw, best = scenario.sample_episode, solvers.hindsight
            baseline = solvers.policy("stay", scenario)
            self.ceiling, self.baseline, baseline_count = "hindsight", "stay", count
        else:
            count = min(at_most, max(50_000 // links, 2))
            draw, best, baseline = scenario.sample, _optimal, _CachedDaur()
            # DAUR is slow and only draws a line, so it gets the first few instances: fewer in a short run.
            baseline_count = min(count, 32, max(min(4_000 // links, run_steps // 10_000), 1))
            baseline_count *= within_limits("daur", scenario.n_users, scenario.n_servers)
            self.ceiling, self.baseline = "optimum", f"DAUR (first {baseline_count})"
        self._cases: list[Any] = [draw(VALIDATION_SEED + index) for index in range(count)]
        ceilings, earned = [], []
        with progress_bar(f"references on {self.name}", count, visible=progress) as bar:
            for index, case in enumerate(self._cases):
                solution = best(case)
                ceilings.append((solution.dpe, solution.server_dpe))
                if index < baseline_count:
                    earned.append(_earned(baseline, case))
                bar.advance()
        self._ceilings = np.array(ceilings)
        self.baseline_score = self._score(earned) if earned else None

    def score(self, policy: Policy) -> float:
        return self._score([_earned(policy, case) for case in self._cases])

    def _score(self, dpe: Sequence[float]) -> float:
        return float(np.nan_to_num(score(np.array(dpe), *self._ceilings[: len(dpe)].T)))


def _optimal(instance: Instance) -> solvers.Solution:
    return solve_cached(instance, "optimal")


class _CachedDaur:
    def allocate(self, instance: Instance) -> Allocation:
        return solve_cached(instance, "daur").allocation


def _earned(policy: Policy, case: Instance | Episode) -> float:
    """The DPE of an instance, or the sum over an episode's slots."""
    if isinstance(case, Instance):
        return evaluate(case, policy.allocate(case)).dpe
    playback, total = Playback(case), 0.0
    while not playback.done:
        instance = playback.instance
        allocation = policy.allocate(instance)
        total += evaluate(instance, allocation).dpe
        playback.advance(allocation.server)
    return total
