"""An agent's score on validation cases, which are neither trained on nor tested on."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.problems import PROBLEMS
from dpe_gym import Scenario
from dpe_gym.support.progress import progress_bar
from solvers.score import score


class Validation:
    """Solves a scenario's validation cases once, and then scores policies against those solutions."""

    def __init__(self, scenario: Scenario, at_most: int, run_steps: int, progress: bool) -> None:
        self.name, self.problem = scenario.name, PROBLEMS[scenario.problem]
        self.references = references = self.problem.references(scenario, at_most, run_steps)
        best, earned = [], []
        with progress_bar(f"references on {self.name}", len(references.cases), visible=progress) as bar:
            for index, case in enumerate(references.cases):
                solution = references.best(case)
                best.append((solution.dpe, solution.server_dpe))
                if index < references.baseline_count:
                    earned.append(self.problem.total_dpe(references.baseline, case))
                bar.advance()
        self._best = np.array(best)
        _, score_units = self._best.T
        if not score_units.sum() > 0:
            warnings.warn(
                f"the validation score on {self.name} is always 0 and cannot pick the best checkpoint, as "
                f"the {references.best_label} that it is divided by is 0 on all validation cases; they may "
                "have no task or no usable link",
                stacklevel=2,
            )
        self.baseline_score = self._score(earned) if earned else None

    def score(self, policy: Any) -> float:
        return self._score([self.problem.total_dpe(policy, case) for case in self.references.cases])

    def _score(self, dpe: Sequence[float]) -> float:
        """The score of what was earned on the first cases."""
        best_dpe, best_server_dpe = self._best[: len(dpe)].T
        return float(np.nan_to_num(score(np.array(dpe), best_dpe, best_server_dpe)))
