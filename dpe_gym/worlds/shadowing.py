"""Path loss with spatially correlated log-normal shadowing."""

import numpy as np

from dpe_gym.support.checks import Floats
from dpe_gym.worlds.path_loss import path_loss
from dpe_gym.worlds.settings import WorldSettings

_WAVES = 128
_GOLDEN_ANGLE = 2.39996
_AT_A_TIME = 120  # places, so that their waves stay in the processor's cache


def shadowing(
    rng: np.random.Generator, scenario: WorldSettings, user_position_m: Floats, server_position_m: Floats
) -> Floats:
    """Linear mean gains (T, N, M) between users (T, N, 2) and servers (M, 2).

    Each server has a map of its own, fixed over the episode. In decibels it has mean 0, the standard
    deviation `shadowing_db`, and the correlation exp(-distance / `shadowing_distance_m`) between two places.

    A map is a sum of plane waves with random phases. Their wave numbers k come from the spectrum of that
    correlation, under which P(k > r) = 1 / sqrt(1 + (r * shadowing_distance_m)**2).
    """
    tails = (np.arange(1, _WAVES + 1) - rng.random(_WAVES)) / _WAVES
    cycles_per_m = np.sqrt(tails**-2 - 1) / (2 * np.pi * scenario.shadowing_distance_m)
    # The golden angle spreads the waves of each length over all directions.
    direction = rng.uniform(0, 2 * np.pi) + _GOLDEN_ANGLE * np.arange(_WAVES)
    waves = cycles_per_m * np.array([np.cos(direction), np.sin(direction)])
    phase = rng.uniform(0, 2 * np.pi, (_WAVES, len(server_position_m)))
    cosines, sines = np.cos(phase).astype(np.float32), np.sin(phase).astype(np.float32)

    def maps_at(places: Floats) -> Floats:
        cycles = places @ waves
        cycles -= np.rint(cycles)
        # Within one cycle, float32 is exact enough, and its sine is many times faster.
        angle = cycles.astype(np.float32) * np.float32(2 * np.pi)
        return np.cos(angle) @ cosines - np.sin(angle) @ sines

    places = user_position_m.reshape(-1, 2)
    sums = np.concatenate(
        [maps_at(places[first : first + _AT_A_TIME]) for first in range(0, len(places), _AT_A_TIME)]
    )
    level_db = scenario.shadowing_db * np.sqrt(2 / _WAVES) * sums.reshape(*user_position_m.shape[:2], -1)
    return path_loss(rng, scenario, user_position_m, server_position_m) * 10 ** (level_db / 10)
