"""An agent's score on validation instances, which are neither trained on nor in any test suite."""

import numpy as np

from agents.saving import Agent
from dpe_gym import Scenario, evaluate
from dpe_gym.draws import VALIDATION_SEED
from solvers.cache import solve_cached
from solvers.methods import within_limits
from solvers.score import score


class Validation:
    def __init__(self, scenario: Scenario, at_most: int, run_steps: int) -> None:
        links = scenario.n_users * scenario.n_servers
        self.name = scenario.name
        count = min(at_most, max(50_000 // links, 2))
        self._instances = [scenario.sample(VALIDATION_SEED + index) for index in range(count)]
        solutions = [solve_cached(instance, "optimal") for instance in self._instances]
        self._optimum = np.array([(solution.dpe, solution.server_dpe) for solution in solutions])
        # DAUR is slow and only draws a line, so it gets the first few instances: fewer in a short run.
        self.daur_count = min(count, 32, max(min(4_000 // links, run_steps // 10_000), 1))
        self.daur_score: float | None = None
        if within_limits("daur", scenario.n_users, scenario.n_servers):
            self.daur_score = self._score(
                [solve_cached(one, "daur").dpe for one in self._instances[: self.daur_count]]
            )

    def score(self, agent: Agent) -> float:
        return self._score([evaluate(instance, agent.allocate(instance)).dpe for instance in self._instances])

    def _score(self, dpe: list[float]) -> float:
        return float(np.nan_to_num(score(np.array(dpe), *self._optimum[: len(dpe)].T)))
