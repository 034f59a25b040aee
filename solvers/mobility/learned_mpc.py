"""Model-predictive control on a forecast that is learned from the scenario, as docs/mobility.md describes."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

from dpe_gym import Episode, Instance, Scenario
from dpe_gym.model.record import portable_digest
from dpe_gym.scenarios.draws import VALIDATION_SEED
from dpe_gym.support.checks import Floats, Ints
from solvers.mobility import rules
from solvers.mobility.calibration import best_margin_and_discount
from solvers.mobility.forecast import Extrapolation
from solvers.mobility.learned_forecast import (
    MAX_VALIDATION_SLOTS,
    Forecaster,
    Forecasts,
    Models,
    fit_weights,
    geometry_of,
)
from solvers.mobility.regression import has_training_data
from solvers.mobility.search import Stage
from solvers.mobility.trajectories import METRICS, Trajectories, TrajectoryLibrary
from solvers.optimal.sharing import share_exactly
from solvers.solution import Outcome, Status

# Far from the seeds that users and `dpe tune` play, so that it has not seen their episodes.
_FIRST_TRAINING_SEED, _FIRST_VALIDATION_SEED = VALIDATION_SEED // 2, VALIDATION_SEED + 2**30
# The episodes for each use are as many as give about this many users x slots, or links x slots x lead times.
_TRAINING_SIZE, _MOST_TRAINING_EPISODES = 250_000, 128
_VALIDATION_SIZE, _MOST_VALIDATION_EPISODES = 4_000_000, 16
_WARM_STAGE = Stage(temperature=0.06, width=0.35, evaluations=2, trust_radius=0.25)


def fit(scenario: Scenario) -> dict[str, Any]:
    """All that is learned on validation episodes, as plain numbers and lists. Empty without training data."""
    if not has_training_data(scenario):
        return {}
    first = scenario.sample(_FIRST_VALIDATION_SEED)
    n_slots = rules.default_horizon(first, scenario)
    n_leads = min(n_slots - 1, scenario.episode_length // 2)
    size = first.gain.size * n_slots * min(scenario.episode_length, MAX_VALIDATION_SLOTS)
    count = min(_VALIDATION_SIZE // size + 1, _MOST_VALIDATION_EPISODES)
    episodes = _episodes(scenario, _FIRST_VALIDATION_SEED, count)

    trajectories = _training_trajectories(scenario, n_leads)
    held_out = Trajectories(scenario, episodes, n_leads)
    libraries = [TrajectoryLibrary(trajectories, metric) for metric in METRICS]
    metric = int(np.argmin([library.error_m(held_out) for library in libraries]))
    models = Models(scenario, Extrapolation(scenario, n_leads), libraries[metric])
    weights = fit_weights(models, episodes)
    margin, discount = best_margin_and_discount(models, weights, episodes, n_slots)
    weight_lists = [part.tolist() for part in weights]
    return {"metric": metric, "weights": weight_lists, "margin": margin, "discount": discount}


def learned_mpc(scenario: Scenario, fitted: dict[str, Any]) -> "LearnedMPC":
    return LearnedMPC(scenario, fitted)


class LearnedMPC:
    """Plays one episode after another, with what `fit` returned for the scenario."""

    def __init__(self, scenario: Scenario, fitted: dict[str, Any]) -> None:
        self._scenario, self.fitted = scenario, fitted
        if fitted:
            self._weights = Forecasts(*map(np.array, fitted["weights"]))
            n_leads = len(self._weights.level)
            self._models = _models(scenario, portable_digest(scenario), n_leads, fitted["metric"])
        self.reset()

    def reset(self) -> None:
        self._last: _Decision | None = None

    def decide(self, instance: Instance) -> Outcome:
        rules.hosts(instance)
        if not self.fitted:
            return self._as_lookahead(instance, "the scenario is too short for training episodes")
        if not geometry_of(instance):
            return self._as_lookahead(instance, "the episode lacks positions or velocities")
        if self._last is None or not _is_same_slot(self._last.instance, instance):
            self._last = self._plan(instance)
        return Outcome(share_exactly(instance, self._last.servers[0]))

    def _plan(self, instance: Instance) -> "_Decision":
        scenario, last, discount = self._scenario, self._last, self.fitted["discount"]
        if last is not None and not _can_follow(last.instance, instance, scenario.slot_s):
            last = None
        forecaster = Forecaster(self._models, instance) if last is None else last.forecaster
        n_slots = rules.default_horizon(instance, scenario) if last is None else len(last.servers)
        forecaster.observe(instance)
        horizon = forecaster.horizon(self._weights, n_slots)
        search = rules.discounted_search(horizon, self.fitted["margin"], discount)
        if last is None:
            rules.search_from_scratch(search)
        else:
            # The last search, one slot on. Its prices were discounted by one slot more.
            shifted = np.minimum(np.arange(n_slots) + 1, n_slots - 1)
            prices = last.prices[shifted] / horizon.unit
            prices[:-1] /= discount
            search.resume(prices, last.servers[shifted], _WARM_STAGE)
        return _Decision(instance, forecaster, search.prices * horizon.unit, search.servers)

    def _as_lookahead(self, instance: Instance, cause: str) -> Outcome:
        status = Status(f"played as lookahead: {cause}")
        warnings.warn(f"learned_mpc {status}", stacklevel=1)
        return rules.lookahead(instance, self._scenario)._replace(status=status)


class _Decision(NamedTuple):
    """What one slot's decision leaves for the next."""

    instance: Instance
    forecaster: Forecaster
    prices: Floats  # (T, M, 2), in DPE
    servers: Ints  # (T, N), the plan


def _is_same_slot(first: Instance, second: Instance) -> bool:
    names = "gain", "data_bits", "user_position_m", "host", "migration_delay_s"
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in names)


def _can_follow(before: Any, after: Any, slot_s: float) -> bool:
    """False if a new episode has begun without a `reset`: the servers differ, or most users have jumped."""
    same_servers = np.array_equal(before.server_position_m, after.server_position_m)
    if before.n_users != after.n_users or not same_servers:
        return False
    step_m = np.linalg.norm(after.user_position_m - before.user_position_m, axis=1)
    speed = np.linalg.norm([before.user_velocity_mps, after.user_velocity_mps], axis=2).max(axis=0)
    jumped = step_m > 2 * speed * slot_s + 1
    in_both = (before.data_bits > 0) & (after.data_bits > 0)
    return bool(2 * np.sum(jumped & in_both) <= np.sum(in_both))


def _episodes(scenario: Scenario, first_seed: int, count: int) -> list[Episode]:
    return [scenario.sample_episode(first_seed + number) for number in range(count)]


def _training_trajectories(scenario: Scenario, n_leads: int) -> Trajectories:
    count = min(_TRAINING_SIZE // (scenario.n_users * scenario.episode_length) + 1, _MOST_TRAINING_EPISODES)
    # Only the movement is needed, and a user's channel may be slow.
    episodes = _episodes(dataclasses.replace(scenario, channel=None), _FIRST_TRAINING_SEED, count)
    return Trajectories(scenario, episodes, n_leads)


@functools.lru_cache(maxsize=2)
def _models(scenario: Scenario, content: str, n_leads: int, metric: int) -> Models:
    """`content` is an argument only so that a scenario whose function has changed gets new models."""
    library = TrajectoryLibrary(_training_trajectories(scenario, n_leads), METRICS[metric])
    return Models(scenario, Extrapolation(scenario, n_leads), library)
