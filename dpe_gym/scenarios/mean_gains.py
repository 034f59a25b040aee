"""The gain without fading: how it is drawn, read from an instance, and forecast."""

import math
from collections.abc import Sequence

import numpy as np

from dpe_gym.model.episode import Episode
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.models import CHANNEL
from dpe_gym.scenarios.parameters import Parameters
from dpe_gym.scenarios.placement import Placement
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, Floats
from dpe_gym.worlds.path_loss import path_gain, path_loss


def call_channel(scenario: Parameters, key: int, users: Floats, servers: Floats) -> Floats:
    """One episode's mean gains (T, N, M), between users (T, N, 2) and servers (M, 2)."""
    shape = *users.shape[:2], len(servers)
    with CHANNEL.calling(scenario.channel, key, shape, scenario, users.copy(), servers.copy()) as mean_gain:
        return checks.floats("the linear gain", mean_gain, NON_NEGATIVE)


def mean_gains_at_rest(scenario: Parameters, keys: Keys, placement: Placement) -> Floats:
    """Those of B static episodes, (B, N, M)."""
    if placement.given_gain is not None:
        return placement.given_gain
    users, servers = placement.fields["user_position_m"], placement.fields["server_position_m"]
    if scenario.channel is None:
        return path_gain(scenario, users, servers)
    episodes = zip(keys.tolist(), users[:, None], servers, strict=True)
    return np.concatenate([call_channel(scenario, *episode) for episode in episodes])


def mean_gain_of(instance: Instance, scenario: Parameters) -> Floats:
    """(N, M). If the instance has none, path loss stands in for it or, without positions, the gain."""
    mean_gain, users, servers = instance.mean_gain, instance.user_position_m, instance.server_position_m
    if mean_gain is None:
        if users is None or servers is None:
            return instance.gain
        mean_gain = path_gain(scenario, users[None], servers[None])[0]
    return mean_gain * (instance.gain > 0)


def departs_from_path_loss(given: Instance | Episode, scenario: Parameters) -> bool:
    """Whether it has a mean gain that its positions do not tell."""
    users, servers = given.user_position_m, given.server_position_m
    if given.mean_gain is None or users is None or servers is None:
        return given.mean_gain is not None
    return not np.array_equal(given.mean_gain, path_loss(None, scenario, users, servers))


def memory_m(scenario: Parameters) -> float:
    """The distance over which a mean gain's departure from path loss is expected to fade to 1 / e."""
    return scenario.shadowing_distance_m if scenario.channel == "shadowing" else math.inf


def mean_gains_ahead(
    scenario: Parameters, mean_gain: Floats | None, users: Floats, servers: Floats, steps_m: Sequence[Floats]
) -> list[Floats]:
    """The mean gains (B, N, M) now, and forecast after each of the `steps_m` (B, N, 2) of `users` (B, N, 2).

    The channel is never asked about a place where the user has not been:

        forecast = path loss there * (mean gain here / path loss here) ** exp(-length of the step / memory_m)
    """
    here = path_gain(scenario, users, servers)
    ahead = [path_gain(scenario, users + step, servers) for step in steps_m]
    if mean_gain is None or np.array_equal(mean_gain, here):
        return [here, *ahead]
    for gain, step in zip(ahead, steps_m, strict=True):
        kept = np.exp(-np.linalg.norm(step, axis=-1, keepdims=True) / memory_m(scenario))
        gain *= (mean_gain / here) ** kept * (mean_gain > 0)
    return [mean_gain, *ahead]
