"""Movements and a channel that widen the worlds of gnn_mobile's training beyond the built-in ones.

Each episode draws its own parameters. Places are complex numbers, from the disc's centre.
"""

import numpy as np

from dpe_gym import Scenario
from dpe_gym.support.checks import Floats
from dpe_gym.worlds import gauss_markov, path_loss, street_grid, waypoints

_TRIPS = 24


def trips_with_pauses(rng: np.random.Generator, scenario: Scenario, n_slots: int) -> Floats:
    """Trips with pauses between them: to anywhere, to somewhere near, or to a few popular places."""
    trips, radius_m = (scenario.n_users, _TRIPS), scenario.radius_m
    popular = 0.7 * radius_m * _in_disc(rng, (int(rng.integers(1, 5)),))
    near_popular = rng.choice(popular, trips) + rng.uniform(0.1, 0.5) * radius_m * _in_disc(rng, trips)
    near_home = radius_m * (
        0.8 * _in_disc(rng, (scenario.n_users, 1)) + rng.uniform(0.1, 0.6) * _in_disc(rng, trips)
    )
    kind = rng.choice(3, trips, p=rng.dirichlet([0.6, 0.6, 0.4]))
    stops = np.choose(kind, [radius_m * _in_disc(rng, trips), near_popular, near_home])
    # A trip has a corner: of two streets at right angles, or a detour.
    legs = np.diff(stops, axis=1, append=stops[:, :1])
    detour = legs * (0.5 + rng.uniform(0, 0.6) * _in_disc(rng, trips))
    corners = stops + (legs.real if rng.random() < 0.5 else detour)
    route = np.stack([stops, stops, corners], axis=2).reshape(scenario.n_users, -1)

    speed = rng.uniform(scenario.min_speed_mps, scenario.max_speed_mps, route.shape)
    speed *= rng.lognormal(0, rng.uniform(0, 0.8), (scenario.n_users, 1))
    leg_s = np.abs(np.diff(route, axis=1, prepend=route[:, :1])) / speed + 1e-6
    # A trip is three points of the route: its stop twice, for the pause between them, and its corner.
    leg_s[:, 1::3] += rng.lognormal(np.log(scenario.slot_s) + rng.uniform(-2, 2.5), 1.2, trips)
    time_s = np.cumsum(leg_s, axis=1)
    start_s = rng.uniform(time_s[:, :1], time_s[:, 9:10])  # during the first three trips
    slots_s = start_s + np.arange(n_slots) * scenario.slot_s
    users = zip(slots_s, time_s, route, strict=True)
    places = np.column_stack([np.interp(now % times[-1], times, stops) for now, times, stops in users])
    places += rng.choice([0, 30]) * _in_disc(rng, places.shape)  # the error of a position fix
    return scenario.centre_m + np.stack([places.real, places.imag], axis=-1)


def leaving_and_returning(rng: np.random.Generator, scenario: Scenario, n_slots: int) -> Floats:
    """Any of the other movements, whose users leave for spells and return wherever they have got to."""
    movements = *[trips_with_pauses] * 3, waypoints, street_grid, gauss_markov
    positions = movements[rng.integers(len(movements))](rng, scenario, n_slots)
    share, stay_slots = rng.uniform(0.3, 0.9), np.exp(rng.uniform(np.log(6), np.log(80)))
    leaving, returning = 1 / stay_slots, share / (1 - share) / stay_slots
    present = rng.random(scenario.n_users) < share
    for slot in positions:
        slot[~present] = np.nan
        present ^= rng.random(scenario.n_users) < np.where(present, leaving, returning)
    return positions


def drifting_shadowing(
    rng: np.random.Generator, scenario: Scenario, users: Floats, servers: Floats
) -> Floats:
    """Another exponent than the scenario's, an offset for each server, and shadowing that drifts in time."""
    level_db = 10 * np.log10(path_loss(rng, scenario, users, servers))
    level_db = (
        -115 + rng.uniform(0.55, 1.25) * (level_db + 115) + rng.normal(0, rng.uniform(0, 4), len(servers))
    )
    spread_db, kept = rng.uniform(0, 9), np.exp(-np.exp(rng.uniform(-4.5, 0.5)))
    shadow = rng.standard_normal(level_db.shape[1:])
    for slot in level_db:
        slot += spread_db * shadow
        shadow = kept * shadow + np.sqrt(1 - kept**2) * rng.standard_normal(shadow.shape)
    return 10 ** (level_db / 10)


def _in_disc(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Uniform in the unit disc."""
    return np.sqrt(rng.random(shape)) * np.exp(2j * np.pi * rng.random(shape))
