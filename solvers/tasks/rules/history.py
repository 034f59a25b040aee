"""What a policy remembers of the tasks that it has been shown, and the bid prices that follow from them."""

import numpy as np

from dpe_gym import Decision
from dpe_gym.model.rewards import empty_tables
from dpe_gym.model.workload import DEVICE, TaskNetwork
from solvers.tasks.rules.fluid import N_ESTIMATES, empty_fluid_model, update_estimates
from solvers.tasks.rules.prices import PriceModel, write_prices


class TaskHistory:
    """The tasks of one workload so far, in the form that compiled code takes.

    Attributes:
        tables: the latest `n_rows` tasks, as a ring buffer. The present one is in `row`.
        count: the number of tasks seen.
        estimates: the fluid model's, from the tasks before the present one.
        prices, radio_prices: (A,), the present task's bid prices, and the radio's part of them.
        radio_wait_s: the time until the present task's radio is free.
    """

    def __init__(self, network: TaskNetwork, model: PriceModel, n_rows: int = 1) -> None:
        self._network, self._now_s, self.coefficients = network, 0.0, model.coefficients
        self.tables, self.row, self.count = empty_tables(network, n_rows), 0, 0
        self.estimates = np.zeros((network.n_servers + 2, N_ESTIMATES))
        self.prices, self.radio_prices = np.empty(network.n_actions), np.empty(network.n_actions)
        self._fluid_model = empty_fluid_model(network, model.typical)

    def record_and_price(self, decision: Decision) -> int:
        """Add the task and set its prices. Returns the action with the most reward net of its price."""
        self._record(decision)
        update_estimates(self.row, self.tables, self._fluid_model, self.estimates)
        self.radio_wait_s = max(decision.radio_free_s - decision.arrival_s, 0.0)
        present = self.row, decision.time_left_s, self.radio_wait_s, decision.status_age_s, decision.outlook
        return write_prices(
            *present, self.tables, self.coefficients, self.estimates, self.prices, self.radio_prices
        )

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
