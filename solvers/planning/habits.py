"""How the users of recorded traces go on from one slot, fitted on the training windows alone."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym import Scenario
from dpe_gym.scenarios.parameters import windows_of
from dpe_gym.scenarios.placement import disc_centre
from dpe_gym.support.checks import Floats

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
    """By least squares. None without traces, or where they are too short to keep training apart from play."""
    windows = windows_of(scenario)
    if windows is None or windows.stretches is None or min(scenario.episode_length - 1, n_slots) < 1:
        return None
    episodes = [scenario.sample_episode(seed) for seed in range(_EPISODES)]
    # Slots first, and the users of all episodes side by side.
    position, velocity, data_bits = (
        np.concatenate([getattr(episode, name) for episode in episodes], axis=1)
        for name in ("user_position_m", "user_velocity_mps", "data_bits")
    )
    position, active = position - disc_centre(scenario), data_bits > 0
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


def _share(flags: NDArray[np.bool_]) -> float:
    return flags.sum() / max(flags.size, 1)
