"""The Manhattan mobility model, with stops at junctions."""

from typing import TYPE_CHECKING

import numpy as np

from dpe_gym.support.checks import Floats

if TYPE_CHECKING:
    from dpe_gym.scenarios.parameters import Parameters as Scenario

# As factors on a heading in the complex plane: straight on half of the time, else left or right.
_TURNS = np.array([1, 1, 1j, -1j])


def street_grid(rng: np.random.Generator, scenario: "Scenario", n_slots: int) -> Floats:
    """Positions (n_slots, N, 2) in metres, on a square grid of streets inside the scenario's disc.

    The streets are `block_m` apart. A user keeps one speed, stops at every other junction on average,
    for up to `max_stop_s`, and turns back at the edge of the grid.
    """
    block_m = min(scenario.block_m, np.sqrt(2) * scenario.radius_m)
    n_blocks = int(np.sqrt(2) * scenario.radius_m / block_m)
    time_s = np.arange(n_slots) * scenario.slot_s
    n_legs = int(scenario.max_speed_mps * time_s[-1] / block_m) + 4
    places = np.empty((n_slots, scenario.n_users), complex)
    for user in range(scenario.n_users):
        drive_s = block_m / max(rng.uniform(scenario.min_speed_mps, scenario.max_speed_mps), 1e-9)
        headings = 1j ** rng.integers(4) * np.cumprod(_TURNS[rng.integers(4, size=n_legs)])
        junctions = complex(*rng.integers(2 * n_blocks, size=2)) + np.cumsum(headings)
        stop_s = np.maximum(rng.uniform(-1, 1, n_legs), 0) * scenario.max_stop_s
        leaves_s = np.cumsum(drive_s + stop_s)
        arrives_and_leaves_s = np.column_stack([leaves_s - stop_s, leaves_s]).ravel()
        start_s = rng.uniform(leaves_s[0], leaves_s[1])
        places[:, user] = np.interp(start_s + time_s, arrives_and_leaves_s, np.repeat(junctions, 2))
    # The routes run on an endless grid, in blocks. Folding it to and fro brings them onto this one.
    endless = np.stack([places.real, places.imag], axis=-1)
    folded = np.abs(endless % (2 * n_blocks) - n_blocks)
    return scenario.centre_m + (folded - n_blocks / 2) * block_m
