"""A trained gnn policy."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from agents.gnn.batch import make_batch
from agents.gnn.network import GridNetwork
from agents.table import MODEL_GRADIENT
from dpe_gym import Allocation, Instance
from dpe_gym.model.allocation import BANDWIDTH, OFFLOAD, RATIOS, SERVER_CPU, USER_CPU, within_capacity
from dpe_gym.model.formulas import pack
from dpe_gym.support.checks import Floats, Ints
from solvers.baselines import best_user_cpu

# A forward pass takes about 1.5 kB a link.
MAX_LINKS = 2_000_000


class GraphAgent:
    """What gnn and gnn_mobile have in common."""

    algo: str
    network: Any

    def description(self) -> dict[str, Any]:
        """Inputs are normalised instance by instance, so there are no statistics to keep."""
        network = self.network
        shape = {"width": network.width, "layers": len(network.layers), "revision": network.revision}
        return {"network": shape, "normalisation": {}}

    def check_size(self, n_users: int, n_servers: int) -> None:
        if n_users * n_servers > MAX_LINKS:
            raise ValueError(
                f"n_users x n_servers is {n_users:,} x {n_servers:,}; {self.algo}'s limit is {MAX_LINKS:,}"
            )


class GridAgent(GraphAgent):
    """The gnn agent. It acts on any network, in one forward pass over the grid of users and servers."""

    algo = "gnn"
    given = (MODEL_GRADIENT,)

    def __init__(self, network: GridNetwork) -> None:
        self.network = network

    def reset(self) -> None:
        """It keeps nothing from one decision to the next."""

    def allocate(self, instance: Instance) -> Allocation:
        self.check_size(instance.n_users, instance.n_servers)
        # Idle users earn nothing, so they stay where they are and take no share.
        deciding = (instance.data_bits > 0) | (self.network.revision == 1)
        server, ratios = hosts(instance).copy(), np.zeros((len(RATIOS), instance.n_users))
        if deciding.any():
            server[deciding], ratios[:, deciding] = self._decide(instance, deciding)
        if self.network.revision > 1:
            # The network has the same closed form, but on quantities that are capped to suit float32.
            ratios[USER_CPU] = best_user_cpu(instance)
        # float32 may pass a limit by a rounding error.
        ratios[OFFLOAD] = np.minimum(ratios[OFFLOAD], instance.max_offload)
        for share in (BANDWIDTH, SERVER_CPU):
            ratios[share] = within_capacity(server, ratios[share])
        return Allocation(server, *ratios)

    def _decide(self, instance: Instance, users: NDArray[np.bool_]) -> tuple[Ints, Floats]:
        """Servers and ratios for the network that has only these users."""
        tables = pack(vars(instance), 1, instance.n_users, instance.n_servers)
        tables = tables._replace(users=tables.users[:, :, users], preference=tables.preference[:, users])
        state = (instance.gain, instance.data_bits, instance.migration_delay_s)
        batch = make_batch(tables, *(array[None, users] for array in state))
        with torch.inference_mode():
            scores, links = self.network(batch)
            choice = scores.argmax(2)
            ratios = torch.stack(self.network.ratios(batch, links, choice[:, None]))
        return choice.flatten().numpy(), ratios.flatten(1).numpy()


def hosts(instance: Instance) -> Ints:
    """Each user's host or, where the instance names none, its server of best gain."""
    return instance.gain.argmax(axis=1) if instance.host is None else instance.host
