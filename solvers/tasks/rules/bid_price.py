"""Bid-price control: a task takes the action whose reward most exceeds the price of what it uses."""

from dpe_gym import Decision, Scenario
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.fitting import fitted_coefficients
from solvers.tasks.rules.history import TaskHistory
from solvers.tasks.rules.prices import COEFFICIENTS
from solvers.tasks.rules.rule import Rule


def bid_price(scenario: Scenario, *, fit: bool = True) -> Rule:
    """The price of a unit-second is linear in the queue's backlog, and scaled by the traffic seen so far.

    Args:
        fit: fit the price's coefficients on the scenario's training workloads. False takes the defaults.
    """
    return BidPrice(coefficients_for(scenario, fit))


def coefficients_for(scenario: Scenario, fit: bool) -> Floats:
    return fitted_coefficients(scenario) if checks.flag("fit", fit) else COEFFICIENTS


class BidPrice(Rule):
    def __init__(self, coefficients: Floats) -> None:
        self._coefficients = coefficients
        self.reset()

    def reset(self) -> None:
        self._history: TaskHistory | None = None

    def dispatch(self, decision: Decision) -> int:
        self._history = self._history or TaskHistory(decision.network)
        action, _ = self._history.record_and_price(decision, self._coefficients)
        return action
