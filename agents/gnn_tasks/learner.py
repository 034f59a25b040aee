"""Training gnn_tasks: regression of each action's price on its displacement cost in rollouts."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.gnn_tasks.agent import PriceAgent
from agents.gnn_tasks.features import Graphs
from agents.gnn_tasks.network import PriceNetwork
from agents.gnn_tasks.sampling import TRAINING_PRESETS, random_scenario
from agents.gnn_tasks.training_batches import Lesson, lesson_of
from agents.learner import Learner
from agents.settings import Settings
from dpe_gym import Scenario, load_scenario
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.support.checks import Floats
from solvers.tasks.fitting import fit, fitted_coefficients
from solvers.tasks.prices import COEFFICIENTS
from solvers.tasks.simulation import case_of

_WARM_UP = 0.02
_AVERAGED_SHARE = 0.1  # of the updates so far
# Half of an update's workloads are of random scenarios.
_WORKLOADS_PER_UPDATE = 4
_RANDOM_SCENARIOS = 300
_MOST_TASKS = 20_000


class PriceLearner(Learner):
    """Trains on random scenarios, and half of the time on `scenario` or else on the small presets."""

    def __init__(self, algo: str, scenario: Scenario | None, settings: Settings, seed: int) -> None:
        self._settings, self._seed = settings, seed
        self._named = [scenario] if scenario else [load_scenario(name) for name in TRAINING_PRESETS]
        torch.manual_seed(seed)
        self._network = PriceNetwork(settings.width)
        self._optimizer = torch.optim.Adam(self._network.parameters(), betas=(0.9, 0.99), fused=True)
        # The costs are noisy, so the agent plays a running mean of the weights.
        self._mean = copy.deepcopy(self._network)
        self.agent, self.steps_per_update = PriceAgent(self._mean), settings.batch_size
        self.modules = {"network": self._network, "mean": self._mean}
        self.optimizers = {"network": self._optimizer}

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> PriceAgent:
        return PriceAgent(PriceNetwork(**description["network"]))

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        settings, rng, losses = self._settings, np.random.default_rng(seed), []
        for done in range(start, end, self.steps_per_update):
            progress = min((done + self.steps_per_update / 2) / settings.steps, 0.999)
            self._optimizer.param_groups[0]["lr"] = settings.learning_rate * min(
                progress / _WARM_UP, 1 - progress
            )
            self._optimizer.zero_grad()
            loss = sum(
                self._backward(*self._scenario(index, rng), rng) for index in range(_WORKLOADS_PER_UPDATE)
            )
            if not math.isfinite(
                torch.nn.utils.clip_grad_norm_(self._network.parameters(), 2.0, foreach=True)
            ):
                raise FloatingPointError(f"training diverged at step {done:,}; lower learning_rate")
            self._optimizer.step()
            weight = 1 / (1 + _AVERAGED_SHARE * done / self.steps_per_update)
            for mean, latest in zip(self._mean.parameters(), self._network.parameters(), strict=True):
                mean.data.lerp_(latest.data, weight)
            losses.append(loss / _WORKLOADS_PER_UPDATE)
            on_steps(self.steps_per_update)
        return {"train/loss": float(np.mean(losses))}

    def _scenario(self, index: int, rng: np.random.Generator) -> tuple[Scenario, Floats]:
        """With the coefficients of the rule that plays it."""
        if index % 2:
            return _random(self._seed, int(rng.integers(_RANDOM_SCENARIOS)))
        scenario = self._named[index // 2 % len(self._named)]
        return scenario, fitted_coefficients(scenario)

    def _backward(self, scenario: Scenario, coefficients: Floats, rng: np.random.Generator) -> float:
        """Add the gradient of some decisions of a new workload, and return their loss."""
        case = case_of(scenario.sample_workload(int(rng.integers(VALIDATION_SEED))), _MOST_TASKS)
        count = math.ceil(self.steps_per_update / _WORKLOADS_PER_UPDATE)
        tasks = np.sort(rng.permutation(len(case.summaries))[:count])
        if not len(tasks):
            return 0.0
        lesson, typical_reward = lesson_of(case, coefficients, tasks)
        if not lesson.wanted.any():
            return 0.0
        loss = _loss(self._network, lesson, typical_reward)
        loss.backward()
        return loss.item()


def _loss(network: PriceNetwork, lesson: Lesson, typical_reward: float) -> Tensor:
    """Squared errors, whose minimum is the expected cost. Dear actions are noisier, and so weigh less."""
    spread = np.sqrt(typical_reward * (lesson.charges + typical_reward / 4))
    tables = lesson.charges / spread, lesson.costs / spread, lesson.wanted
    charges, costs, wanted = (torch.from_numpy(table[:, :-1]).float() for table in tables)
    prices = charges * network(Graphs(*map(torch.from_numpy, lesson.graphs)))
    return (wanted * (prices - costs).square()).sum() / wanted.sum()


@functools.lru_cache(maxsize=_RANDOM_SCENARIOS)
def _random(seed: int, number: int) -> tuple[Scenario, Floats]:
    """One of a run's random scenarios, with a rough fit of the bid price."""
    scenario = random_scenario(np.random.default_rng([seed, number]))
    cases = [case_of(scenario.sample_workload(index)) for index in range(10)]
    return scenario, fit(cases, COEFFICIENTS, rounds=30)
