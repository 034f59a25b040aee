"""The slots of mobility episodes, drawn ahead of play, as no action changes them."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.scenarios.draws import Keys, draw_step
from dpe_gym.scenarios.movement import Motion, draw_sessions, motion_of, walk
from dpe_gym.scenarios.parameters import Parameters, windows_of
from dpe_gym.scenarios.placement import Placement
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.elementary import exp, log
from dpe_gym.support.jit import compiled, lean


class Timeline(NamedTuple):
    """T slots of B episodes, under the names that an Episode has for them."""

    gain: Floats  # (B, T, N, M)
    data_bits: Floats  # (B, T, N)
    user_position_m: Floats  # (B, T, N, 2)
    user_velocity_mps: Floats  # (B, T, N, 2)


class PathLoss(NamedTuple):
    """log(mean gain) = at_1m + slope * log(max(square of the distance, least_m2))."""

    at_1m: float
    slope: float
    least_m2: float


def path_loss_of(scenario: Parameters) -> PathLoss:
    at_1m_db = scenario.path_loss_db_at_1km - 3 * scenario.path_loss_db_per_decade
    slope = -scenario.path_loss_db_per_decade / 20
    return PathLoss(-at_1m_db * math.log(10) / 10, slope, scenario.min_distance_m**2)


def empty_timeline(count: int, n_slots: int, n_users: int, n_servers: int) -> Timeline:
    return Timeline(*(np.zeros((count, n_slots, n_users, *last)) for last in ((n_servers,), (), (2,), (2,))))


def draw_timeline(
    scenario: Parameters, keys: Keys, placement: Placement, timeline: Timeline, rows: Ints
) -> Ints:
    """Fill the `rows` of `timeline` with the episodes of `keys`. Returns each user's first server, (B, N)."""
    timeline.user_position_m[rows, 0] = placement.fields["user_position_m"]
    _draw_movement(motion_of(scenario), keys, rows, timeline)
    if (windows := windows_of(scenario)) is not None and placement.cast is not None:
        # The traces replace the walk. Sessions are drawn all the same, so active_share holds.
        position, velocity, present = windows.follow(placement.cast, timeline.gain.shape[1])
        timeline.user_position_m[rows], timeline.user_velocity_mps[rows] = position, velocity
        timeline.data_bits[rows] *= present
    servers = np.array(placement.fields["server_position_m"], order="C")
    _draw_channels(
        path_loss_of(scenario), scenario.fading, keys, servers, placement.data_range, rows, timeline
    )
    return placement.mean_gain.argmax(axis=2)


@compiled
def _draw_movement(motion: Motion, keys: Keys, rows: Ints, timeline: Timeline) -> None:
    """Positions and velocities, and in `data_bits` 1 for an active user and 0 for an idle one."""
    for key, row in zip(keys, rows):  # noqa: B905
        walk(motion, key, timeline.user_position_m[row], timeline.user_velocity_mps[row])
        draw_sessions(motion, key, timeline.data_bits[row])


@compiled
def _draw_channels(
    path_loss: PathLoss,
    fading: bool,
    keys: Keys,
    servers: Floats,
    data_range: Floats,
    rows: Ints,
    timeline: Timeline,
) -> None:
    """Gains from the positions, and data sizes for the active users, as DPE-v0 draws them at each step."""
    _, n_slots, n_users, n_servers = timeline.gain.shape
    mean_gain, limits = np.empty((n_slots, n_users, n_servers)), np.empty((n_slots, n_users, 2))
    slots = np.arange(n_slots)
    for index, row in enumerate(rows):
        data_bits = timeline.data_bits[row]
        for slot in range(n_slots):
            for user in range(n_users):
                for end in range(2):
                    limits[slot, user, end] = data_range[index, user, end] * data_bits[slot, user]
        write_mean_gains(path_loss, timeline.user_position_m[row], servers[index], mean_gain)
        draw_step(
            np.full(n_slots, keys[index]), slots, fading, mean_gain, limits, timeline.gain[row], data_bits
        )


@lean
def write_mean_gains(path_loss: PathLoss, position: Floats, servers: Floats, mean_gain: Floats) -> None:
    """Fill `mean_gain` (T, N, M) for users at `position` (T, N, 2) and `servers` (M, 2)."""
    users, links = position.reshape(position.size // 2, 2), mean_gain.reshape(mean_gain.size)
    for server in range(len(servers)):
        x, y = servers[server, 0], servers[server, 1]
        for user in range(len(users)):
            east, north = users[user, 0] - x, users[user, 1] - y
            links[np.uint64(user * len(servers) + server)] = east * east + north * north
    # Two loops, because one long chain of dependent instructions would leave the processor waiting.
    for link in range(len(links)):
        links[link] = path_loss.at_1m + path_loss.slope * log(max(links[link], path_loss.least_m2))
    for link in range(len(links)):
        links[link] = exp(min(max(links[link], -700.0), 60.0))
