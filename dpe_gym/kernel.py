"""The compiled step that the single and the batched env share."""

import numpy as np
from numpy.typing import NDArray

from dpe_gym.checks import Floats, Ints
from dpe_gym.coding import Floats32, all_finite, read_action, write_observation
from dpe_gym.draws import Keys, draw_step
from dpe_gym.jit import lean
from dpe_gym.model import MAX_OFFLOAD, Tables, user_terms


@lean
def step(
    actions: Floats32,  # (B, N * (M + 6))
    playing: NDArray[np.bool_],  # (B,); the other rows are left alone
    terms: Floats,  # out: (2, B), local and server DPE
    observations: Floats32,  # out: (B, N * M + N)
    users: Floats,  # the four Tables, apart because numba reads plain arguments faster than a tuple
    servers: Floats,
    preference: Floats,
    scalars: Floats,
    mean_gain: Floats,  # (B, N, M)
    data_range: Floats,  # (B, N, 2)
    gain: Floats,  # in and out: (B, N, M)
    data_bits: Floats,  # in and out: (B, N)
    keys: Keys,  # (B,)
    steps: Ints,  # in and out: (B,)
    server: Ints,  # scratch: (N,)
    ratios: Floats,  # scratch: (N, 6)
    load: Floats,  # scratch: (M, 2)
    fading: bool,
    scale_bits: float,
) -> bool:
    """Score the actions and draw the next state. Returns False, with nothing changed, for NaN or inf."""
    if not all_finite(actions):
        return False
    tables = Tables(users, servers, preference, scalars)
    count, n_users = data_bits.shape
    for row in range(count):
        if not playing[row]:
            continue
        read_action(actions[row], gain[row], scalars[row, MAX_OFFLOAD], server, ratios, load)
        local = remote = 0.0
        for user in range(n_users):
            link = gain[row, user, server[user]]
            parts = user_terms(tables, row, user, server[user], link, data_bits[row, user], ratios)
            local += parts[0]
            remote += parts[1]
        terms[0, row], terms[1, row] = local, remote
        steps[row] += 1
        draw_step(keys[row], steps[row], fading, mean_gain[row], data_range[row], gain[row], data_bits[row])
        write_observation(gain[row], data_bits[row], scale_bits, observations[row])
    return True


@lean
def begin(
    rows: Ints, mean_gain: Floats, data_range: Floats, gain: Floats, data_bits: Floats, keys: Keys, fading: bool
) -> None:
    """Draw the first state of the episodes in `rows`."""
    for row in rows:
        draw_step(keys[row], 0, fading, mean_gain[row], data_range[row], gain[row], data_bits[row])


@lean
def observe(rows: Ints, gain: Floats, data_bits: Floats, scale_bits: float, observations: Floats32) -> None:
    for row in rows:
        write_observation(gain[row], data_bits[row], scale_bits, observations[row])
