"""A trained gnn_tasks policy."""

from typing import Any

import numpy as np
import torch

from agents.gnn_tasks.features import Graphs, empty_graphs, write_graph
from agents.gnn_tasks.network import PriceNetwork
from agents.gnn_tasks.statistics import count_task, empty_statistics
from agents.table import BID_PRICES
from dpe_gym import Decision
from dpe_gym.model.network import MAX_LINKS
from dpe_gym.model.queues import Queues
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.history import TaskHistory
from solvers.tasks.rules.prices import COEFFICIENTS
from solvers.tasks.rules.simple import largest_or_rejection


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
        self._observer: GraphObserver | None = None

    def dispatch(self, decision: Decision) -> int:
        if self._observer is None:
            self.check_size(decision.network.n_users, decision.network.n_servers)
            self._observer = GraphObserver(decision.network)
        graph, prices = self._observer.observe(decision)
        with torch.inference_mode():
            prices[:-1] *= self.network(graph).numpy()[0]
        return largest_or_rejection(decision.reward - prices)


class GraphObserver:
    """Turns the decisions of one workload into graphs, in their order."""

    def __init__(self, network: TaskNetwork) -> None:
        self._history = TaskHistory(network)
        self._statistics = empty_statistics(network.n_users, network.n_servers)
        self._graph = empty_graphs(1, self._history.tables)

    def observe(self, decision: Decision) -> tuple[Graphs, Floats]:
        """The decision's graph as tensors, and each action's general bid price (A,)."""
        history = self._history
        _, prices = history.record_and_price(decision, COEFFICIENTS)
        queues = Queues(decision.server_free_s, decision.all_devices_free_s, np.zeros(0))
        known = history.estimates, history.tables, self._statistics
        write_graph(
            history.row, decision.time_left_s, decision.outlook, prices, queues, *known, self._graph, 0
        )
        count_task(history.row, *known)
        return Graphs(*map(torch.from_numpy, self._graph)), prices
