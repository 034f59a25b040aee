"""The transfer suite: worlds of a kind or range that gnn_mobile is not trained on.

Nothing here may enter its training or validation. Places are complex numbers, from the disc's centre.
"""

from pathlib import Path
from typing import Any

import numpy as np

from dpe_gym import Scenario, load_scenario
from dpe_gym.support.checks import Floats
from dpe_gym.worlds import path_loss, waypoints

_MEGABYTE = 8e6


def ring_roads(rng: np.random.Generator, scenario: Scenario, n_slots: int) -> Floats:
    """Each user circles the centre on one of three rings, in either direction."""
    radius_m = scenario.radius_m * rng.choice([0.35, 0.65, 0.95], scenario.n_users)
    way_m = _distances_m(rng, scenario, n_slots) * rng.choice([-1, 1], scenario.n_users)
    angle = rng.uniform(0, 2 * np.pi, scenario.n_users) + way_m / radius_m
    return _positions(scenario, radius_m * np.exp(1j * angle))


def convoys(rng: np.random.Generator, scenario: Scenario, n_slots: int) -> Floats:
    """Reference point group mobility: five groups, whose members stray round a leader's route."""
    leaders = waypoints(rng, scenario, n_slots)[:, np.arange(scenario.n_users) % 5]
    return leaders + rng.normal(0, 80, leaders.shape[1:]) + rng.normal(0, 20, leaders.shape)


def shuttles(rng: np.random.Generator, scenario: Scenario, n_slots: int) -> Floats:
    """Each user goes to and fro between two places of its own."""
    area, turn = rng.random((2, 2, scenario.n_users))
    first, second = scenario.radius_m * np.sqrt(area) * np.exp(2j * np.pi * turn)
    trips = _distances_m(rng, scenario, n_slots) / np.abs(second - first) + rng.uniform(0, 2, len(first))
    return _positions(scenario, first + (second - first) * np.abs(trips % 2 - 1))


def highways(rng: np.random.Generator, scenario: Scenario, n_slots: int) -> Floats:
    """Three straight roads. A user who drives out of the disc is absent, and later enters where it began."""
    road = rng.integers(3, size=scenario.n_users)
    heading = np.exp(2j * np.pi * rng.random(3))[road]
    aside = rng.uniform(-0.5, 0.5, 3)[road]
    radii = _distances_m(rng, scenario, n_slots) / scenario.radius_m + rng.uniform(0, 2.4, len(road))
    along = (radii % 2.4 - 1.2) * rng.choice([-1, 1], len(road))
    place = (along + 1j * aside) * heading
    return _positions(
        scenario, np.where(np.abs(place) > 1, complex(np.nan, np.nan), scenario.radius_m * place)
    )


def blockage(rng: np.random.Generator, scenario: Scenario, users: Floats, servers: Floats) -> Floats:
    """Each link loses 20 dB for spells of 4 slots on average, a quarter of the time."""
    gain = path_loss(rng, scenario, users, servers)
    blocked = rng.random(gain.shape[1:]) < 1 / 4
    for slot in gain:
        slot[blocked] /= 100
        blocked ^= rng.random(blocked.shape) < np.where(blocked, 1 / 4, 1 / 12)
    return gain


def sectors(rng: np.random.Generator, scenario: Scenario, users: Floats, servers: Floats) -> Floats:
    """Each server has one antenna, with 8 dB of gain, a beam 65 degrees wide, and 20 dB less behind it."""
    bearing = (users[:, :, None] - servers) @ np.array([1, 1j])
    off_axis = np.angle(bearing * np.exp(2j * np.pi * rng.random(len(servers))), deg=True)
    level_db = 8 - np.minimum(12 * (off_axis / 65) ** 2, 20)
    return path_loss(rng, scenario, users, servers) * 10 ** (level_db / 10)


def _distances_m(rng: np.random.Generator, scenario: Scenario, n_slots: int) -> Floats:
    """(n_slots, N), covered by users who each keep one speed."""
    speed = rng.uniform(scenario.min_speed_mps, scenario.max_speed_mps, scenario.n_users)
    return np.outer(np.arange(n_slots) * scenario.slot_s, speed)


def _positions(scenario: Scenario, places: np.ndarray) -> Floats:
    return scenario.centre_m + np.stack([places.real, places.imag], axis=-1)


# The fields in which each differs from commute.
GENERATED: dict[str, dict[str, Any]] = {
    "unequal": {
        "server_cpu_hz": [1e9, 4e9, 16e9, 48e9],
        "bandwidth_hz": [20e6, 1e6, 8e6, 3e6],
        "link_bps": [40e6, 100e6, 4e6, 10e6],
        "state_bits": 200 * _MEGABYTE,
    },
    "ring_roads": {"movement": ring_roads, "state_bits": 200 * _MEGABYTE},
    "convoys": {"movement": convoys, "state_bits": 300 * _MEGABYTE},
    "highways": {
        "movement": highways,
        "radius_m": 3000,
        "min_speed_mps": 22,
        "max_speed_mps": 36,
        "slot_s": 10,
        "state_bits": 60 * _MEGABYTE,
    },
    "blockage": {"movement": "gauss_markov", "channel": blockage, "state_bits": 150 * _MEGABYTE},
    "sectors": {"movement": shuttles, "channel": sectors, "state_bits": 300 * _MEGABYTE},
}


def transfer_worlds(traces: dict[str, Path]) -> list[Scenario]:
    """A world for each named trace file, and then the generated ones."""
    recorded = {name: {"traces_file": path} for name, path in traces.items()}
    return [load_scenario("commute", name=name, **fields) for name, fields in (recorded | GENERATED).items()]
