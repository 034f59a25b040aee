"""An agent's score on validation instances, which are neither trained on nor in any test suite."""

import numpy as np

from agents.saving import Agent
from dpe_gym import Scenario, evaluate
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.support.progress import progress_bar
from solvers.cache import solve_cached
from solvers.methods import within_limits
from solvers.score import score


class Validation:
    def __init__(self, scenario: Scenario, at_most: int, run_steps: int, progress: bool) -> None:
        links = scenario.n_users * scenario.n_servers
        self.name = scenario.name
        count = min(at_most, max(50_000 // links, 2))
        self._instances = [scenario.sample(VALIDATION_SEED + index) for index in range(count)]
        # DAUR is slow and only draws a line, so it gets the first few instances: fewer in a short run.
        self.daur_count = min(count, 32, max(min(4_000 // links, run_steps // 10_000), 1))
        self.daur_count *= within_limits("daur", scenario.n_users, scenario.n_servers)
        found: dict[str, list[tuple[float, float]]] = {"optimal": [], "daur": []}
        with progress_bar(f"references on {self.name}", count + self.daur_count, visible=progress) as bar:
            for method, instances in (
                ("optimal", self._instances),
                ("daur", self._instances[: self.daur_count]),
            ):
                for instance in instances:
                    solution = solve_cached(instance, method)
                    found[method].append((solution.dpe, solution.server_dpe))
                    bar.advance()
        self._optimum = np.array(found["optimal"])
        self.daur_score = self._score([dpe for dpe, _ in found["daur"]]) if self.daur_count else None

    def score(self, agent: Agent) -> float:
        return self._score([evaluate(instance, agent.allocate(instance)).dpe for instance in self._instances])

    def _score(self, dpe: list[float]) -> float:
        return float(np.nan_to_num(score(np.array(dpe), *self._optimum[: len(dpe)].T)))
