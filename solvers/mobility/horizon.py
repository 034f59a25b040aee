"""The slots to plan for, be they an episode's own or a forecast."""

from typing import NamedTuple

import numpy as np

from dpe_gym import Instance
from dpe_gym.model.formulas import pack
from dpe_gym.support.checks import Floats, Ints
from solvers.optimal.links import describe_links, normalise

MAX_STATES = 50_000_000


class Horizon(NamedTuple):
    links: Floats  # (T, N, M, LINK_SIZE), without migration, in units of `unit`
    servers: Floats  # (M, SERVER_SIZE)
    second_cost: Floats  # (T, N), what a second of delay adds to a link's FIXED; 0 for an idle user
    host: Ints  # (N,), before the first slot
    wait_s: Floats  # (N,), on that host in the first slot
    transfer_s: Floats  # (N, M)
    slot_s: float
    unit: float


def horizon_of(
    first: Instance, gain: Floats, data_bits: Floats, transfer_s: Floats, slot_s: float
) -> Horizon:
    """From the instance of the first slot, and the gains (T, N, M) and data sizes (T, N) of all."""
    n_slots, n_users, n_servers = gain.shape
    states = n_slots * int(np.minimum(np.ceil(transfer_s / slot_s) + 1, n_slots).sum())
    if states > MAX_STATES:
        raise ValueError(
            f"slots x n_users x n_servers x the slots of a move is {states:,}; "
            f"the limit for planning is {MAX_STATES:,}"
        )
    tables = pack(vars(first), 1, n_users, n_servers)
    links = describe_links(tables, gain.copy(), data_bits.copy(), np.zeros((n_users, n_servers)))
    unit, bits = normalise(links), first.max_offload * data_bits
    host = np.array(first.host)
    return Horizon(
        links.table.reshape(n_slots, n_users, n_servers, -1),
        links.servers,
        first.delay_weight / np.where(bits > 0, np.maximum(bits, 1e-200), np.inf),
        host,
        first.migration_delay_s[np.arange(n_users), host],
        transfer_s,
        slot_s,
        unit,
    )
