"""A trained gnn_tasks policy."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from agents.gnn_tasks.features import Graphs, empty_graphs, write_graph
from agents.gnn_tasks.network import PriceNetwork
from agents.gnn_tasks.statistics import count_task, empty_statistics
from agents.table import BID_PRICES
from dpe_gym import Decision, Scenario
from dpe_gym.model.network import MAX_LINKS
from dpe_gym.model.queues import Queues
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.history import TaskHistory
from solvers.tasks.rules.prices import general_prices
from solvers.tasks.rules.rule import options_in_use, require_live_status
from solvers.tasks.rules.simple import largest_or_rejection


class PriceAgent:
    """Takes the action with the most reward net of its corrected bid price, on any number of servers.

    It reads no scenario: all that it knows of the load comes from the tasks that it has seen since `reset`.
    """

    algo = "gnn_tasks"
    given = (BID_PRICES,)
    learned_options = frozenset({"dpe"})  # in the words of `options_in_use`

    def __init__(self, network: PriceNetwork, learned_options: Iterable[str] = learned_options) -> None:
        self.network, self.learned_options = network, frozenset(learned_options)
        self.reset()

    def description(self) -> dict[str, Any]:
        return {
            "network": {"width": self.network.width},
            "normalisation": {},
            "learned_options": sorted(self.learned_options),
        }

    def check_size(self, n_users: int, n_servers: int) -> None:
        if n_servers**2 > MAX_LINKS:
            raise ValueError(f"n_servers is {n_servers:,}; {self.algo} takes at most {int(MAX_LINKS**0.5):,}")

    def observing(self, scenario: Scenario) -> "PriceAgent":
        """The agent itself, as it reads no scenario. Refuses one that it cannot play."""
        require_live_status(self.algo, scenario)
        return self

    def reset(self) -> None:
        """Call before each workload."""
        self._observer: GraphObserver | None = None

    def dispatch(self, decision: Decision) -> int:
        if self._observer is None:
            require_live_status(self.algo, decision.network)
            self.check_size(decision.network.n_users, decision.network.n_servers)
            if new := options_in_use(decision.network) - self.learned_options:
                warnings.warn(
                    f"these weights of {self.algo} never trained with {' or '.join(sorted(new))}; "
                    "give agents.load the scenario to get the shipped ones that did",
                    stacklevel=2,
                )
            self._observer = GraphObserver(decision.network)
        graph, prices = self._observer.observe(decision)
        with torch.inference_mode():
            prices[:-1] *= self.network(graph).numpy()[0]
        return largest_or_rejection(decision.reward - prices)


class GraphObserver:
    """Turns the decisions of one workload into graphs, in their order."""

    def __init__(self, network: TaskNetwork) -> None:
        self._history = TaskHistory(network, general_prices(network))
        self._statistics = empty_statistics(network.n_users, network.n_servers)
        self._graph = empty_graphs(1, self._history.tables)

    def observe(self, decision: Decision) -> tuple[Graphs, Floats]:
        """The decision's graph as tensors, and each action's general bid price (A,)."""
        history = self._history
        history.record_and_price(decision)
        prices = history.prices
        queues = Queues(decision.server_free_s, decision.all_devices_free_s, np.zeros(0))
        known = history.estimates, history.tables, self._statistics
        write_graph(
            history.row, decision.time_left_s, decision.outlook, prices, queues, *known, self._graph, 0
        )
        count_task(history.row, *known)
        return Graphs(*map(torch.from_numpy, self._graph)), prices
