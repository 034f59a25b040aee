"""What a policy remembers of the tasks that it has been shown, and the bid prices that follow from them."""

import numpy as np

from dpe_gym import Decision
from dpe_gym.model.network_state import DELAY, ENERGY, HOLD, WAIT
from dpe_gym.model.rewards import ActionTables, empty_tables
from dpe_gym.model.workload import DEVICE, TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.rules.fluid import N_ESTIMATES, FluidModel, empty_fluid_model, update_estimates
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
        self.radio_wait_s = max(decision.radio_free_s - decision.arrival_s, 0.0)
        times_s = decision.time_left_s, self.radio_wait_s, decision.status_age_s
        known = self.tables, self._fluid_model, self.coefficients
        results = self.estimates, self.prices, self.radio_prices
        return _add_and_price(self.row, *times_s, decision.outlook, decision.radio_s, *known, *results)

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
        tables.arrival_s[row], tables.deadline_s[row] = decision.arrival_s, decision.deadline_s
        tables.user[row], tables.utility[row] = decision.user, decision.utility


@compiled_no_refcount
def _add_and_price(
    row: int,
    time_left_s: float,
    radio_wait_s: float,
    status_age_s: float,
    outlook: Floats,
    radio_s: Floats,
    tables: ActionTables,
    model: FluidModel,
    coefficients: Floats,
    estimates: Floats,
    prices: Floats,
    radio_prices: Floats,
) -> int:
    """Complete the task's row, update the fluid model and price the actions. One call saves overhead."""
    for action in range(len(radio_s)):
        tables.hold_s[row, action], tables.radio_s[row, action] = outlook[HOLD, action], radio_s[action]
        tables.energy_j[row, action] = outlook[ENERGY, action]
        # A wait can be so long that the rest of the delay is lost in its rounding.
        unqueued_s = outlook[DELAY, action] - outlook[WAIT, action]
        tables.delay_s[row, action] = max(unqueued_s, outlook[HOLD, action])
    update_estimates(row, tables, model, estimates)
    times_s = time_left_s, radio_wait_s, status_age_s
    return write_prices(row, *times_s, outlook, tables, coefficients, estimates, prices, radio_prices)
