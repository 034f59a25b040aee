"""What the envs show of an instance."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from dpe_gym.envs.coding import Floats32, clipped
from dpe_gym.model.instance import Instance
from dpe_gym.model.migration import transfer_s_of
from dpe_gym.scenarios.placement import data_limits, disc_centre
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.scenarios.timeline import path_loss_of
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.elementary import log
from dpe_gym.support.jit import inlined, lean

OBSERVATION_LIMIT = 6.0
# A user's block in a mobility observation has these entries for each server, and then its own.
PER_SERVER = ("gain", "mean_gain", "mean_gain_ahead", "migration_delay", "load")
OWN = ("data", "x", "y", "velocity_x", "velocity_y")
_N_PER_SERVER, _N_OWN = len(PER_SERVER), len(OWN)
SLOT_SCRATCH = 4  # numbers for each link
_DECADE = 0.5 / math.log(10)


class Scales(NamedTuple):
    """What brings a mobility scenario's quantities to order 1."""

    data_bits: float
    delay_s: float
    centre_x: float
    centre_y: float
    radius_m: float
    speed_mps: float
    at_1m: float  # the three fields of PathLoss
    slope: float
    least_m2: float


def scales_of(scenario: Scenario) -> Scales:
    state_bits = 0.0 if scenario.state_bits is None else np.max(scenario.state_bits)
    delay_s = max(state_bits / np.min(scenario.link_bps), scenario.slot_s)
    place = *disc_centre(scenario), scenario.radius_m, scenario.max_speed_mps or 1.0
    return Scales(*map(float, (data_scale_bits(scenario), delay_s, *place, *path_loss_of(scenario))))


def data_scale_bits(scenario: Scenario) -> float:
    """The data size that is observed as 0: midway between the scenario's smallest and largest."""
    low, high = data_limits(scenario)
    return float(np.min(low) + np.max(high)) / 2 or 1.0


def entries_per_user(n_servers: int, mobile: bool) -> int:
    return _N_PER_SERVER * n_servers + _N_OWN if mobile else n_servers + 1


def observation_space(scenario: Scenario) -> "spaces.Box[Any]":
    size = scenario.n_users * entries_per_user(scenario.n_servers, scenario.mobile)
    return spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)


def user_blocks(observations: Floats32, n_users: int, mobile: bool) -> Floats32:
    """Each user's own part, (..., N, entries), of observations (..., N * entries)."""
    blocks = *observations.shape[:-1], n_users, -1
    if mobile:
        return observations.reshape(blocks)
    gains, data = observations[..., :-n_users], observations[..., -n_users:]
    return np.concatenate([gains.reshape(blocks), data[..., None]], axis=-1)


def observe(instance: Instance, scenario: Scenario) -> Floats32:
    """What the env of `scenario` shows of `instance`."""
    if scenario.mobile:
        return observe_slot(instance, scales_of(scenario))
    return observe_static(instance, data_scale_bits(scenario))


def observe_static(instance: Instance, scale_bits: float) -> Floats32:
    """Shape (N * M + N,)."""
    gain, data_bits = instance.gain[None].copy(), instance.data_bits[None].copy()
    observations = np.empty((1, gain.size + instance.n_users), np.float32)
    write_observations(gain, data_bits, scale_bits, np.empty(gain.size, np.float32), observations)
    return observations[0]


def observe_slot(instance: Instance, scales: Scales) -> Floats32:
    """Shape (N * (5M + 5),)."""
    n_users, n_servers = instance.gain.shape

    def batched(array: Any, *shape: int, absent: float = 0.0) -> Any:
        return np.full((1, *shape), absent) if array is None else array[None].copy()

    observations = np.empty((1, n_users * entries_per_user(n_servers, mobile=True)), np.float32)
    write_slot_observations(
        batched(instance.gain),
        batched(instance.data_bits),
        batched(instance.host, n_users, absent=-1),
        batched(instance.migration_delay_s),
        batched(transfer_s_of(instance)),
        batched(instance.user_position_m, n_users, 2, absent=np.nan),
        batched(instance.user_velocity_mps, n_users, 2),
        batched(instance.server_position_m, n_servers, 2, absent=np.nan),
        np.array(scales),
        np.empty(SLOT_SCRATCH * instance.gain.size),
        observations,
    )
    return observations[0]


@inlined
def _level(log_gain: float) -> float:
    """(gain in dB + 120) / 20"""
    return log_gain * _DECADE + 6


@lean
def write_observations(
    gain: Floats, data_bits: Floats, scale_bits: float, levels: Floats32, observations: Floats32
) -> None:
    """`levels` (B * N * M,) is scratch space: one long loop runs faster than a short one for each row."""
    count, n_users, n_servers = gain.shape
    links, n_links = gain.reshape(gain.size), n_users * n_servers
    for link in range(gain.size):
        levels[link] = _level(log(links[link]))
    limit = np.float32(OBSERVATION_LIMIT)
    for link in range(gain.size):
        levels[link] = -limit if levels[link] < -limit else limit if levels[link] > limit else levels[link]
    by_row, unit = levels.reshape(count, n_links), 1 / scale_bits
    for row in range(count):
        for link in range(n_links):
            observations[row, link] = by_row[row, link]
        for user in range(n_users):
            observations[row, np.uint64(n_links + user)] = clipped(
                data_bits[row, user] * unit - 1, OBSERVATION_LIMIT
            )


@lean
def write_slot_observations(
    gain: Floats,  # (B, N, M)
    data_bits: Floats,  # (B, N)
    host: Ints,  # (B, N); -1 for none
    delay: Floats,  # (B, N, M)
    transfer: Floats,  # (B, N, M), how long a move takes
    position: Floats,  # (B, N, 2); NaN where unknown
    velocity: Floats,  # (B, N, 2)
    servers: Floats,  # (B, M, 2); NaN where unknown
    scale_array: Floats,  # Scales, as numba reads an array faster than a tuple
    scratch: Floats,
    observations: Floats32,  # out: (B, N * (5M + 5))
) -> None:
    count, n_users, n_servers = gain.shape
    scale_bits, scale_s, centre_x, centre_y, radius_m, speed_mps, at_1m, slope, least_m2 = scale_array
    n_links, limit = n_users * n_servers, OBSERVATION_LIMIT
    # Each link's entries first, in long loops that compile to vector instructions.
    table = scratch[: SLOT_SCRATCH * n_links].reshape(SLOT_SCRATCH, n_links)
    now, mean, ahead, load = table[0], table[1], table[2], table[3, :n_servers]
    for row in range(count):
        for user in range(n_users):
            x, y = position[row, user, 0], position[row, user, 1]
            speed_x, speed_y = velocity[row, user, 0], velocity[row, user, 1]
            for server in range(n_servers):
                link, move_s = np.uint64(user * n_servers + server), transfer[row, user, server]
                east, north = x - servers[row, server, 0], y - servers[row, server, 1]
                mean[link] = east * east + north * north
                ahead[link] = (east + speed_x * move_s) ** 2 + (north + speed_y * move_s) ** 2
        gains = gain[row].reshape(n_links)
        for link in range(n_links):
            now[link] = clipped(_level(log(gains[link])), limit)
        located = math.isfinite(mean[0])
        means = scratch[n_links : 3 * n_links]
        for link in range(len(means)):
            means[link] = clipped(_level(at_1m + slope * log(max(means[link], least_m2))), limit)
        for link in range(0 if located else n_links):
            mean[link] = ahead[link] = now[link]

        for server in range(n_servers):
            load[server] = 0.0
        for user in range(n_users):
            if host[row, user] >= 0:
                load[np.uint64(host[row, user])] += (data_bits[row, user] > 0) * (n_servers / n_users)

        blocks = observations[row].reshape(n_users, _N_PER_SERVER * n_servers + _N_OWN)
        per_s, per_bit, per_m, per_mps = 1 / scale_s, 1 / scale_bits, 1 / radius_m, 1 / speed_mps
        for user in range(n_users):
            block = blocks[user]
            for server in range(n_servers):
                link, entries = np.uint64(user * n_servers + server), block[_N_PER_SERVER * server :]
                entries[0], entries[1], entries[2] = now[link], mean[link], ahead[link]
                entries[3] = min(delay[row, user, server] * per_s, limit)
                entries[4] = min(load[server], limit)
            own = block[_N_PER_SERVER * n_servers :]
            own[0] = min(data_bits[row, user] * per_bit - 1, limit)
            for axis, centre in enumerate((centre_x, centre_y)):
                offset = position[row, user, axis] - centre
                own[1 + axis] = clipped(offset * per_m, limit) if math.isfinite(offset) else 0.0
                own[3 + axis] = clipped(velocity[row, user, axis] * per_mps, limit)
