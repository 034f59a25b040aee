"""The compiled scoring of actions, with which a step of DPE-v0 and of DPEMobility-v0 begins."""

from typing import NamedTuple

import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32, read_actions
from dpe_gym.model.allocation import RATIOS
from dpe_gym.model.formulas import LOCAL_TERM, N_LINK_ROWS, SERVER_TERM, Tables, gather, user_terms
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import inlined

# Envs are stepped in groups of about this many users, so that the scratch space stays in the cache.
_USERS_AT_A_TIME = 1_360
_N_RATIOS = len(RATIOS)
# The scratch table has a column for each user: its ratios, its chosen link, and then its two terms.
_LOCAL_ROW, _SERVER_ROW, _N_ROWS = range(_N_RATIOS + N_LINK_ROWS, _N_RATIOS + N_LINK_ROWS + 3)


class State(NamedTuple):
    """The present step of B envs. An array with no rows is not in use, and costs a step nothing."""

    gain: Floats  # (B, N, M)
    data_bits: Floats  # (B, N)
    host: Ints  # (B, N), or no rows
    delay: Floats  # (B, N, M), of migration; or no rows
    steps: Ints  # (B,)
    by_user: Floats  # (2, B * N), the local and server terms of the last step; or no rows
    alike: bool  # all envs have the same tables and data range, so those of the first group serve for all


class Workspace(NamedTuple):
    """One thread's envs, `first` up to `end`, and its scratch space for a group of C of them."""

    first: int
    end: int
    server: Ints  # (C, N)
    columns: Floats  # (_N_ROWS * C * N,)
    load: Floats  # (C, M, 2)


def new_workspace(first: int, end: int, n_users: int, n_servers: int) -> Workspace:
    rows = min(end - first, max(1, _USERS_AT_A_TIME // n_users))
    return Workspace(
        first,
        end,
        server=np.empty((rows, n_users), np.int64),
        columns=np.empty(_N_ROWS * rows * n_users),
        load=np.empty((rows, n_servers, 2)),
    )


@inlined
def score(
    actions: Floats32, first: int, last: int, tables: Tables, state: State, work: Workspace, terms: Floats
) -> None:
    """Write the DPE of the envs `first` to `last` into `terms`, and their choices into `work.server`."""
    rows, n_users = slice(first, last), state.data_bits.shape[1]
    source, server = 0 if state.alike else first, work.server[: last - first]
    table = work.columns[: _N_ROWS * server.size].reshape(-1, server.size)
    ratios, links = table[:_N_RATIOS], table[_N_RATIOS:_LOCAL_ROW]
    local, remote = table[_LOCAL_ROW], table[_SERVER_ROW]
    gain, by_user = state.gain[rows], state.by_user
    read_actions(actions[rows], gain, state.host[rows], tables.max_offload[rows], server, ratios, work.load)
    gather(tables, source, gain, state.delay[rows], server, links)
    all_users = tables.users.reshape(len(tables.users), state.data_bits.size)
    sizes = state.data_bits[rows].reshape(server.size)
    for column in range(server.size):
        user = np.uint64(source * n_users + column)
        parts = user_terms(all_users, user, sizes[column], links, ratios, column)
        local[column], remote[column] = parts[LOCAL_TERM], parts[SERVER_TERM]
    for row in range(last - first):
        local_sum = remote_sum = 0.0
        for column in range(row * n_users, (row + 1) * n_users):
            local_sum += local[np.uint64(column)]
            remote_sum += remote[np.uint64(column)]
        terms[LOCAL_TERM, first + row], terms[SERVER_TERM, first + row] = local_sum, remote_sum
        state.steps[first + row] += 1
    if len(by_user):
        for column in range(server.size):
            by_user[LOCAL_TERM, first * n_users + column] = local[column]
            by_user[SERVER_TERM, first * n_users + column] = remote[column]
