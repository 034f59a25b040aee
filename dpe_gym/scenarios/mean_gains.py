"""The gain without fading: how it is drawn, read from an instance, and forecast."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter

import numpy as np

from dpe_gym.model.episode import Episode
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.models import CHANNEL, real_array
from dpe_gym.scenarios.parameters import Parameters
from dpe_gym.scenarios.placement import Placement
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, Floats
from dpe_gym.worlds.path_loss import PathLoss, gains_between, path_gain, path_loss_of


def call_channel(scenario: Parameters, key: int, users: Floats, servers: Floats) -> Floats:
    """One episode's mean gains (T, N, M), between users (T, N, 2) and servers (M, 2)."""
    shape = *users.shape[:2], len(servers)
    with CHANNEL.calling(scenario.channel, key, scenario, users.copy(), servers.copy()) as mean_gain:
        return checks.floats("the linear gain", real_array(mean_gain, shape), NON_NEGATIVE)


def mean_gains_at_rest(scenario: Parameters, keys: Keys, placement: Placement) -> Floats:
    """The mean gains of B static episodes, (B, N, M)."""
    if placement.given_gain is not None:
        return placement.given_gain
    users, servers = placement.fields["user_position_m"], placement.fields["server_position_m"]
    if scenario.channel is None:
        return path_gain(scenario, users, servers)
    episodes = zip(keys.tolist(), users[:, None], servers, strict=True)
    return np.concatenate([call_channel(scenario, *episode) for episode in episodes])


def mean_gain_of(instance: Instance, scenario: Parameters) -> Floats:
    """An instance's mean gain, (N, M). If it has none: path loss or, without positions, its gain."""
    mean_gain, users, servers = instance.mean_gain, instance.user_position_m, instance.server_position_m
    if mean_gain is None:
        if users is None or servers is None:
            return instance.gain
        mean_gain = path_gain(scenario, users[None], servers[None])[0]
    return mean_gain * (instance.gain > 0)


def implied_mean_gain(scenario: Parameters) -> Callable[[Instance | Episode], Floats | None] | None:
    """The function that gives a drawn test's mean gain from its other fields; None with a channel model."""
    if scenario.channel is not None:
        return None
    return partial(_by_path_loss, path_loss_of(scenario)) if scenario.gain is None else attrgetter("gain")


def _by_path_loss(path_loss: PathLoss, drawn: Instance | Episode) -> Floats | None:
    users, servers = drawn.user_position_m, drawn.server_position_m
    return None if users is None or servers is None else gains_between(path_loss, users, servers)


def beyond_path_loss(given: Instance | Episode, scenario: Parameters) -> Floats | None:
    """The given mean gain, with NaN in each slot where it is just the path loss. None if it is in all."""
    if given.mean_gain is None:
        return None
    by_path_loss = _by_path_loss(path_loss_of(scenario), given)
    is_implied = np.all(given.mean_gain == by_path_loss, axis=(-2, -1), keepdims=True)
    return None if is_implied.all() else np.where(is_implied, np.nan, given.mean_gain)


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
