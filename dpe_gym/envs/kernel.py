"""The compiled steps that the single and the batched envs share."""

import numpy as np

from dpe_gym.envs.coding import Floats32, all_finite, read_actions
from dpe_gym.envs.observations import write_observations, write_slot_observations
from dpe_gym.model.allocation import RATIOS
from dpe_gym.model.formulas import N_LINK_ROWS, Tables, gather, user_terms
from dpe_gym.model.migration import migrate
from dpe_gym.scenarios.draws import Keys, draw_step
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import inlined, lean

# Envs go through the passes about this many users at a time, so that the scratch space stays in the cache.
_USERS_AT_A_TIME = 1_360
_N_RATIOS = len(RATIOS)
_N_ROWS = _N_RATIOS + N_LINK_ROWS + 2


def scratch(count: int, n_users: int, n_servers: int) -> tuple[Ints, Floats, Floats]:
    """The arguments `chosen`, `columns` and `load` of both steps."""
    rows = min(count, max(1, _USERS_AT_A_TIME // n_users))
    return (
        np.empty((rows, n_users), np.int64),
        np.empty(_N_ROWS * rows * n_users),
        np.empty((rows, n_servers, 2)),
    )


@inlined
def _score(
    actions: Floats32,
    first: int,
    last: int,
    tables: Tables,
    source: int,
    gain: Floats,
    data_bits: Floats,
    host: Ints,
    delay: Floats,
    server: Ints,
    columns: Floats,
    load: Floats,
    terms: Floats,
    by_user: Floats,
) -> None:
    """Score the envs `first` to `last`, whose tables begin at `source`. Their choices go to `server`."""
    rows, n_users = slice(first, last), data_bits.shape[1]
    table = columns[: _N_ROWS * server.size].reshape(-1, server.size)
    ratios, links, local, remote = table[:_N_RATIOS], table[_N_RATIOS:-2], table[-2], table[-1]
    read_actions(actions[rows], gain[rows], host[rows], tables.max_offload[rows], server, ratios, load)
    gather(tables, source, gain[rows], delay[rows], server, links)
    all_users, sizes = (
        tables.users.reshape(len(tables.users), data_bits.size),
        data_bits[rows].reshape(server.size),
    )
    for slot in range(server.size):
        user = np.uint64(source * n_users + slot)
        local[slot], remote[slot] = user_terms(all_users, user, sizes[slot], links, ratios, slot)[:2]
    for row in range(last - first):
        local_sum = remote_sum = 0.0
        for slot in range(row * n_users, (row + 1) * n_users):
            local_sum += local[np.uint64(slot)]
            remote_sum += remote[np.uint64(slot)]
        terms[0, first + row], terms[1, first + row] = local_sum, remote_sum
    for slot in range(server.size if len(by_user) else 0):
        by_user[0, first * n_users + slot], by_user[1, first * n_users + slot] = local[slot], remote[slot]


@lean
def step(
    actions: Floats32,  # (B, N * (M + 6))
    terms: Floats,  # out: (2, B), local and server DPE
    observations: Floats32,  # out: (B, N * M + N)
    users: Floats,  # the four Tables, apart because numba reads plain arguments faster than a tuple
    servers: Floats,
    preference: Floats,
    max_offload: Floats,
    gain: Floats,  # in and out: (B, N, M)
    data_bits: Floats,  # in and out: (B, N)
    host: Ints,  # (B, N), or no rows
    delay: Floats,  # (B, N, M), or no rows
    steps: Ints,  # in and out: (B,)
    by_user: Floats,  # out: (2, B * N), or no rows
    chosen: Ints,
    columns: Floats,
    load: Floats,
    alike: bool,  # all envs have the same tables and data range, so the first few can serve
    mean_gain: Floats,  # (B, N, M)
    data_range: Floats,  # (B, N, 2)
    keys: Keys,  # (B,)
    fading: bool,
    scale_bits: float,
    levels: Floats32,
) -> bool:
    """Score the actions and draw the next state. Returns False, with nothing changed, for NaN or inf."""
    if not all_finite(actions):
        return False
    tables = Tables(users, servers, preference, max_offload)
    for first in range(0, len(steps), len(chosen)):
        last = min(first + len(chosen), len(steps))
        source, server = 0 if alike else first, chosen[: last - first]
        _score(
            actions,
            first,
            last,
            tables,
            source,
            gain,
            data_bits,
            host,
            delay,
            server,
            columns,
            load,
            terms,
            by_user,
        )
        for row in range(first, last):
            steps[row] += 1
        rows, ranges = slice(first, last), data_range[source : source + last - first]
        gains, data = gain[rows], data_bits[rows]
        draw_step(keys[rows], steps[rows], fading, mean_gain[rows], ranges, gains, data)
        write_observations(gains, data, scale_bits, levels[: gains.size], observations[rows])
    return True


@lean
def mobile_step(
    actions: Floats32,  # as far as `alike`, the arguments of `step`
    terms: Floats,  # out: (3, B), with the number of migrations last
    observations: Floats32,  # out: (B, N * (5M + 5))
    users: Floats,
    servers: Floats,
    preference: Floats,
    max_offload: Floats,
    gain: Floats,
    data_bits: Floats,
    host: Ints,  # in and out
    delay: Floats,  # in and out
    steps: Ints,
    by_user: Floats,
    chosen: Ints,
    columns: Floats,
    load: Floats,
    alike: bool,
    transfer: Floats,  # (B, N, M)
    position: Floats,  # out: (B, N, 2)
    velocity: Floats,  # out: (B, N, 2)
    server_position: Floats,  # (B, M, 2)
    scales: Floats,
    links: Floats32,  # scratch
    slot_s: Floats,  # (B,)
    all_gains: Floats,  # the four arrays of the Timeline
    all_data: Floats,
    all_positions: Floats,
    all_velocities: Floats,
) -> bool:
    """Score the actions, move the users' states, and show the next slot."""
    if not all_finite(actions):
        return False
    tables = Tables(users, servers, preference, max_offload)
    for first in range(0, len(steps), len(chosen)):
        last = min(first + len(chosen), len(steps))
        source, server = 0 if alike else first, chosen[: last - first]
        _score(
            actions,
            first,
            last,
            tables,
            source,
            gain,
            data_bits,
            host,
            delay,
            server,
            columns,
            load,
            terms,
            by_user,
        )
        for row in range(first, last):
            terms[2, row] = migrate(server[row - first], transfer[row], slot_s[row], host[row], delay[row])
            steps[row] += 1
        rows = slice(first, last)
        _show(all_gains[rows], steps[rows], gain[rows])
        _show(all_data[rows], steps[rows], data_bits[rows])
        _show(all_positions[rows], steps[rows], position[rows])
        _show(all_velocities[rows], steps[rows], velocity[rows])
        state = gain[rows], data_bits[rows], host[rows], delay[rows], transfer[rows]
        places = position[rows], velocity[rows], server_position[rows]
        write_slot_observations(*state, *places, scales, links, observations[rows])
    return True


@lean
def _show(timeline: Floats, steps: Ints, current: Floats) -> None:
    """Copy each env's slot from `timeline` (B, T, ...) to `current` (B, ...)."""
    count, n_slots, size = len(steps), timeline.shape[1], current.size // len(steps)
    source, target = timeline.reshape(count, n_slots, size), current.reshape(count, size)
    for row in range(count):
        # An env that waits for its reset is stepped once more, with no slot left to show.
        slot = np.uint64(min(steps[row], n_slots - 1))
        for index in range(size):
            target[row, index] = source[row, slot, index]
