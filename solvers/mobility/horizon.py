"""The planning problem: the links of T slots, taken from an episode or from a forecast."""

from typing import NamedTuple

import numpy as np

from dpe_gym import Instance
from dpe_gym.model.formulas import pack
from dpe_gym.support.checks import Floats, Ints
from solvers.optimal.links import describe_links, normalise

MAX_NODES = 50_000_000


class Horizon(NamedTuple):
    links: Floats  # (T, N, M, LINK_SIZE), without migration delays
    servers: Floats  # (M, SERVER_SIZE)
    delay_cost: Floats  # (T, N), what a second of delay adds to a link's FIXED; 0 for an idle user
    host: Ints  # (N,), before the first slot
    wait_s: Floats  # (N,), the migration delay on that host in the first slot
    transfer_s: Floats  # (N, M), the duration of a migration to each server
    slot_s: float
    unit: float  # the DPE that counts as 1 in `links`: the mean that a user earns alone on its best server


def horizon_of(
    first: Instance, gain: Floats, data_bits: Floats, transfer_s: Floats, slot_s: float
) -> Horizon:
    """Build a horizon from the first slot's instance, and all slots' gains (T, N, M) and sizes (T, N)."""
    n_slots, n_users, n_servers = gain.shape
    n_nodes = n_slots * int(np.minimum(np.ceil(transfer_s / slot_s) + 1, n_slots).sum())
    if n_nodes > MAX_NODES:
        raise ValueError(
            f"slots x n_users x n_servers x the slots of a move is {n_nodes:,}; "
            f"the limit for planning is {MAX_NODES:,}"
        )
    tables = pack(vars(first), 1, n_users, n_servers)
    links = describe_links(tables, gain.copy(), data_bits.copy(), np.zeros((n_users, n_servers)))
    unit, bits = normalise(links), first.max_offload * data_bits
    host = np.array(first.host)
    return Horizon(
        links=links.table.reshape(n_slots, n_users, n_servers, -1),
        servers=links.servers,
        delay_cost=first.delay_weight / np.where(bits > 0, np.maximum(bits, 1e-200), np.inf),
        host=host,
        wait_s=first.migration_delay_s[np.arange(n_users), host],
        transfer_s=transfer_s,
        slot_s=slot_s,
        unit=unit,
    )
