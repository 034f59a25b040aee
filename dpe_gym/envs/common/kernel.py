"""The compiled steps that the single and the batched envs share."""

from typing import NamedTuple

import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32, all_finite, read_actions
from dpe_gym.envs.common.observations import (
    Scales,
    Slots,
    slot_scratch,
    write_observations,
    write_slot_observations,
)
from dpe_gym.model.allocation import RATIOS
from dpe_gym.model.formulas import N_LINK_ROWS, Tables, gather, user_terms
from dpe_gym.model.migration import migrate
from dpe_gym.scenarios.draws import Keys, draw_step
from dpe_gym.scenarios.timeline import Timeline
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, compiled_no_refcount_nogil, inlined

# Envs go through the passes about this many users at a time, so that the scratch space stays in the cache.
_USERS_AT_A_TIME = 1_360
_N_RATIOS = len(RATIOS)
_N_ROWS = _N_RATIOS + N_LINK_ROWS + 2


class State(NamedTuple):
    """The present step of B envs. An array with no rows is not in use, and costs a step nothing."""

    gain: Floats  # (B, N, M)
    data_bits: Floats  # (B, N)
    host: Ints  # (B, N), or no rows
    delay: Floats  # (B, N, M), of migration; or no rows
    steps: Ints  # (B,)
    by_user: Floats  # (2, B * N), the local and server terms of the last step; or no rows
    alike: bool  # all envs have the same tables and data range, so the first few can serve


class Share(NamedTuple):
    """One thread's envs, and its working space for the C of them that go through the passes together."""

    first: int
    end: int
    server: Ints  # (C, N)
    columns: Floats  # (_N_ROWS * C * N,)
    load: Floats  # (C, M, 2)
    levels: Floats32  # (C * N * M,)
    links: Floats32  # from `slot_scratch`


class Draws(NamedTuple):
    """What DPE-v0 draws and observes its next states from."""

    keys: Keys  # (B,)
    mean_gain: Floats  # (B, N, M)
    data_range: Floats  # (B, N, 2)
    fading: bool
    scale_bits: float


class Moves(NamedTuple):
    """What DPEMobility-v0 takes and observes its next slots from."""

    timeline: Timeline
    slots: Slots  # the present one, which shares its arrays with State
    slot_s: Floats  # (B,)
    scales: Scales


def new_share(first: int, end: int, n_users: int, n_servers: int) -> Share:
    rows = min(end - first, max(1, _USERS_AT_A_TIME // n_users))
    return Share(
        first,
        end,
        server=np.empty((rows, n_users), np.int64),
        columns=np.empty(_N_ROWS * rows * n_users),
        load=np.empty((rows, n_servers, 2)),
        levels=np.empty(rows * n_users * n_servers, np.float32),
        links=slot_scratch(n_users, n_servers),
    )


@inlined
def _score(
    actions: Floats32, first: int, last: int, tables: Tables, state: State, share: Share, terms: Floats
) -> None:
    """Write the DPE of the envs `first` to `last` into `terms`, and their choices into `share.server`."""
    rows, n_users = slice(first, last), state.data_bits.shape[1]
    source, server = 0 if state.alike else first, share.server[: last - first]
    table = share.columns[: _N_ROWS * server.size].reshape(-1, server.size)
    ratios, links, local, remote = table[:_N_RATIOS], table[_N_RATIOS:-2], table[-2], table[-1]
    gain, by_user = state.gain[rows], state.by_user
    read_actions(actions[rows], gain, state.host[rows], tables.max_offload[rows], server, ratios, share.load)
    gather(tables, source, gain, state.delay[rows], server, links)
    all_users = tables.users.reshape(len(tables.users), state.data_bits.size)
    sizes = state.data_bits[rows].reshape(server.size)
    for slot in range(server.size):
        user = np.uint64(source * n_users + slot)
        local[slot], remote[slot] = user_terms(all_users, user, sizes[slot], links, ratios, slot)[:2]
    for row in range(last - first):
        local_sum = remote_sum = 0.0
        for slot in range(row * n_users, (row + 1) * n_users):
            local_sum += local[np.uint64(slot)]
            remote_sum += remote[np.uint64(slot)]
        terms[0, first + row], terms[1, first + row] = local_sum, remote_sum
        state.steps[first + row] += 1
    for slot in range(server.size if len(by_user) else 0):
        by_user[0, first * n_users + slot], by_user[1, first * n_users + slot] = local[slot], remote[slot]


@compiled_no_refcount_nogil
def step(
    actions: Floats32,  # (B, N * (M + 6))
    terms: Floats,  # out: (2, B), local and server DPE
    observations: Floats32,  # out: (B, N * M + N)
    tables: Tables,
    state: State,
    share: Share,
    draws: Draws,
) -> bool:
    """Score a share of the envs, and draw on. False, with nothing changed, for NaN or inf anywhere."""
    if not all_finite(actions):
        return False
    for first in range(share.first, share.end, len(share.server)):
        last = min(first + len(share.server), share.end)
        _score(actions, first, last, tables, state, share, terms)
        rows, source = slice(first, last), 0 if state.alike else first
        gain, data, ranges = (
            state.gain[rows],
            state.data_bits[rows],
            draws.data_range[source : source + last - first],
        )
        draw_step(
            draws.keys[rows], state.steps[rows], draws.fading, draws.mean_gain[rows], ranges, gain, data
        )
        write_observations(gain, data, draws.scale_bits, share.levels[: gain.size], observations[rows])
    return True


@compiled_no_refcount_nogil
def mobile_step(
    actions: Floats32,  # (B, N * (M + 6))
    terms: Floats,  # out: (3, B), with the number of migrations last
    observations: Floats32,  # out: (B, N * (5M + 5))
    tables: Tables,
    state: State,
    share: Share,
    moves: Moves,
) -> bool:
    """Score the actions, move the users' states, and show the next slot. Returns what `step` does."""
    if not all_finite(actions):
        return False
    timeline, now = moves.timeline, moves.slots
    for first in range(share.first, share.end, len(share.server)):
        last = min(first + len(share.server), share.end)
        _score(actions, first, last, tables, state, share, terms)
        for row in range(first, last):
            server = share.server[row - first]
            terms[2, row] = migrate(
                server, now.transfer[row], moves.slot_s[row], now.host[row], now.delay[row]
            )
        rows, steps = slice(first, last), state.steps[first:last]
        _show(timeline.gain[rows], steps, now.gain[rows])
        _show(timeline.data_bits[rows], steps, now.data_bits[rows])
        _show(timeline.user_position_m[rows], steps, now.position[rows])
        _show(timeline.user_velocity_mps[rows], steps, now.velocity[rows])
        if len(now.mean_gain):
            _show(timeline.mean_gain[rows], steps, now.mean_gain[rows])
        write_slot_observations(now, first, last, moves.scales, share.links, observations)
    return True


@compiled_no_refcount
def _show(timeline: Floats, steps: Ints, current: Floats) -> None:
    """Copy each env's slot from `timeline` (B, T, ...) to `current` (B, ...)."""
    count, n_slots, size = len(steps), timeline.shape[1], current.size // len(steps)
    source, target = timeline.reshape(count, n_slots, size), current.reshape(count, size)
    for row in range(count):
        # An env that waits for its reset is stepped once more, with no slot left to show.
        slot = np.uint64(min(steps[row], n_slots - 1))
        for index in range(size):
            target[row, index] = source[row, slot, index]
