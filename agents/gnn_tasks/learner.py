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
from agents.gnn_tasks.sampling import DRAWN_OPTIONS, TRAINING_PRESETS, random_scenario
from agents.gnn_tasks.training_batches import Batch, training_batch
from agents.learner import AdamLearner
from agents.settings import Settings
from dpe_gym import Scenario, load_scenario
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.fitting import fit, fitted_prices
from solvers.tasks.rules.prices import general_prices
from solvers.tasks.rules.rule import options_in_use, require_live_status
from solvers.tasks.rules.simulation import prepare

_AVERAGED_SHARE = 0.1  # of the updates so far
# Half of an update's workloads are of random scenarios.
_WORKLOADS_PER_UPDATE = 4
_RANDOM_SCENARIOS = 300
_MOST_TASKS = 20_000


class PriceLearner(AdamLearner):
    """Trains on random scenarios, and half of the time on `scenario` or else on the small presets.

    If `scenario` has the cost objective, a cloud or serial uploads, the random ones draw all these options.
    """

    warm_up, max_gradient_norm = 0.02, 2.0

    def __init__(self, algo: str, scenario: Scenario | None, settings: Settings, seed: int) -> None:
        self._seed = seed
        self._named = [scenario] if scenario else [load_scenario(name) for name in TRAINING_PRESETS]
        require_live_status(algo, self._named[0])
        self._with_options = options_in_use(self._named[0]) != {"dpe"}
        torch.manual_seed(seed)
        self._network = PriceNetwork(settings.width)
        self._make_optimizer(self._network, settings)
        # The costs are noisy, so the agent plays a running mean of the weights.
        self._mean = copy.deepcopy(self._network)
        self.agent = PriceAgent(self._mean, DRAWN_OPTIONS if self._with_options else {"dpe"})
        self.steps_per_update = settings.batch_size
        self.modules = {"network": self._network, "mean": self._mean}

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> PriceAgent:
        return PriceAgent(PriceNetwork(**description["network"]), description.get("learned_options", {"dpe"}))

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        settings, rng, losses = self._settings, np.random.default_rng(seed), []
        for done in range(start, end, self.steps_per_update):
            loss = sum(
                self._backward(*self._scenario(index, rng), rng) for index in range(_WORKLOADS_PER_UPDATE)
            )
            self._step(min((done + self.steps_per_update / 2) / settings.steps, 0.999), done)
            weight = 1 / (1 + _AVERAGED_SHARE * done / self.steps_per_update)
            for mean, latest in zip(self._mean.parameters(), self._network.parameters(), strict=True):
                mean.data.lerp_(latest.data, weight)
            losses.append(loss / _WORKLOADS_PER_UPDATE)
            on_steps(self.steps_per_update)
        return {"train/loss": float(np.mean(losses))}

    def _scenario(self, index: int, rng: np.random.Generator) -> tuple[Scenario, Floats]:
        """The scenario of an update's workload `index`, and the bid-price coefficients that play it."""
        if index % 2:
            return _fitted_random_scenario(
                self._seed, int(rng.integers(_RANDOM_SCENARIOS)), self._with_options
            )
        scenario = self._named[index // 2 % len(self._named)]
        return scenario, (fitted_prices(scenario) or general_prices(scenario)).coefficients

    def _backward(self, scenario: Scenario, coefficients: Floats, rng: np.random.Generator) -> float:
        """Add the gradient of some decisions of a new workload, and return their loss."""
        workload = prepare(scenario.sample_workload(int(rng.integers(VALIDATION_SEED))), _MOST_TASKS)
        count = math.ceil(self.steps_per_update / _WORKLOADS_PER_UPDATE)
        tasks = np.sort(rng.permutation(len(workload.estimates))[:count])
        if not len(tasks):
            return 0.0
        batch, typical_reward = training_batch(workload, coefficients, tasks)
        if not batch.candidates.any():
            return 0.0
        loss = _loss(self._network, batch, typical_reward)
        loss.backward()
        return loss.item()


def _loss(network: PriceNetwork, batch: Batch, typical_reward: float) -> Tensor:
    """Squared errors, whose minimum is the expected cost. Costly actions are noisier, and so weigh less."""
    spread = np.sqrt(typical_reward * (batch.prices + typical_reward / 4))
    tables = batch.prices / spread, batch.costs / spread, batch.candidates
    prices, costs, candidates = (torch.from_numpy(table[:, :-1]).float() for table in tables)
    corrected = prices * network(Graphs(*map(torch.from_numpy, batch.graphs)))
    return (candidates * (corrected - costs).square()).sum() / candidates.sum()


@functools.lru_cache(maxsize=_RANDOM_SCENARIOS)
def _fitted_random_scenario(seed: int, number: int, with_options: bool) -> tuple[Scenario, Floats]:
    """One of a run's random scenarios, with a rough fit of the bid price."""
    scenario = random_scenario(np.random.default_rng([seed, number]), with_options)
    workloads = [prepare(scenario.sample_workload(index)) for index in range(10)]
    return scenario, fit(workloads, general_prices(scenario).coefficients, rounds=30)
