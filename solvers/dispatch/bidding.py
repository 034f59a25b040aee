"""Bid-price control: a task takes the action whose reward most exceeds the price of what it uses."""

import numpy as np

from dpe_gym import Decision, Scenario
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats
from solvers.dispatch.fitting import fitted_coefficients
from solvers.dispatch.prices import COEFFICIENTS, write_charges
from solvers.dispatch.rule import Rule
from solvers.dispatch.traffic import Watcher


def bid_price(scenario: Scenario, *, fit: bool = True) -> Rule:
    """The price of a unit-second is linear in the queue's backlog, and scaled by the traffic seen so far.

    Args:
        fit: fit the price's coefficients on the scenario's training workloads. False takes general ones.
    """
    return BidPrice(scenario, fit)


class BidPrice(Rule):
    def __init__(self, scenario: Scenario, fit: bool) -> None:
        self.coefficients = fitted_coefficients(scenario) if checks.flag("fit", fit) else COEFFICIENTS
        self.reset()

    def reset(self) -> None:
        self._watcher = Watcher()

    def dispatch(self, decision: Decision) -> int:
        summary, _ = self._watcher.see(decision)
        return self._quote(decision, summary)[0]

    def _quote(self, decision: Decision, summary: Floats) -> tuple[int, Floats]:
        """The best action, and the price of each (A,)."""
        charges = np.empty(len(decision.units))
        layout = decision.server.copy(), decision.units.copy(), decision.network.server_units
        time_left_s = decision.time_left_s
        action = write_charges(self.coefficients, summary, time_left_s, decision.outlook, *layout, charges)
        return action, charges
