"""What a policy remembers of the tasks that it has been shown, and the bid prices that follow from them."""

import numpy as np

from dpe_gym import Decision
from dpe_gym.model.rewards import empty_tables
from dpe_gym.model.workload import DEVICE, TaskNetwork
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.fluid import N_ESTIMATES, empty_sums, update_estimates
from solvers.tasks.rules.prices import write_prices


class TaskHistory:
    """The tasks of one workload so far, in the form that compiled code takes.

    Attributes:
        tables: the latest `n_rows` tasks, as a ring buffer. The present one is in `row`.
        count: the number of tasks seen.
        estimates: the fluid model's, from the tasks before the present one.
    """

    def __init__(self, network: TaskNetwork, n_rows: int = 1) -> None:
        self._network, self._now_s = network, 0.0
        self.tables, self.row, self.count = empty_tables(network, n_rows), 0, 0
        self.estimates = np.empty((network.n_servers + 1, N_ESTIMATES))
        self._sums = empty_sums(network)

    def record_and_price(self, decision: Decision, coefficients: Floats) -> tuple[int, Floats]:
        """Add the task. Returns the action with the most reward net of its price, and all prices (A,)."""
        self._record(decision)
        update_estimates(self.row, self.tables, self._sums, self.estimates)
        prices = np.empty(len(self.tables.units))
        action = write_prices(
            decision.time_left_s, decision.outlook, self.tables, coefficients, self.estimates, prices
        )
        return action, prices

    def _record(self, decision: Decision) -> None:
        network, tables = decision.network, self.tables
        if decision.arrival_s < self._now_s or not (network is self._network or network == self._network):
            raise ValueError(
                f"the task at {decision.arrival_s:g} s belongs to another workload than the one before it; "
                "call reset() before each workload"
            )
        self._now_s = decision.arrival_s
        self.row = row = self.count % len(tables.user)
        self.count += 1
        preference = network.server_preference[decision.user][network.action_server]
        preference[DEVICE] = preference[-1] = network.user_preference[decision.user]
        tables.weighted_bits[row] = decision.utility * decision.data_bits * preference
        tables.hold_s[row], tables.radio_s[row] = decision.hold_s, decision.radio_s
        tables.energy_j[row] = decision.energy_j
        # A wait can be so long that the rest of the delay is lost in its rounding.
        tables.delay_s[row] = np.maximum(decision.delay_s - decision.wait_s, decision.hold_s)
        tables.arrival_s[row], tables.deadline_s[row] = decision.arrival_s, decision.deadline_s
        tables.user[row], tables.utility[row] = decision.user, decision.utility
