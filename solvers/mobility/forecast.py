"""The forecast of `lookahead`: mean gains and activity, extrapolated from the present slot alone."""

import functools

import numpy as np
from numpy.typing import NDArray

from dpe_gym import Instance, Scenario
from dpe_gym.scenarios.mean_gains import mean_gain_of
from dpe_gym.support.checks import Floats
from dpe_gym.worlds.path_loss import path_gain
from solvers.mobility.regression import MovementFit, fit_channel, fit_movement, has_training_data

# Positions and velocities as x + iy. Positions count from the disc's centre.
Points = NDArray[np.complexfloating]

_TRAINING_EPISODES = 16
_MAX_LOG_GAIN = 60.0
# Each user gets this many trajectories. Each has a quantile of the distance to the next turn, and a goal
# in the unit disc. The golden angle spreads the goals evenly, in an order unrelated to the quantiles.
_SAMPLES = 8
_QUANTILES = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
_GOAL_ORDER = np.arange(_SAMPLES) * 3 % _SAMPLES
_GOALS = np.sqrt(_QUANTILES[_GOAL_ORDER]) * np.exp(2.39996j * _GOAL_ORDER)


class Extrapolation:
    """Forecasts `n_slots` slots. Random waypoints follow from the scenario's fields; all else is fitted."""

    def __init__(self, scenario: Scenario, n_slots: int) -> None:
        self._scenario, self._n_slots = scenario, n_slots
        waypoints = scenario.movement is None and scenario.traces is None
        episodes = []
        if n_slots and has_training_data(scenario) and not (waypoints and scenario.channel is None):
            episodes = [scenario.sample_episode(seed) for seed in range(_TRAINING_EPISODES)]
        self.movement = fit_movement(scenario, episodes, n_slots) if episodes and not waypoints else None
        self._channel = fit_channel(scenario, episodes, n_slots)

    def gains(self, instance: Instance) -> Floats:
        """The mean gains of the next slots, (T, N, M), averaged in decibels over the sampled trajectories."""
        scenario, n_slots = self._scenario, self._n_slots
        mean_gain, velocity = mean_gain_of(instance, scenario), instance.user_velocity_mps
        users, servers = instance.user_position_m, instance.server_position_m
        if users is None or servers is None or velocity is None:
            return np.tile(mean_gain, (n_slots, 1, 1))
        here, motion = as_points(users - scenario.centre_m), as_points(velocity)
        if self.movement is None:
            points = _waypoint_trajectories(here, motion, scenario, n_slots)
        else:
            points = _fitted_trajectories(here, motion, self.movement)
        loss_ahead = np.log(path_gain_at(points, servers, scenario)).mean(axis=0)
        loss = np.log(path_gain(scenario, users[None], servers[None]))
        residual = np.log(np.maximum(mean_gain, 1e-300)) - loss
        persistence, extra_slope, offset = self._channel[..., None, None]
        forecast = loss_ahead + persistence * residual + extra_slope * (loss_ahead - loss) + offset
        return np.exp(np.minimum(forecast, _MAX_LOG_GAIN)) * (mean_gain > 0)

    def presence(self, instance: Instance) -> Floats:
        """The chance that each user is active in each of the next slots, (T, N)."""
        active, share = instance.data_bits > 0, self._scenario.active_share
        if (fit := self.movement) is not None:
            return np.where(active, fit.stays_active[:, None], fit.becomes_active[:, None])
        correlation = 1 - 1 / (self._scenario.session_slots * (1 - share)) if share < 1 else 0.0
        return share + (active - share) * correlation ** np.arange(1, self._n_slots + 1)[:, None]


cached_extrapolation = functools.lru_cache(maxsize=8)(Extrapolation)


def as_points(pairs: Floats) -> Points:
    return pairs @ np.array([1, 1j])


def path_gain_at(points: Points, servers: Floats, scenario: Scenario) -> Floats:
    """The path-loss gains (..., M) between points (...) and the servers' positions (M, 2)."""
    positions = scenario.centre_m + np.stack([points.real, points.imag], axis=-1).reshape(1, -1, 2)
    return path_gain(scenario, positions, servers[None]).reshape(*points.shape, len(servers))


def _fitted_trajectories(here: Points, motion: Points, fit: MovementFit) -> Points:
    """(samples, T, N), spread over a disc round the fitted mean. _GOALS have a mean square of 1 / 2."""
    mean = here + np.outer(fit.momentum_s, motion) - np.outer(fit.centre_pull, here)
    return mean + np.outer(_GOALS, np.sqrt(2) * fit.spread_m)[..., None]


def _waypoint_trajectories(here: Points, motion: Points, scenario: Scenario, n_slots: int) -> Points:
    """(samples, T, N). A user keeps its heading up to a waypoint before the disc's edge, and then turns."""
    radius = scenario.radius_m
    speed, heading = np.abs(motion), np.exp(1j * np.angle(motion))
    along = (here * heading.conj()).real
    to_edge = np.maximum(np.sqrt(np.maximum(along**2 + radius**2 - np.abs(here) ** 2, 0)) - along, 0)
    # A waypoint's density grows with its distance from the leg's start, which is taken to be `behind`.
    behind = np.maximum(to_edge / 2 + along, 0)
    to_turn = np.sqrt(behind**2 + _QUANTILES[:, None] * (to_edge**2 + 2 * to_edge * behind)) - behind
    turn = (here + heading * to_turn)[:, None]
    travelled = np.arange(1, n_slots + 1)[:, None] * scenario.slot_s * speed
    onward = radius * _GOALS[:, None, None] * heading - turn
    after_turn = np.clip(travelled - to_turn[:, None], 0, np.abs(onward))
    before_turn = np.minimum(travelled, to_turn[:, None])
    return here + heading * before_turn + np.exp(1j * np.angle(onward)) * after_turn
