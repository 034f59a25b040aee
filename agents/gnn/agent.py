"""A trained gnn policy."""

from typing import Any

import numpy as np
import torch

from agents.gnn.network import GridNetwork
from agents.gnn.problems import problems
from dpe_gym import Allocation, Instance
from dpe_gym.model.allocation import BANDWIDTH, OFFLOAD, SERVER_CPU, within_capacity
from dpe_gym.model.formulas import pack

# A forward pass takes about 1.5 kB a link.
MAX_LINKS = 2_000_000


class GridAgent:
    """Acts on any network, in one forward pass."""

    algo = "gnn"

    def __init__(self, network: GridNetwork) -> None:
        self.network = network

    @classmethod
    def untrained(cls, algo: str, description: dict[str, Any]) -> "GridAgent":
        return cls(GridNetwork(**description["network"]))

    def description(self) -> dict[str, Any]:
        """Inputs are normalised instance by instance, so there are no statistics to keep."""
        return {
            "network": {"width": self.network.width, "layers": len(self.network.layers)},
            "normalisation": {},
        }

    def check_size(self, n_users: int, n_servers: int) -> None:
        if n_users * n_servers > MAX_LINKS:
            raise ValueError(
                f"n_users x n_servers is {n_users:,} x {n_servers:,}; gnn's limit is {MAX_LINKS:,}"
            )

    def allocate(self, instance: Instance) -> Allocation:
        self.check_size(instance.n_users, instance.n_servers)
        tables = pack(vars(instance), 1, instance.n_users, instance.n_servers)
        batch = problems(tables, instance.gain[None], instance.data_bits[None])
        with torch.inference_mode():
            scores, links = self.network(batch)
            choice = scores.argmax(2)
            ratios = torch.stack(self.network.ratios(batch, links, choice[:, None]))[:, 0, 0].double().numpy()
        # float32 may pass a limit by a rounding error.
        server, ratios[OFFLOAD] = choice[0].numpy(), np.minimum(ratios[OFFLOAD], instance.max_offload)
        for share in (BANDWIDTH, SERVER_CPU):
            ratios[share] = within_capacity(server, ratios[share])
        return Allocation(server, *ratios)
