"""Bid-price control: a task takes the action whose reward most exceeds the price of what it uses."""

import warnings

import numpy as np

from dpe_gym import Decision, Scenario
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support import checks
from solvers.tasks.rules.fitting import fitted_prices
from solvers.tasks.rules.history import TaskHistory
from solvers.tasks.rules.prices import PriceModel, general_prices
from solvers.tasks.rules.rule import Rule


def bid_price(scenario: Scenario, *, fit: bool = True) -> Rule:
    """The price of a unit-second is linear in the queue's backlog, and scaled by the traffic seen so far.

    Args:
        fit: fit the price's coefficients on the scenario's training workloads. False takes the defaults.
    """
    return BidPrice(fitted_prices(scenario) if checks.flag("fit", fit) else None)


class BidPrice(Rule):
    """With a status interval it keeps a history for each device, and uses only the present device's."""

    def __init__(self, fitted: PriceModel | None) -> None:
        self._fitted = fitted
        self.reset()

    def reset(self) -> None:
        self._histories: dict[int | None, TaskHistory] = {}

    def dispatch(self, decision: Decision) -> int:
        device = decision.user if decision.network.status_interval_s else None
        if device not in self._histories:
            self._histories[device] = TaskHistory(decision.network, self._prices_for(decision.network))
        return self._histories[device].record_and_price(decision)

    def _prices_for(self, network: TaskNetwork) -> PriceModel:
        """The fitted model if there is one and it has the terms that this network needs; else the general."""
        general = general_prices(network)
        if self._fitted is None:
            return general
        if np.array_equal(self._fitted.coefficients > 0, general.coefficients > 0):
            return self._fitted
        warnings.warn(
            "the workload differs from the policy's scenario in objective, serial_uploads or having a "
            "status_interval_s, so general bid prices are played in place of the fitted ones",
            stacklevel=1,
        )
        return general
