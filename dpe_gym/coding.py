"""Observations from instances, and actions to and from allocations."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dpe_gym.allocation import (
    BANDWIDTH,
    OFFLOAD,
    RATIOS,
    SERVER_CPU,
    Allocation,
    check_feasible,
    stacked_ratios,
)
from dpe_gym.checks import Floats, Ints
from dpe_gym.instance import Instance
from dpe_gym.jit import inlined
from dpe_gym.placement import data_limits
from dpe_gym.scenario import Scenario

Floats32 = NDArray[np.float32]

OBSERVATION_LIMIT = 6.0
_N_RATIOS = len(RATIOS)
_DECADE = np.float32(0.5 / math.log(10))


def observation_space(n_users: int, n_servers: int) -> spaces.Box:
    return spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (n_users * (n_servers + 1),), np.float32)


def action_space(n_users: int, n_servers: int) -> spaces.Box:
    return spaces.Box(-1.0, 1.0, (n_users * (n_servers + _N_RATIOS),), np.float32)


def data_scale_bits(scenario: Scenario) -> float:
    """The data size that is observed as 0: midway between the scenario's smallest and largest."""
    low, high = data_limits(scenario)
    return float(np.min(low) + np.max(high)) / 2 or 1.0


def observe(instance: Instance, scale_bits: float) -> Floats32:
    """Shape (N * M + N,)."""
    observation = np.empty(instance.gain.size + instance.n_users, np.float32)
    write_observation(instance.gain.copy(), instance.data_bits.copy(), scale_bits, observation)
    return observation


def as_action(action: Any, shape: tuple[int, ...]) -> Floats32:
    """The action as contiguous float32. Its shape is checked here, its values by `all_finite`."""
    try:
        array = np.asarray(action)
    except ValueError:
        raise ValueError(f"action has rows of different lengths; it must have shape {shape}") from None
    if array.shape != shape:
        raise ValueError(f"action has shape {array.shape}; it must have shape {shape}")
    if array.dtype != np.float32:
        if array.dtype.kind not in "iuf":
            raise ValueError(f"action has dtype {array.dtype}; it must hold real numbers")
        # Clipped first, so that a huge float64 does not become infinite in the cast.
        array = np.where(np.isfinite(array), np.clip(array, -1.0, 1.0), array).astype(np.float32)
    return np.ascontiguousarray(array)


def not_finite(action: Floats32) -> ValueError:
    index = [int(i) for i in np.argwhere(~np.isfinite(action))[0]]
    return ValueError(f"action{index} is {action[tuple(index)]}; every entry must be finite, not NaN or inf")


def scratch(n_users: int, n_servers: int) -> tuple[Ints, Floats, Floats]:
    """The arrays that `read_action` fills."""
    return np.empty(n_users, np.int64), np.empty((n_users, _N_RATIOS)), np.empty((n_servers, 2))


def decode(instance: Instance, action: Any) -> Allocation:
    n_users, n_servers = instance.gain.shape
    flat = as_action(action, (n_users * (n_servers + _N_RATIOS),))
    if not np.isfinite(flat).all():
        raise not_finite(flat)
    server, ratios, load = scratch(n_users, n_servers)
    read_action(flat, instance.gain.copy(), instance.max_offload, server, ratios, load)
    return Allocation(server, *ratios.T)


def encode(instance: Instance, allocation: Allocation) -> Floats32:
    check_feasible(instance, allocation)
    scores = np.where(np.arange(instance.n_servers) == allocation.server[:, None], 1.0, -1.0)
    levels = stacked_ratios(allocation)
    levels[:, OFFLOAD] /= instance.max_offload or 1.0
    span = _share_span(instance.n_users)
    for share in (BANDWIDTH, SERVER_CPU):
        levels[:, share] = np.log1p(levels[:, share] * (span - 1)) / math.log(span)
    return np.clip(np.hstack([scores, 2 * levels - 1]), -1, 1).astype(np.float32).ravel()


@inlined
def _share_span(n_users: int) -> float:
    """A share is (span**level - 1) / (span - 1): logarithmic over this span, yet exactly 0 at level 0."""
    return float(max(n_users, 10)) ** 2


@inlined
def all_finite(actions: Floats32) -> bool:
    bad = 0
    for row in range(actions.shape[0]):
        for index in range(actions.shape[1]):
            bad += not abs(actions[row, index]) < np.float32(np.inf)
    return bad == 0


@inlined
def _clipped(value: float) -> float:
    return min(max(np.float64(value), -1.0), 1.0)


@inlined
def read_action(
    action: Floats32, gain: Floats, max_offload: float, server: Ints, ratios: Floats, load: Floats
) -> None:
    """Decode a finite action into `server` (N,) and `ratios` (N, 6). `load` (M, 2) is scratch space."""
    n_users, n_servers = gain.shape
    span = _share_span(n_users)
    log_span, unit = math.log(span), 1 / (span - 1)
    load[:] = 0.0
    for user in range(n_users):
        start = user * (n_servers + _N_RATIOS)
        best, top = 0, _clipped(action[start])
        for other in range(1, n_servers):
            score = _clipped(action[start + other])
            # `|` and `&` compile without branches, which random actions would mispredict.
            wins = (score > top) | ((score == top) & (gain[user, other] > gain[user, best]))
            best, top = other if wins else best, max(score, top)
        server[user] = best
        for column in range(_N_RATIOS):
            ratios[user, column] = (_clipped(action[start + n_servers + column]) + 1) / 2
        ratios[user, OFFLOAD] *= max_offload
        ratios[user, BANDWIDTH] = (math.exp(log_span * ratios[user, BANDWIDTH]) - 1) * unit
        ratios[user, SERVER_CPU] = (math.exp(log_span * ratios[user, SERVER_CPU]) - 1) * unit
        load[best, 0] += ratios[user, BANDWIDTH]
        load[best, 1] += ratios[user, SERVER_CPU]
    for user in range(n_users):
        ratios[user, BANDWIDTH] /= max(load[server[user], 0], 1.0)
        ratios[user, SERVER_CPU] /= max(load[server[user], 1], 1.0)


@inlined
def write_observation(gain: Floats, data_bits: Floats, scale_bits: float, observation: Floats32) -> None:
    n_users, n_servers = gain.shape
    for user in range(n_users):
        for server in range(n_servers):
            # (gain in dB + 120) / 20
            level = np.log(np.float32(gain[user, server] * 1e12)) * _DECADE
            observation[user * n_servers + server] = min(max(level, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
        observation[n_users * n_servers + user] = min(data_bits[user] / scale_bits - 1, OBSERVATION_LIMIT)
