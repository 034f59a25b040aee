"""Migration delays: a user's state has to follow it to a new server, and that takes time."""

import numpy as np

from dpe_gym.model.instance import Instance
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount

MAX_MOVE_SLOTS = 1_000


def check_move_slots(state_bits: Floats, link_bps: Floats, slot_s: float) -> None:
    slots = np.max(state_bits) / np.min(link_bps) / slot_s
    if slots > MAX_MOVE_SLOTS:
        raise ValueError(
            f"state_bits / link_bps / slot_s is {slots:,.0f}; a move takes at most {MAX_MOVE_SLOTS:,} slots"
        )


def transfer_s(state_bits: Floats, link_bps: Floats) -> Floats:
    """Seconds for a move, (..., N, M) = state_bits (..., N) / link_bps (..., M). 0 with one server."""
    somewhere_to_go = link_bps.shape[-1] > 1
    return somewhere_to_go * state_bits[..., :, None] / link_bps[..., None, :]


def first_delay_s(transfer: Floats, host: Ints) -> Floats:
    """Migration delays in seconds, (..., N, M): 0 on a user's `host` (..., N), and `transfer` elsewhere."""
    return np.where(host[..., None] == np.arange(transfer.shape[-1]), 0.0, transfer)


def transfer_s_of(instance: Instance) -> Floats:
    """`transfer_s` (N, M) from one slot, in which state_bits[n] = max over m of delay[n, m] * link_bps[m]."""
    state_bits = (instance.migration_delay_s * instance.link_bps).max(axis=1)
    return transfer_s(state_bits, instance.link_bps)


@compiled_no_refcount
def migrate(server: Ints, transfer: Floats, slot_s: float, host: Ints, delay: Floats) -> int:
    """Update `host` (N,) and `delay` (N, M) for a slot played on `server` (N,). Returns how many users moved.

    delay[n, server[n]] becomes max(itself - slot_s, 0),
    and delay[n, m] is transfer[n, m] elsewhere. All are in seconds.
    """
    moved = 0
    for user in range(len(server)):
        old, new = np.uint64(host[user]), np.uint64(server[user])
        wait = max(delay[user, new] - slot_s, 0.0)
        delay[user, old] = transfer[user, old]
        delay[user, new] = wait
        host[user] = server[user]
        moved += old != new
    return moved
