"""The compiled step that the single and the batched env share."""

import numpy as np

from dpe_gym.envs.coding import Floats32, all_finite, read_actions, write_observations
from dpe_gym.model.allocation import RATIOS
from dpe_gym.model.formulas import N_LINK_ROWS, Tables, gather, user_terms
from dpe_gym.scenarios.draws import Keys, draw_step
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import lean

# Envs go through the passes about this many users at a time, so that the scratch space stays in the cache.
_USERS_AT_A_TIME = 1_360
_N_RATIOS = len(RATIOS)
_N_ROWS = _N_RATIOS + N_LINK_ROWS + 2


def scratch(count: int, n_users: int, n_servers: int) -> tuple[Ints, Floats, Floats, Floats32]:
    """The last four array arguments of `step`."""
    rows = min(count, max(1, _USERS_AT_A_TIME // n_users))
    return (
        np.empty((rows, n_users), np.int64),
        np.empty(_N_ROWS * rows * n_users),
        np.empty((rows, n_servers, 2)),
        np.empty(rows * n_users * n_servers, np.float32),
    )


@lean
def step(
    actions: Floats32,  # (B, N * (M + 6))
    terms: Floats,  # out: (2, B), local and server DPE
    observations: Floats32,  # out: (B, N * M + N)
    users: Floats,  # the four Tables, apart because numba reads plain arguments faster than a tuple
    servers: Floats,
    preference: Floats,
    max_offload: Floats,
    mean_gain: Floats,  # (B, N, M)
    data_range: Floats,  # (B, N, 2)
    gain: Floats,  # in and out: (B, N, M)
    data_bits: Floats,  # in and out: (B, N)
    keys: Keys,  # (B,)
    steps: Ints,  # in and out: (B,)
    hosts: Ints,
    columns: Floats,
    load: Floats,
    levels: Floats32,
    alike: bool,  # all envs have the same tables and data range, so the first few can serve
    fading: bool,
    scale_bits: float,
) -> bool:
    """Score the actions and draw the next state. Returns False, with nothing changed, for NaN or inf."""
    if not all_finite(actions):
        return False
    tables = Tables(users, servers, preference, max_offload)
    count, n_users = data_bits.shape
    all_users = users.reshape(len(users), data_bits.size)
    for first in range(0, count, len(hosts)):
        last = min(first + len(hosts), count)
        source = 0 if alike else first
        server, gains, data = hosts[: last - first], gain[first:last], data_bits[first:last]
        table = columns[: _N_ROWS * server.size].reshape(-1, server.size)
        ratios, links, local, remote = table[:_N_RATIOS], table[_N_RATIOS:-2], table[-2], table[-1]
        read_actions(actions[first:last], gains, max_offload[first:last], server, ratios, load)
        gather(tables, source, gains, gains[:0], server, links)
        sizes = data.reshape(data.size)
        for slot in range(server.size):
            user = np.uint64(source * n_users + slot)
            local[slot], remote[slot] = user_terms(all_users, user, sizes[slot], links, ratios, slot)[:2]
        for row in range(last - first):
            local_sum = remote_sum = 0.0
            for slot in range(row * n_users, (row + 1) * n_users):
                local_sum += local[np.uint64(slot)]
                remote_sum += remote[np.uint64(slot)]
            terms[0, first + row], terms[1, first + row] = local_sum, remote_sum
            steps[first + row] += 1
        rows, ranges = slice(first, last), data_range[source : source + last - first]
        draw_step(keys[rows], steps[rows], fading, mean_gain[rows], ranges, gains, data)
        write_observations(gains, data, scale_bits, levels[: gains.size], observations[rows])
    return True
