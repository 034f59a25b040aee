"""The observation of DPEMobility-v0. The docstring of `DPEMobilityEnv` has its table."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from dpe_gym.envs.common.action_encoding import Floats32, clipped
from dpe_gym.envs.common.observation import (
    LEVEL_PER_NEPER,
    OBSERVATION_LIMIT,
    clipped_shares,
    data_scale_bits,
    fills,
    fitted_fields,
    gain_level,
)
from dpe_gym.model.episode import Episode
from dpe_gym.model.instance import Instance
from dpe_gym.model.migration import transfer_s, transfer_s_of
from dpe_gym.readers.loading import load_scenario
from dpe_gym.scenarios.mean_gains import beyond_path_loss, memory_m
from dpe_gym.scenarios.problems import MOBILITY
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.scenarios.timeline import Timeline
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import exp, log_single
from dpe_gym.support.jit import compiled_no_refcount, inlined
from dpe_gym.worlds.path_loss import PathLoss, path_loss_of

# A user's block in a mobility observation has these entries for each server, and then its own.
PER_SERVER = ("gain", "mean_gain", "mean_gain_ahead", "migration_delay", "load")
OWN = ("data", "x", "y", "velocity_x", "velocity_y")
_N_PER_SERVER, _N_OWN = len(PER_SERVER), len(OWN)
# The scratch space has a row for each of those.
_GAIN, _MEAN_GAIN, _GAIN_AHEAD, _DELAY, _LOAD, _DATA, _X, _Y, _SPEED_X, _SPEED_Y = range(10)


class Scales(NamedTuple):
    """What a mobility scenario's quantities are divided by, to be observed as numbers of order 1."""

    data_bits: float
    delay_s: float
    centre_x: float
    centre_y: float
    radius_m: float
    speed_mps: float
    path_loss: PathLoss
    memory_m: float  # the distance over which shadowing is forecast to fade


class Slots(NamedTuple):
    """The present slot of B episodes."""

    gain: Floats  # (B, N, M)
    mean_gain: Floats  # (B, N, M); no rows, or a row of NaN, where path loss gives it
    data_bits: Floats  # (B, N)
    host: Ints  # (B, N); -1 for none
    delay: Floats  # (B, N, M), of migration
    transfer: Floats  # (B, N, M), how long a move takes
    position: Floats  # (B, N, 2); NaN where unknown
    velocity: Floats  # (B, N, 2)
    servers: Floats  # (B, M, 2); NaN where unknown


def scales_of(scenario: Scenario) -> Scales:
    state_bits = 0.0 if scenario.state_bits is None else np.max(scenario.state_bits)
    delay_s = max(state_bits / np.min(scenario.link_bps), scenario.slot_s)
    place = *scenario.centre_m, scenario.radius_m, scenario.max_speed_mps or 1.0
    data_bits, delay_s, x, y, radius_m, speed_mps = map(float, (data_scale_bits(scenario), delay_s, *place))
    return Scales(data_bits, delay_s, x, y, radius_m, speed_mps, path_loss_of(scenario), memory_m(scenario))


def entries_per_user(n_servers: int) -> int:
    return _N_PER_SERVER * n_servers + _N_OWN


def observation_space(scenario: Scenario) -> "spaces.Box[Any]":
    size = scenario.n_users * entries_per_user(scenario.n_servers)
    return spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)


def user_blocks(observations: Floats32, n_users: int) -> Floats32:
    """Each user's own block, (..., N, 5M + 5), of observations (..., N * (5M + 5))."""
    return observations.reshape(*observations.shape[:-1], n_users, -1)


def saturated_shares(episode: Episode, scenario: Scenario) -> dict[str, float]:
    """The share of each of the episode's quantities that is clipped in its observations; empty if none is."""
    return saturated_slot_shares(episode, transfer_s(episode.state_bits, episode.link_bps), scenario)


def saturated_slot_shares(slots: Episode | Timeline, move_s: Floats, scenario: Scenario) -> dict[str, float]:
    """`saturated_shares` for any number of slots, in which a migration takes `move_s` (..., N, M)."""
    scales = scales_of(scenario)
    scaled = {"migration_delay_s": move_s / scales.delay_s}
    if slots.user_position_m is not None:
        scaled["user_position_m"] = (slots.user_position_m - scenario.centre_m) / scales.radius_m
    if slots.user_velocity_mps is not None:
        scaled["user_velocity_mps"] = slots.user_velocity_mps / scales.speed_mps
    return clipped_shares(slots.gain, slots.data_bits, scenario, **scaled)


def fitted_scales(episodes: Sequence[Episode]) -> dict[str, Any]:
    """The changes to the preset "commute" that make it fit the episodes. A scale that suits them is kept."""
    preset = load_scenario(MOBILITY.preset)
    fields = fitted_fields(episodes, preset) | _fitted_disc(episodes, preset)
    slowest = max(episodes, key=lambda episode: episode.state_bits.max() / episode.link_bps.min())
    fields |= {"state_bits": slowest.state_bits, "link_bps": slowest.link_bps, "slot_s": slowest.slot_s}
    fields["episode_length"] = max(episode.n_slots for episode in episodes)

    # An idle spell lasts at least one slot, which limits a share that is below 1.
    active_share = float(np.mean([np.mean(episode.data_bits > 0) for episode in episodes]))
    if active_share <= preset.session_slots / (preset.session_slots + 1):
        fields["active_share"] = active_share

    velocities = [one.user_velocity_mps for one in episodes if one.user_velocity_mps is not None]
    if any(velocity.any() for velocity in velocities):
        speeds = np.concatenate([np.linalg.norm(velocity, axis=-1).ravel() for velocity in velocities])
        if not fills(speeds, preset.max_speed_mps):
            fields |= {"min_speed_mps": float(speeds[speeds > 0].min()), "max_speed_mps": float(speeds.max())}
    return fields


def _fitted_disc(episodes: Sequence[Episode], preset: Scenario) -> dict[str, Any]:
    """The fields of a disc that holds the episodes' users, if the preset's does not suit them."""
    positions = [one.user_position_m.reshape(-1, 2) for one in episodes if one.user_position_m is not None]
    if not positions:
        return {}
    users, servers = np.concatenate(positions), episodes[0].server_position_m
    if fills(np.linalg.norm(users - preset.centre_m, axis=1), preset.radius_m):
        return {}
    # A scenario's disc is centred on its servers, if it has any.
    centre = Scenario(n_servers=episodes[0].n_servers, server_position_m=servers).centre_m
    radius_m = float(np.linalg.norm(users - centre, axis=1).max())
    return {"server_position_m": servers, "radius_m": max(radius_m, 1.0)}


def observe(instance: Instance, scenario: Scenario) -> Floats32:
    """The observation that the scenario's env gives for the slot `instance`, (N * (5M + 5),)."""
    n_users, n_servers = instance.gain.shape

    def batched(array: Any, *shape: int, absent: float = 0.0) -> Any:
        return np.full((1, *shape), absent) if array is None else array[None].copy()

    observations = np.empty((1, n_users * entries_per_user(n_servers)), np.float32)
    slots = Slots(
        gain=batched(instance.gain),
        mean_gain=batched(beyond_path_loss(instance, scenario), n_users, n_servers, absent=np.nan),
        data_bits=batched(instance.data_bits),
        host=batched(instance.host, n_users, absent=-1),
        delay=batched(instance.migration_delay_s),
        transfer=batched(transfer_s_of(instance)),
        position=batched(instance.user_position_m, n_users, 2, absent=np.nan),
        velocity=batched(instance.user_velocity_mps, n_users, 2),
        servers=batched(instance.server_position_m, n_servers, 2, absent=np.nan),
    )
    write_slot_observations(slots, 0, 1, scales_of(scenario), slot_scratch(n_users, n_servers), observations)
    return observations[0]


def slot_scratch(n_users: int, n_servers: int) -> Floats32:
    """Working space for `write_slot_observations`."""
    return np.empty((_N_PER_SERVER + _N_OWN, n_users * n_servers), np.float32)


@inlined
def _to_levels(values: Floats32, log_factor: float, power: float, least: float) -> None:
    """Replace each value by the level of the gain exp(log_factor) * max(value, least) ** power."""
    offset, scale, floor = (
        np.float32(gain_level(log_factor)),
        np.float32(power * LEVEL_PER_NEPER),
        np.float32(least),
    )
    for index in range(len(values)):
        level = offset + scale * log_single(max(values[index], floor))
        values[index] = clipped(level, np.float32(OBSERVATION_LIMIT))


@compiled_no_refcount
def _use_mean_gains(slots: Slots, row: int, memory_m: float, scratch: Floats32) -> None:
    """Replace the levels of path loss, now and ahead, by those of the mean gain. See `mean_gains_ahead`."""
    _, n_users, n_servers = slots.gain.shape
    # The row of the loads is still free.
    mean, ahead, measured = scratch[_MEAN_GAIN], scratch[_GAIN_AHEAD], scratch[_LOAD]
    located = not math.isnan(slots.position[row, 0, 0] + slots.servers[row, 0, 0])
    for user in range(n_users):
        for server in range(n_servers):
            measured[server * n_users + user] = slots.mean_gain[row, user, server]
    _to_levels(measured, 0.0, 1.0, 0.0)
    for user in range(n_users):
        speed_mps = math.sqrt(slots.velocity[row, user, 0] ** 2 + slots.velocity[row, user, 1] ** 2)
        for server in range(n_servers):
            link = server * n_users + user
            kept = exp(-min(speed_mps * slots.transfer[row, user, server] / memory_m, 700.0))
            forecast = clipped(ahead[link] + kept * (measured[link] - mean[link]), OBSERVATION_LIMIT)
            no_forecast = measured[link] == -OBSERVATION_LIMIT or not located
            mean[link], ahead[link] = measured[link], measured[link] if no_forecast else forecast


@compiled_no_refcount
def write_slot_observations(
    slots: Slots, first: int, last: int, scales: Scales, scratch: Floats32, observations: Floats32
) -> None:
    """Fill the rows `first` to `last` of `observations` (B, N * (5M + 5)). `slot_scratch` makes `scratch`."""
    gain, mean_gain, data_bits, host, delay, transfer, position, velocity, servers = slots
    count, n_users, n_servers = gain.shape
    scale_bits, scale_s, centre_x, centre_y, radius_m, speed_mps, (at_1m, slope, least_m2), memory_m = scales
    per_bit, per_s, per_m, per_mps = 1 / scale_bits, 1 / scale_s, 1 / radius_m, 1 / speed_mps
    n_links, limit = n_users * n_servers, OBSERVATION_LIMIT
    gains, delays = gain.reshape(count, n_links), delay.reshape(count, n_links)
    # The entries are made kind by kind, in loops that compile to vector instructions, and then interleaved.
    now, mean, ahead, waits = scratch[_GAIN], scratch[_MEAN_GAIN], scratch[_GAIN_AHEAD], scratch[_DELAY]
    load, data = scratch[_LOAD], scratch[_DATA]
    x, y, speed_x, speed_y = scratch[_X], scratch[_Y], scratch[_SPEED_X], scratch[_SPEED_Y]
    for row in range(first, last):
        for user in range(n_users):
            x[user], y[user] = position[row, user, 0] - centre_x, position[row, user, 1] - centre_y
            speed_x[user], speed_y[user] = velocity[row, user, 0], velocity[row, user, 1]
        # The squares of the distances, now and after the time that a migration takes.
        for server in range(n_servers):
            server_x = np.float32(servers[row, server, 0] - centre_x)
            server_y = np.float32(servers[row, server, 1] - centre_y)
            for user in range(n_users):
                waits[user] = transfer[row, user, server]
            for user in range(n_users):
                by_server = np.uint64(server * n_users + user)
                east, north = x[user] - server_x, y[user] - server_y
                mean[by_server] = east * east + north * north
                east, north = east + speed_x[user] * waits[user], north + speed_y[user] * waits[user]
                ahead[by_server] = east * east + north * north
        located = not math.isnan(mean[0])
        for link in range(n_links):
            now[link], waits[link] = gains[row, link], clipped(delays[row, link] * per_s, limit)
        _to_levels(now, 0.0, 1.0, 0.0)
        _to_levels(mean, at_1m, slope, least_m2)
        _to_levels(ahead, at_1m, slope, least_m2)
        if not located:  # without positions, the gain stands in for both mean gains
            for user in range(n_users):
                for server in range(n_servers):
                    level = now[user * n_servers + server]
                    mean[server * n_users + user] = ahead[server * n_users + user] = level

        if len(mean_gain) and not math.isnan(mean_gain[row, 0, 0]):
            _use_mean_gains(slots, row, memory_m, scratch)
        for server in range(n_servers):
            load[server] = 0
        for user in range(n_users):
            if host[row, user] >= 0:
                load[np.uint64(host[row, user])] += np.float32(data_bits[row, user] > 0)
        for server in range(n_servers):
            load[server] = clipped(load[server] * n_servers / n_users, limit)
        for user in range(n_users):
            data[user] = clipped(data_bits[row, user] * per_bit - 1, limit)
        for values, factor in ((x, per_m), (y, per_m), (speed_x, per_mps), (speed_y, per_mps)):
            for user in range(n_users):
                value = values[user] * np.float32(factor)
                values[user] = np.float32(0) if math.isnan(value) else clipped(value, np.float32(limit))

        entry = 0
        for user in range(n_users):
            for server in range(n_servers):
                by_user, by_server = np.uint64(user * n_servers + server), np.uint64(server * n_users + user)
                entries = now[by_user], mean[by_server], ahead[by_server], waits[by_user], load[server]
                for kind in range(_N_PER_SERVER):
                    observations[row, np.uint64(entry + kind)] = entries[kind]
                entry += _N_PER_SERVER
            for kind in range(_N_OWN):
                observations[row, np.uint64(entry + kind)] = scratch[_N_PER_SERVER + kind, user]
            entry += _N_OWN
