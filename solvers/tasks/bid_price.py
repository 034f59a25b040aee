"""Bid-price control: a task takes the action whose reward most exceeds the price of what it uses."""

import numpy as np

from dpe_gym import Decision, Scenario
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats
from solvers.tasks.fitting import fitted_coefficients
from solvers.tasks.prices import COEFFICIENTS, write_charges
from solvers.tasks.rule import Rule
from solvers.tasks.traffic_estimate import Watcher


def bid_price(scenario: Scenario, *, fit: bool = True) -> Rule:
    """The price of a unit-second is linear in the queue's backlog, and scaled by the traffic seen so far.

    Args:
        fit: fit the price's coefficients on the scenario's training workloads. False takes general ones.
    """
    return _BidPrice(coefficients_for(scenario, fit))


def coefficients_for(scenario: Scenario, fit: bool) -> Floats:
    return fitted_coefficients(scenario) if checks.flag("fit", fit) else COEFFICIENTS


def quote(decision: Decision, watcher: Watcher, coefficients: Floats) -> tuple[int, Floats]:
    """Show the watcher the task. Returns the action that bid prices choose, and each one's price (A,)."""
    watcher.see(decision)
    tables, charges = watcher.tables, np.empty(len(decision.units))
    layout = tables.server, tables.units, tables.server_units
    action = write_charges(
        decision.time_left_s, decision.outlook, coefficients, watcher.summary, *layout, charges
    )
    return action, charges


class _BidPrice(Rule):
    def __init__(self, coefficients: Floats) -> None:
        self._coefficients = coefficients
        self.reset()

    def reset(self) -> None:
        self._watcher: Watcher | None = None

    def dispatch(self, decision: Decision) -> int:
        self._watcher = self._watcher or Watcher(decision)
        return quote(decision, self._watcher, self._coefficients)[0]
