"""The action of DPE-v0 and DPEMobility-v0, to and from an allocation. `DPEEnv` has its table."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dpe_gym.model.allocation import (
    BANDWIDTH,
    OFFLOAD,
    RATIOS,
    SERVER_CPU,
    Allocation,
    check_feasible,
    stacked_ratios,
)
from dpe_gym.model.instance import Instance
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import expm1, log
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined

Floats32 = NDArray[np.float32]

_N_RATIOS = len(RATIOS)
_SCORES, _TOP_SCORES = 0, 1  # the rows of scratch space that choosing the servers uses
_BANDWIDTH_LOAD, _CPU_LOAD = 0, 1  # along the last axis of the servers' loads


def action_space(n_users: int, n_servers: int) -> "spaces.Box[Any]":
    return spaces.Box(-1.0, 1.0, (n_users * (n_servers + _N_RATIOS),), np.float32)


def as_action(action: Any, shape: tuple[int, ...]) -> Floats32:
    """The action as contiguous float32. Its shape is checked here, its values by `all_finite`."""
    try:
        array = np.asarray(action)
    except ValueError:
        raise ValueError(f"action has rows of different lengths; it must have shape {shape}") from None
    if array.shape != shape:
        raise ValueError(f"action has shape {array.shape}; it must have shape {shape}")
    if array.dtype != np.float32:
        if array.dtype.kind not in "iuf":
            raise ValueError(f"action has dtype {array.dtype}; it must hold real numbers")
        # Clipped first, so that a huge float64 does not become infinite in the cast.
        array = np.where(np.isfinite(array), np.clip(array, -1.0, 1.0), array).astype(np.float32)
    return np.ascontiguousarray(array)


def not_finite(action: Floats32) -> ValueError:
    """The error that names an action's first NaN or inf."""
    index = [int(i) for i in np.argwhere(~np.isfinite(action))[0]]
    return ValueError(f"action{index} is {action[tuple(index)]}; every entry must be finite, not NaN or inf")


def decode(instance: Instance, action: Any) -> Allocation:
    server, ratios = decode_arrays(instance, action)
    return Allocation(server, *ratios)


def decode_arrays(instance: Instance, action: Any) -> tuple[Ints, Floats]:
    """`decode` as plain arrays: the servers (N,) and the ratios (6, N)."""
    n_users, n_servers = instance.gain.shape
    flat = as_action(action, (n_users * (n_servers + _N_RATIOS),))
    if not np.isfinite(flat).all():
        raise not_finite(flat)
    server, ratios = np.empty((1, n_users), np.int64), np.empty((_N_RATIOS, n_users))
    load = np.empty((1, n_servers, 2))
    host = np.empty((0, n_users), np.int64) if instance.host is None else instance.host[None].copy()
    gain, max_offload = instance.gain[None].copy(), np.array([instance.max_offload])
    read_actions(flat[None], gain, host, max_offload, server, ratios, load)
    return server[0], ratios


def encode(instance: Instance, allocation: Allocation) -> Floats32:
    check_feasible(instance, allocation)
    server, ratios = allocation.server[None].copy(), stacked_ratios(allocation)[:, None]
    return write_actions(server, ratios, np.array([instance.max_offload]), instance.n_servers)[0]


@compiled
def write_actions(server: Ints, ratios: Floats, max_offload: Floats, n_servers: int) -> Floats32:
    """The actions (B, N * (M + 6)) that play `server` (B, N) and feasible `ratios` (6, B, N)."""
    count, n_users = server.shape
    blocks, span = np.full((count, n_users, n_servers + _N_RATIOS), -1, np.float32), _share_span(n_users)
    for row, user in np.ndindex(server.shape):
        blocks[row, user, server[row, user]] = 1
        for column in range(_N_RATIOS):
            level = ratios[column, row, user]
            if column == OFFLOAD and max_offload[row] > 0:
                level /= max_offload[row]
            elif column in (BANDWIDTH, SERVER_CPU):
                level = math.log1p(level * (span - 1)) / math.log(span)
            blocks[row, user, n_servers + column] = clipped(2 * level - 1, 1.0)
    return blocks.reshape(count, -1)


@inlined
def _share_span(n_users: int) -> float:
    """A share is (span**level - 1) / (span - 1): logarithmic over this span, yet exactly 0 at level 0."""
    return float(max(n_users, 10)) ** 2


@compiled_no_refcount
def all_finite(actions: Floats32) -> bool:
    entries, bad = actions.reshape(actions.size), 0
    for index in range(actions.size):
        bad += not abs(entries[index]) < np.float32(np.inf)
    return bad == 0


@inlined
def clipped(value: float, limit: float) -> float:
    return -limit if value < -limit else limit if value > limit else value


@inlined
def _level(entry: float) -> float:
    """An action's entry, from -1 to 1, as a number from 0 to 1."""
    return (clipped(entry, 1.0) + 1) / 2


@inlined
def _choose_servers(blocks: Floats32, gain: Floats, host: Ints, server: Ints, scratch: Floats) -> None:
    """Give each user the server with its largest score. Ties go to the host, then to the best gain."""
    scores, top = scratch[_SCORES], scratch[_TOP_SCORES]
    ties = 0
    for user in range(len(server)):
        top[user], server[user] = blocks[user, 0], 0
    for other in range(1, gain.shape[1]):
        for user in range(len(server)):
            scores[user] = blocks[user, np.uint64(other)]
        for user in range(len(server)):
            new, old = clipped(scores[user], 1.0), clipped(top[user], 1.0)
            # A mask, because a conditional would become a branch that random actions mispredict.
            server[user] += (other - server[user]) & -np.int64(new > old)
            top[user] = new if new > old else old
            ties += new == old
    if not ties:
        return
    for user in range(len(server)):
        for other in range(server[user] + 1, gain.shape[1]):
            is_tied = clipped(blocks[user, other], 1.0) == top[user]
            if is_tied and gain[user, other] > gain[user, server[user]]:
                server[user] = other
    for user in range(len(host)):
        if host[user] >= 0 and clipped(blocks[user, host[user]], 1.0) == top[user]:
            server[user] = host[user]


@compiled_no_refcount
def read_actions(
    actions: Floats32,
    gain: Floats,
    host: Ints,
    max_offload: Floats,
    server: Ints,
    ratios: Floats,
    load: Floats,
) -> None:
    """Decode finite actions into `server` (B, N) and `ratios` (6, B * N). `load` (B, M, 2) is scratch.

    `host` (B, N) is -1 for a user without one, and has no rows where nobody has one.
    """
    count, n_users, n_servers = gain.shape
    blocks = actions.reshape(server.size, n_servers + _N_RATIOS)
    gains, hosts = gain.reshape(server.size, n_servers), host.reshape(host.size)
    _choose_servers(blocks, gains, hosts, server.reshape(server.size), ratios)
    for user in range(server.size):
        for column in range(_N_RATIOS):
            ratios[column, user] = blocks[user, np.uint64(n_servers + column)]
    log_span = log(_share_span(n_users))
    unit = 1 / expm1(log_span)
    for column in range(_N_RATIOS):
        entries = ratios[column]
        if column in (BANDWIDTH, SERVER_CPU):
            for user in range(server.size):
                entries[user] = clipped(expm1(log_span * _level(entries[user])) * unit, 1.0)
        else:
            for user in range(server.size):
                entries[user] = _level(entries[user])
    # Sum each server's shares, and scale them down where they exceed 1.
    totals = load.reshape(load.size)
    for index in range(load.size):
        totals[index] = 0.0
    for row in range(count):
        for user in range(n_users):
            position, chosen = np.uint64(row * n_users + user), np.uint64(server[row, user])
            load[row, chosen, _BANDWIDTH_LOAD] += ratios[BANDWIDTH, position]
            load[row, chosen, _CPU_LOAD] += ratios[SERVER_CPU, position]
    for index in range(load.size):
        totals[index] = 1 / totals[index] if totals[index] > 1 else 1.0
    # One long loop that counts its own rows: short ones would each be set up for vector instructions.
    env, own_index = np.uint64(0), 0
    for index in range(server.size):
        chosen = np.uint64(server[env, np.uint64(own_index)])
        ratios[OFFLOAD, index] *= max_offload[env]
        ratios[BANDWIDTH, index] *= load[env, chosen, _BANDWIDTH_LOAD]
        ratios[SERVER_CPU, index] *= load[env, chosen, _CPU_LOAD]
        own_index += 1
        if own_index == n_users:
            env, own_index = env + np.uint64(1), 0
