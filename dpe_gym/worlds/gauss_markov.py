"""The Gauss-Markov mobility model."""

import numpy as np

from dpe_gym.support.checks import Floats
from dpe_gym.worlds.settings import WorldSettings

_HEADING_SPREAD = np.pi / 4
_SPEED, _HEADING = 0, 1  # the rows of the deviations


def gauss_markov(rng: np.random.Generator, scenario: WorldSettings, n_slots: int) -> Floats:
    """Positions (n_slots, N, 2) in metres, of users whose speed and heading drift round their means.

    Each deviation follows x' = a * x + sqrt(1 - a**2) * noise, with a = exp(-slot_s / `memory_s`). The speed
    stays between `min_speed_mps` and `max_speed_mps`, and a user who would leave the disc is reflected.
    """
    n_users, radius_m = scenario.n_users, scenario.radius_m
    low, high = scenario.min_speed_mps, scenario.max_speed_mps
    memory = np.exp(-scenario.slot_s / scenario.memory_s)
    # Places and directions are complex numbers, from the disc's centre.
    place = radius_m * np.sqrt(rng.random(n_users)) * np.exp(2j * np.pi * rng.random(n_users))
    mean_heading = np.exp(2j * np.pi * rng.random(n_users))
    deviation, places = rng.standard_normal((2, n_users)), []
    for _ in range(n_slots):
        places.append(place)
        speed = np.clip((low + high) / 2 + (high - low) / 4 * deviation[_SPEED], low, high)
        step = speed * scenario.slot_s * mean_heading * np.exp(1j * _HEADING_SPREAD * deviation[_HEADING])
        leaves = np.abs(place + step) > radius_m
        # The mirror image of z in an edge with the unit normal u is -u**2 * conj(z).
        mirror = -np.exp(2j * np.angle(place + step))
        step = np.where(leaves, mirror * step.conj(), step)
        mean_heading = np.where(leaves, mirror * mean_heading.conj(), mean_heading)
        deviation[_HEADING, leaves] *= -1
        place = (place + step) * radius_m / np.maximum(np.abs(place + step), radius_m)
        deviation = memory * deviation + np.sqrt(1 - memory**2) * rng.standard_normal((2, n_users))
    return scenario.centre_m + np.stack([np.real(places), np.imag(places)], axis=-1)
