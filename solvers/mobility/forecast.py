"""What one slot, and the scenario's rules, tell about the next ones."""

import numpy as np
from numpy.typing import NDArray

from dpe_gym import Instance, Scenario
from dpe_gym.scenarios.mean_gains import mean_gain_of
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.support.checks import Floats
from dpe_gym.worlds.path_loss import path_gain
from solvers.mobility.mobility_forecast import Habits, channel_fit, habits_of

Points = NDArray[np.complex128]

_MAX_LOG_GAIN = 60.0
# Each user is followed along this many sampled trajectories: when it turns, and where to.
_WAYS = 8
_RANKS = (np.arange(_WAYS) + 0.5) / _WAYS
# Spread evenly over the unit disc by the golden angle, in an order that has nothing to do with the turns'.
_GOALS = np.sqrt(_RANKS[np.arange(_WAYS) * 3 % _WAYS]) * np.exp(2.39996j * (np.arange(_WAYS) * 3 % _WAYS))


def mean_data_bits(scenario: Scenario) -> float:
    return float(np.mean(data_limits(scenario)[0]) + np.mean(data_limits(scenario)[1])) / 2


def gains_ahead(instance: Instance, scenario: Scenario, n_slots: int) -> Floats:
    """The mean gains of the next slots, (T, N, M), averaged in decibels over where each user may be."""
    users, servers, velocity = (
        instance.user_position_m,
        instance.server_position_m,
        instance.user_velocity_mps,
    )
    if users is None or servers is None or velocity is None:
        return np.tile(mean_gain_of(instance, scenario), (n_slots, 1, 1))
    # Points and directions are complex numbers here, from the disc's centre.
    centre, habits = scenario.centre_m, habits_of(scenario, n_slots)
    here, motion = _as_points(users - centre), _as_points(velocity)
    points = (
        _by_waypoints(here, motion, scenario, n_slots) if habits is None else _by_habits(here, motion, habits)
    )
    positions = centre + np.stack([points.real, points.imag], axis=-1).reshape(1, -1, 2)
    gains = path_gain(scenario, positions, servers[None]).reshape(_WAYS, n_slots, *instance.gain.shape)
    path_loss_ahead = np.log(gains).mean(axis=0)
    mean_gain, path_loss = (
        mean_gain_of(instance, scenario),
        np.log(path_gain(scenario, users[None], servers[None])),
    )
    departure = np.log(np.maximum(mean_gain, 1e-300)) - path_loss
    kept, extra_slope, offset = channel_fit(scenario, n_slots)[..., None, None]
    forecast = path_loss_ahead + kept * departure + extra_slope * (path_loss_ahead - path_loss) + offset
    return np.exp(np.minimum(forecast, _MAX_LOG_GAIN)) * (mean_gain > 0)


def _as_points(pairs: Floats) -> Points:
    return pairs @ np.array([1, 1j])


def _by_habits(here: Points, motion: Points, habits: Habits) -> Points:
    """(ways, T, N), in a disc round the fitted mean. _GOALS have a mean square of 1 / 2."""
    mean = here + np.outer(habits.momentum_s, motion) - np.outer(habits.homing, here)
    return mean + np.outer(_GOALS, np.sqrt(2) * habits.spread_m)[..., None]


def _by_waypoints(here: Points, motion: Points, scenario: Scenario, n_slots: int) -> Points:
    """(ways, T, N). A user keeps its heading up to a waypoint before the disc's edge, and then turns."""
    radius = scenario.radius_m
    speed, heading = np.abs(motion), np.exp(1j * np.angle(motion))
    along = (here * heading.conj()).real
    to_edge = np.maximum(np.sqrt(np.maximum(along**2 + radius**2 - np.abs(here) ** 2, 0)) - along, 0)
    # Far waypoints are the likelier, as the disc widens seen from where the leg began, halfway behind.
    behind = np.maximum(to_edge / 2 + along, 0)
    to_turn = np.sqrt(behind**2 + _RANKS[:, None] * (to_edge**2 + 2 * to_edge * behind)) - behind
    turn = (here + heading * to_turn)[:, None]
    travelled = np.arange(1, n_slots + 1)[:, None] * scenario.slot_s * speed
    onward = radius * _GOALS[:, None, None] * heading - turn
    after_turn = np.clip(travelled - to_turn[:, None], 0, np.abs(onward))
    before_turn = np.minimum(travelled, to_turn[:, None])
    return here + heading * before_turn + np.exp(1j * np.angle(onward)) * after_turn


def presence_ahead(instance: Instance, scenario: Scenario, n_slots: int) -> Floats:
    """The chance that each user is active in each of the next slots, (T, N)."""
    if (habits := habits_of(scenario, n_slots)) is not None:
        return np.where(instance.data_bits > 0, habits.stays_active[:, None], habits.becomes_active[:, None])
    share = scenario.active_share
    memory = 1 - 1 / (scenario.session_slots * (1 - share)) if share < 1 else 0.0
    return share + ((instance.data_bits > 0) - share) * memory ** np.arange(1, n_slots + 1)[:, None]
