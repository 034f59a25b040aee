"""The forecast of `learned_mpc`: several forecasts, combined by a linear regression for each lead time.

Gains are averaged and combined as levels, log(1 + gain / floor). A level is in decibels, up to scale, except
that all gains too weak to earn anything count alike.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dpe_gym import Episode, Instance, Scenario
from dpe_gym.model.episode import Playback
from dpe_gym.model.formulas import noise_w_per_hz
from dpe_gym.scenarios.mean_gains import mean_gain_of
from dpe_gym.support.checks import Floats
from solvers.mobility.forecast import Extrapolation, path_gain_at
from solvers.mobility.horizon import Horizon
from solvers.mobility.radio_map import RadioMap
from solvers.mobility.rules import forecast_horizon
from solvers.mobility.trajectories import POSITION, MotionTracker, TrajectoryLibrary

# The floor is the gain that gives this SNR on an equal share of the bandwidth.
_FLOOR_SNR = 0.05
# Limits that keep the product of a gain over its floor and a residual within float32.
_MAX_RATIO, _MAX_RESIDUAL = 1e20, 35.0
# Only this many slots of a long validation episode are used.
MAX_VALIDATION_SLOTS = 128
_SLOTS_PER_EXAMPLE = 3  # as the errors of neighbouring slots are much alike


class Forecasts(NamedTuple):
    """The forecasts that are combined, or their weights. The first of each kind is that of `lookahead`."""

    level: Floats  # (leads, forecasts, N, M); as weights, (leads, forecasts)
    presence: Floats  # (leads, forecasts, N); as weights, (leads, forecasts)


class Models(NamedTuple):
    """What was built from training episodes."""

    scenario: Scenario
    extrapolation: Extrapolation
    library: TrajectoryLibrary


class Forecaster:
    """Follows one episode, from its `first` slot on. It must `observe` each slot once, in order."""

    def __init__(self, models: Models, first: Instance) -> None:
        self._models, self._tracker = models, MotionTracker(models.scenario, first.n_users)
        self._map = RadioMap(models.library.trajectories.positions, first.n_servers)
        self._mean_residual, self._n_slots = np.zeros(first.gain.shape), 0
        share_hz = first.bandwidth_hz * min(first.n_servers / first.n_users, 1)
        noise_w = noise_w_per_hz(first.noise_dbm_per_hz) * share_hz
        self._floor = _FLOOR_SNR * noise_w / first.max_power_w[:, None]

    def level_of(self, gain: Floats) -> Floats:
        return np.log1p(np.minimum(gain / self._floor, _MAX_RATIO))

    def horizon(self, weights: Forecasts, n_slots: int) -> Horizon:
        """The last slot observed, and the combined forecast after it. The longest lead time repeats."""
        forecasts = self.forecasts()
        level = np.einsum("tf,tfnm->tnm", weights.level, forecasts.level).clip(0, np.log(_MAX_RATIO))
        presence = np.einsum("tf,tfn->tn", weights.presence, forecasts.presence).clip(0, 1)
        leads = np.minimum(np.arange(n_slots - 1), len(level) - 1)
        mean_gain = self._floor * np.expm1(level[leads])
        return forecast_horizon(self._instance, self._models.scenario, mean_gain, presence[leads])

    def observe(self, instance: Instance) -> None:
        """Take in the next slot."""
        users, velocity, servers = geometry_of(instance)
        scenario, active = self._models.scenario, instance.data_bits > 0
        self._instance, self._states = instance, self._tracker.observe(users, velocity, active)
        here = self._states[:, POSITION]
        log_gain = np.log(np.maximum(mean_gain_of(instance, scenario), 1e-300))
        residual = log_gain - np.log(path_gain_at(here, servers, scenario))
        self._residual = residual.clip(-_MAX_RESIDUAL, _MAX_RESIDUAL)
        if scenario.channel is not None:
            self._n_slots += 1
            self._mean_residual += (self._residual - self._mean_residual) / self._n_slots
            self._map.add(here[active], self._residual[active])

    def forecasts(self) -> Forecasts:
        """Each single forecast of the slots after the last one observed."""
        (scenario, extrapolation, library), instance = self._models, self._instance
        mean_gain, active = mean_gain_of(instance, scenario), instance.data_bits > 0
        _, _, servers = geometry_of(instance)
        points, activity = library.sample(self._states, active)
        # Guesses of mean gain / path loss along the sampled trajectories. The first is that it lasts.
        factors = [np.exp(self._residual, dtype=np.float32)]
        if scenario.channel is not None:
            factors += [np.exp(self._mean_residual, dtype=np.float32), *self._map.factors(points)]
        # A gain matters only while its user is active, so the other samples count for little.
        weight = activity + np.float32(0.01)
        weight /= weight.sum(axis=0)
        over_floor = path_gain_at(points, servers, scenario) / self._floor
        over_floor = np.minimum(over_floor, _MAX_RATIO).astype(np.float32)
        sampled = [np.einsum("ktn,ktnm->tnm", weight, np.log(1 + over_floor * factor)) for factor in factors]
        constant = np.ones(1)
        levels = [self.level_of(extrapolation.gains(instance)), self.level_of(mean_gain), constant, *sampled]
        presences = [extrapolation.presence(instance), active, constant, activity.mean(axis=0)]
        return Forecasts(*(np.stack(np.broadcast_arrays(*kind), axis=1) for kind in (levels, presences)))


def geometry_of(instance: Instance) -> list[Floats]:
    """The users' positions and velocities, and the servers' positions. Empty if any is missing."""
    parts = instance.user_position_m, instance.user_velocity_mps, instance.server_position_m
    known = [part for part in parts if part is not None]
    return known if len(known) == len(parts) else []


def slots_of(episode: Episode) -> Iterator[Instance]:
    """The first MAX_VALIDATION_SLOTS slots, in which nobody migrates."""
    playback = Playback(episode)
    for _ in range(min(episode.n_slots, MAX_VALIDATION_SLOTS)):
        yield playback.instance
        playback.advance(episode.first_server)


def fit_weights(models: Models, episodes: Iterable[Episode]) -> Forecasts:
    """The least-squares weights of the forecasts, on episodes that the models were not built from."""
    level_fit, presence_fit = _LeastSquares(), _LeastSquares()
    for episode in episodes:
        forecaster = Forecaster(models, Playback(episode).instance)
        level, active = forecaster.level_of(np.asarray(episode.mean_gain)), episode.data_bits > 0
        for slot, instance in enumerate(slots_of(episode)):
            forecaster.observe(instance)
            if slot % _SLOTS_PER_EXAMPLE:
                continue
            forecasts = forecaster.forecasts()
            ahead = slot + 1 + np.arange(len(forecasts.level))
            known, ahead = ahead < episode.n_slots, np.minimum(ahead, episode.n_slots - 1)
            level_fit.add(forecasts.level, level[ahead], (known[:, None] & active[ahead])[..., None])
            presence_fit.add(forecasts.presence, active[ahead], known[:, None])
    return Forecasts(level_fit.solve(), presence_fit.solve())


class _LeastSquares:
    """A regression for each lead time. Where the data decide nothing, the first forecast has weight 1."""

    def __init__(self) -> None:
        self._gram: Floats = np.zeros(1)
        self._moments: Floats = np.zeros(1)

    def add(self, forecasts: Floats, truth: np.ndarray, used: np.ndarray) -> None:
        """`forecasts` is (T, F, ...), `truth` is (T, ...), and `used` is false for entries to leave out."""
        n_leads, n_forecasts = forecasts.shape[:2]
        predictors = (forecasts * used[:, None]).reshape(n_leads, n_forecasts, -1)
        first_error = (truth - forecasts[:, 0]).reshape(n_leads, -1, 1)
        self._gram = self._gram + predictors @ predictors.swapaxes(1, 2)
        self._moments = self._moments + predictors @ first_error

    def solve(self) -> Floats:
        weights = (np.linalg.pinv(self._gram, rcond=1e-6, hermitian=True) @ self._moments).squeeze(-1)
        weights[:, 0] += 1
        return weights
