"""The least-squares fits behind the forecast of `lookahead`, on a scenario's training episodes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym import Episode, Scenario
from dpe_gym.scenarios.parameters import is_too_short_to_split
from dpe_gym.support.checks import Floats
from dpe_gym.worlds.path_loss import path_loss


class MovementFit(NamedTuple):
    """Each field has an entry for each lead time, from one slot ahead."""

    momentum_s: Floats  # the mean displacement is this times the velocity ...
    centre_pull: Floats  # ... plus this share of the way to the disc's centre
    spread_m: Floats  # the root mean square error of that displacement
    stays_active: Floats  # the chance that an active user is active then
    becomes_active: Floats  # the chance that an idle user is active then


def has_training_data(scenario: Scenario) -> bool:
    """False if episodes have a single slot, or the traces are too short to keep training apart from tests."""
    return scenario.episode_length > 1 and not is_too_short_to_split(scenario)


def fit_movement(scenario: Scenario, episodes: list[Episode], n_slots: int) -> MovementFit:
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
        displacement = (position[lead:] - position[:-lead])[now].ravel()
        predictors = np.column_stack([velocity[:-lead][now].ravel(), -position[:-lead][now].ravel()])
        fit, *_ = np.linalg.lstsq(predictors, displacement)
        spread = np.sqrt(np.sum((displacement - predictors @ fit) ** 2) / max(now.sum(), 1))
        rows.append([*fit, spread, _share(then[now]), _share(then[~now])])
    return MovementFit(*np.transpose(rows))


def fit_channel(scenario: Scenario, episodes: list[Episode], n_slots: int) -> Floats:
    """(3, T): for each lead time, the least-squares a, b and c of

        residual then = a * residual now + b * (log path loss then - log path loss now) + c,

    where a link's residual is log(mean gain / path loss). Without a channel or episodes, it is (1, 0, 0).
    """
    fit = np.tile([[1.0], [0.0], [0.0]], n_slots)
    if scenario.channel is None or not episodes:
        return fit
    # Slots first, and the links of all episodes side by side.
    places: Any = [(episode.user_position_m, episode.server_position_m) for episode in episodes]
    loss = np.log(np.hstack([path_loss(None, scenario, *sites) for sites in places]))
    mean_gain = np.hstack([np.asarray(episode.mean_gain) for episode in episodes])
    residual = np.log(np.maximum(mean_gain, 1e-300)) - loss
    for slot in range(n_slots):
        lead = min(slot + 1, scenario.episode_length - 1)
        linked = (mean_gain[:-lead] > 0) & (mean_gain[lead:] > 0)
        now, then = residual[:-lead][linked], residual[lead:][linked]
        predictors = np.column_stack([now, (loss[lead:] - loss[:-lead])[linked], np.ones(len(now))])
        correction, *_ = np.linalg.lstsq(predictors, then - now)
        fit[:, slot] += correction
    return fit


def _share(flags: NDArray[np.bool_]) -> float:
    return flags.sum() / max(flags.size, 1)
