"""The observation of DPE-v0. The docstring of `DPEEnv` has its table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from dpe_gym.envs.common.action_encoding import Floats32, clipped
from dpe_gym.envs.common.observation import (
    OBSERVATION_LIMIT,
    clipped_shares,
    data_scale_bits,
    fitted_fields,
    gain_level,
)
from dpe_gym.model.instance import Instance
from dpe_gym.readers.loading import load_scenario
from dpe_gym.scenarios.problems import STATIC
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Floats
from dpe_gym.support.fast_math import log
from dpe_gym.support.jit import compiled_no_refcount


def observation_space(scenario: Scenario) -> "spaces.Box[Any]":
    size = scenario.n_users * (scenario.n_servers + 1)
    return spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (size,), np.float32)


def user_blocks(observations: Floats32, n_users: int) -> Floats32:
    """Each user's M gains and its data size, (..., N, M + 1), from observations (..., N * M + N)."""
    gains = observations[..., :-n_users].reshape(*observations.shape[:-1], n_users, -1)
    return np.concatenate([gains, observations[..., -n_users:, None]], axis=-1)


def saturated_shares(instance: Instance, scenario: Scenario) -> dict[str, float]:
    """The share of each of the instance's quantities that is clipped in its observation; empty if none is."""
    return clipped_shares(instance.gain, instance.data_bits, scenario)


def fitted_scales(instances: Sequence[Instance]) -> dict[str, Any]:
    """The changes to the preset "paper" that make it fit the instances' hardware and data sizes."""
    return fitted_fields(instances, load_scenario(STATIC.preset))


def observe(instance: Instance, scenario: Scenario) -> Floats32:
    """The observation that the scenario's env gives for `instance`, (N * M + N,)."""
    return observe_static(instance, data_scale_bits(scenario))


def observe_static(instance: Instance, scale_bits: float) -> Floats32:
    """`observe`, where a data size of `scale_bits` is observed as 0."""
    gain, data_bits = instance.gain[None].copy(), instance.data_bits[None].copy()
    observations = np.empty((1, gain.size + instance.n_users), np.float32)
    write_observations(gain, data_bits, scale_bits, np.empty(gain.size, np.float32), observations)
    return observations[0]


@compiled_no_refcount
def write_observations(
    gain: Floats, data_bits: Floats, scale_bits: float, levels: Floats32, observations: Floats32
) -> None:
    """Fill `observations` (B, N * M + N) from `gain` (B, N, M) and `data_bits` (B, N).

    `levels` (B * N * M,) is scratch space: one long loop runs faster than a short one for each row.
    """
    count, n_users, n_servers = gain.shape
    links, n_links = gain.reshape(gain.size), n_users * n_servers
    for link in range(gain.size):
        levels[link] = gain_level(log(links[link]))
    limit = np.float32(OBSERVATION_LIMIT)
    for link in range(gain.size):
        levels[link] = clipped(levels[link], limit)
    by_row, per_bit = levels.reshape(count, n_links), 1 / scale_bits
    for row in range(count):
        for link in range(n_links):
            observations[row, link] = by_row[row, link]
        for user in range(n_users):
            size = data_bits[row, user] * per_bit - 1
            observations[row, np.uint64(n_links + user)] = clipped(size, OBSERVATION_LIMIT)
