"""The default channel: the mean gain falls with a power of the distance."""

import math
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats
from dpe_gym.support.fast_math import exp, log
from dpe_gym.support.jit import compiled_no_refcount
from dpe_gym.worlds.settings import WorldSettings


def path_loss(
    rng: Any, scenario: WorldSettings, user_position_m: Floats, server_position_m: Floats
) -> Floats:
    """Linear mean gains (T, N, M) between users (T, N, 2) and servers (M, 2). It draws nothing.

    loss in dB = path_loss_db_at_1km + path_loss_db_per_decade * log10(max(distance, min_distance_m) / 1 km)
    """
    users, servers = np.asarray(user_position_m), np.asarray(server_position_m)
    if users.shape[-1:] != (2,) or servers.shape[1:] != (2,):
        raise ValueError(
            f"the positions have shapes {users.shape} and {servers.shape}; they must be (..., 2) and (M, 2)"
        )
    return gains_between(path_loss_of(scenario), users, servers)


class PathLoss(NamedTuple):
    """log(mean gain) = at_1m + slope * log(max(square of the distance, least_m2))."""

    at_1m: float
    slope: float
    least_m2: float


def path_loss_of(scenario: WorldSettings) -> PathLoss:
    at_1m_db = scenario.path_loss_db_at_1km - 3 * scenario.path_loss_db_per_decade
    slope = -scenario.path_loss_db_per_decade / 20
    return PathLoss(-at_1m_db * math.log(10) / 10, slope, scenario.min_distance_m**2)


def gains_between(path_loss: PathLoss, users: Floats, servers: Floats) -> Floats:
    """(..., M), between users (..., 2) and servers (M, 2)."""
    return _gains(path_loss, users.reshape(1, -1, 2), servers[None]).reshape(*users.shape[:-1], len(servers))


def path_gain(scenario: WorldSettings, users: Floats, servers: Floats) -> Floats:
    """`path_loss` for B networks: gains (B, N, M) between users (B, N, 2) and servers (B, M, 2)."""
    return _gains(path_loss_of(scenario), users, servers)


def _gains(path_loss: PathLoss, users: Floats, servers: Floats) -> Floats:
    gain = np.empty((len(users), users.shape[1], servers.shape[1]))
    write_path_gains(path_loss, np.array(users, float, order="C"), np.array(servers, float, order="C"), gain)
    return gain


@compiled_no_refcount
def write_path_gains(path_loss: PathLoss, users: Floats, servers: Floats, gain: Floats) -> None:
    """Fill `gain` (B, N, M) for `users` (B, N, 2) and `servers` (B, M, 2)."""
    count, n_users, n_servers = gain.shape
    links = gain.reshape(gain.size)
    for row in range(count):
        for server in range(n_servers):
            x, y = servers[row, server, 0], servers[row, server, 1]
            for user in range(n_users):
                east, north = users[row, user, 0] - x, users[row, user, 1] - y
                links[np.uint64((row * n_users + user) * n_servers + server)] = east * east + north * north
    # Two loops, because one long chain of dependent instructions would leave the processor waiting.
    for link in range(len(links)):
        links[link] = path_loss.at_1m + path_loss.slope * log(max(links[link], path_loss.least_m2))
    for link in range(len(links)):
        links[link] = exp(min(max(links[link], -700.0), 60.0))
