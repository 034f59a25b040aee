"""What a policy keeps of the tasks that it has been shown."""

from typing import Any

import numpy as np

from dpe_gym import Decision
from dpe_gym.model.rewards import empty_tables
from solvers.tasks.traffic import N_COLUMNS, no_traffic, observe


class Watcher:
    """Follows one workload from its first decision, and puts its tasks into the tables of compiled code.

    Attributes:
        tables: the latest `n_rows` tasks, as a ring. The present one is in `row`.
        count: the tasks seen.
        summary: (M + 1, 4), of the traffic before the present task.
    """

    def __init__(self, first: Decision, n_rows: int = 1) -> None:
        self._network, self._now_s = first.network, 0.0
        self.tables, self.row, self.count = empty_tables(first.network, n_rows), 0, 0
        self.summary = np.empty((first.network.n_servers + 1, N_COLUMNS))
        self._traffic = no_traffic(first.network)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copy the tables field by field, as those in a pickle of version 1.2 have fewer."""
        tables = empty_tables(state["_network"], len(state["tables"].user))
        vars(self).update(state, tables=tables._replace(**state["tables"]._asdict()))

    def see(self, decision: Decision) -> None:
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
        preference[0] = preference[-1] = network.user_preference[decision.user]
        tables.weighted_bits[row] = decision.utility * decision.data_bits * preference
        tables.hold_s[row], tables.energy_j[row] = decision.hold_s, decision.energy_j
        # A wait can be so long that the rest of the delay is lost in its rounding.
        tables.delay_s[row] = np.maximum(decision.delay_s - decision.wait_s, decision.hold_s)
        tables.arrival_s[row], tables.deadline_s[row] = decision.arrival_s, decision.deadline_s
        tables.user[row], tables.utility[row], tables.radio_s[row] = (
            decision.user,
            decision.utility,
            decision.radio_s,
        )
        observe(row, tables, self._traffic, self.summary)
