"""The Manhattan mobility model, with stops at junctions."""

import numpy as np

from dpe_gym.support.checks import Floats
from dpe_gym.worlds.settings import WorldSettings

# As factors on a heading in the complex plane: straight on half of the time, else left or right.
_TURNS = np.array([1, 1, 1j, -1j])


def street_grid(rng: np.random.Generator, scenario: WorldSettings, n_slots: int) -> Floats:
    """Positions (n_slots, N, 2) in metres, on a square grid of streets inside the scenario's disc.

    The streets are `block_m` apart. A user keeps one speed, stops at every other junction on average,
    for up to `max_stop_s`, and turns back at the edge of the grid.
    """
    block_m = min(scenario.block_m, np.sqrt(2) * scenario.radius_m)
    n_blocks = int(np.sqrt(2) * scenario.radius_m / block_m)
    time_s = np.arange(n_slots) * scenario.slot_s
    n_legs = int(scenario.max_speed_mps * time_s[-1] / block_m) + 4
    one, legs = (scenario.n_users, 1), (scenario.n_users, n_legs)
    headings = 1j ** rng.integers(4, size=one) * np.cumprod(_TURNS[rng.integers(4, size=legs)], axis=1)
    east, north = rng.integers(2 * n_blocks, size=(2, *one))
    junctions = east + 1j * north + np.cumsum(headings, axis=1)
    drive_s = block_m / np.maximum(rng.uniform(scenario.min_speed_mps, scenario.max_speed_mps, one), 1e-9)
    stop_s = np.maximum(rng.uniform(-1, 1, legs), 0) * scenario.max_stop_s
    leaves_s = np.cumsum(drive_s + stop_s, axis=1)
    leaves_s -= rng.uniform(leaves_s[:, :1], leaves_s[:, 1:2])  # the episode begins within the second leg
    arrives_and_leaves_s = np.stack([leaves_s - stop_s, leaves_s], axis=2).reshape(scenario.n_users, -1)
    routes = zip(arrives_and_leaves_s, np.repeat(junctions, 2, axis=1), strict=True)
    places = np.column_stack([np.interp(time_s, *route) for route in routes])
    # The routes run on an endless grid, in blocks. Folding it to and fro brings them onto this one.
    endless = np.stack([places.real, places.imag], axis=-1)
    folded = np.abs(endless % (2 * n_blocks) - n_blocks)
    return scenario.centre_m + (folded - n_blocks / 2) * block_m
