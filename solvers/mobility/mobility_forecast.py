"""How users and their links go on from one slot, fitted on training episodes."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym import Episode, Scenario
from dpe_gym.scenarios.parameters import windows_of
from dpe_gym.support.checks import Floats
from dpe_gym.worlds.path_loss import path_loss

_EPISODES = 16


class Habits(NamedTuple):
    """Each has a row for each of the next slots."""

    momentum_s: Floats  # the mean step is this times the velocity ...
    homing: Floats  # ... plus this part of the way to the centre
    spread_m: Floats  # the root of the mean squared error of that
    stays_active: Floats  # the chance that an active user is active then
    becomes_active: Floats  # and that an idle one is


@functools.lru_cache(maxsize=8)
def habits_of(scenario: Scenario, n_slots: int) -> Habits | None:
    """By least squares. None for random waypoints, and where there is nothing to fit on."""
    if scenario.movement is None and scenario.traces is None:
        return None
    if not n_slots or not (episodes := _training_episodes(scenario)):
        return None
    # Slots first, and the users of all episodes side by side.
    position, velocity, data_bits = (
        np.concatenate([getattr(episode, name) for episode in episodes], axis=1)
        for name in ("user_position_m", "user_velocity_mps", "data_bits")
    )
    position, active = position - scenario.centre_m, data_bits > 0
    rows = []
    for slot in range(1, n_slots + 1):
        lead = min(slot, scenario.episode_length - 1)
        now, then = active[:-lead], active[lead:]
        step = (position[lead:] - position[:-lead])[now].ravel()
        causes = np.column_stack([velocity[:-lead][now].ravel(), -position[:-lead][now].ravel()])
        fit = np.linalg.lstsq(causes, step)[0]
        spread = np.sqrt(np.sum((step - causes @ fit) ** 2) / max(now.sum(), 1))
        rows.append([*fit, spread, _share(then[now]), _share(then[~now])])
    return Habits(*np.transpose(rows))


@functools.lru_cache(maxsize=8)
def channel_fit(scenario: Scenario, n_slots: int) -> Floats:
    """(3, T): for each of the next slots, the least-squares a, b and c of

        departure then = a * departure now + b * (log path loss then - log path loss now) + c,

    where a link's departure is log(mean gain / path loss). With nothing to fit on, it is taken to last.
    """
    fit = np.tile([[1.0], [0.0], [0.0]], n_slots)
    if scenario.channel is None or not (episodes := _training_episodes(scenario)):
        return fit
    # Slots first, and the links of all episodes side by side.
    places: Any = [(episode.user_position_m, episode.server_position_m) for episode in episodes]
    loss = np.log(np.hstack([path_loss(None, scenario, *sites) for sites in places]))
    mean_gain = np.hstack([np.asarray(episode.mean_gain) for episode in episodes])
    departure = np.log(np.maximum(mean_gain, 1e-300)) - loss
    for slot in range(n_slots):
        lead = min(slot + 1, scenario.episode_length - 1)
        live = (mean_gain[:-lead] > 0) & (mean_gain[lead:] > 0)
        now, then = departure[:-lead][live], departure[lead:][live]
        causes = np.column_stack([now, (loss[lead:] - loss[:-lead])[live], np.ones(len(now))])
        fit[:, slot] += np.linalg.lstsq(causes, then - now)[0]
    return fit


@functools.lru_cache(maxsize=1)
def _training_episodes(scenario: Scenario) -> list[Episode]:
    """None where they have a single slot, or traces are too short to keep training apart from play."""
    windows = windows_of(scenario)
    if scenario.episode_length < 2 or (windows is not None and windows.stretches is None):
        return []
    return [scenario.sample_episode(seed) for seed in range(_EPISODES)]


def _share(flags: NDArray[np.bool_]) -> float:
    return flags.sum() / max(flags.size, 1)
