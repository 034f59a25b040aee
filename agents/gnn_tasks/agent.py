"""A trained gnn_tasks policy."""

from typing import Any

import numpy as np
import torch

from agents.gnn_tasks.features import Graphs, describe, empty_graphs
from agents.gnn_tasks.memory import empty_memory, remember
from agents.gnn_tasks.network import PriceNetwork
from agents.table import BID_PRICES
from dpe_gym import Decision
from dpe_gym.model.network import MAX_LINKS
from dpe_gym.model.queues import Queues
from dpe_gym.support.checks import Floats
from solvers.tasks.bid_price import quote
from solvers.tasks.prices import COEFFICIENTS
from solvers.tasks.simple import largest_or_rejection
from solvers.tasks.traffic_estimate import Watcher


class PriceAgent:
    """Takes the action with the most reward net of its corrected bid price, on any number of servers.

    It reads no scenario: all that it knows of the load comes from the tasks that it has seen since `reset`.
    """

    algo = "gnn_tasks"
    given = (BID_PRICES,)

    def __init__(self, network: PriceNetwork) -> None:
        self.network = network
        self.reset()

    def description(self) -> dict[str, Any]:
        return {"network": {"width": self.network.width}, "normalisation": {}}

    def check_size(self, n_users: int, n_servers: int) -> None:
        if n_servers**2 > MAX_LINKS:
            raise ValueError(f"n_servers is {n_servers:,}; {self.algo} takes at most {int(MAX_LINKS**0.5):,}")

    def reset(self) -> None:
        """Call before each workload."""
        self._observer: _Observer | None = None

    def dispatch(self, decision: Decision) -> int:
        if self._observer is None:
            self.check_size(decision.network.n_users, decision.network.n_servers)
            self._observer = _Observer(decision)
        charges = self._observer.see(decision)
        with torch.inference_mode():
            charges[:-1] *= self.network(self._observer.graphs).numpy()[0]
        return largest_or_rejection(decision.reward - charges)


class _Observer:
    """Follows one workload. `graphs` holds its present decision, as tensors."""

    def __init__(self, first: Decision) -> None:
        self._watcher = watcher = Watcher(first)
        self._memory = empty_memory(first.network.n_users, first.network.n_servers)
        self._arrays = empty_graphs(1, watcher.tables)
        self.graphs = Graphs(*map(torch.from_numpy, self._arrays))

    def see(self, decision: Decision) -> Floats:
        """Returns each action's general bid price (A,)."""
        watcher = self._watcher
        _, charges = quote(decision, watcher, COEFFICIENTS)
        queues = Queues(decision.server_free_s, decision.all_devices_free_s, np.zeros(0))
        present = watcher.row, decision.time_left_s, decision.outlook, charges, queues
        known = watcher.summary, watcher.tables, self._memory
        describe(*present, *known, self._arrays, 0)
        remember(watcher.row, *known)
        return charges
