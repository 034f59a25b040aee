"""The baselines for mobility. Each sees one slot, picks servers, and shares their resources optimally."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dpe_gym import Instance, Scenario
from dpe_gym.model.migration import transfer_s_of
from dpe_gym.scenarios.mean_gains import mean_gain_of
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, Floats, Ints
from solvers.mobility.forecast import cached_extrapolation
from solvers.mobility.horizon import Horizon, horizon_of
from solvers.mobility.search import Search, Stage
from solvers.optimal.budget import new_budget
from solvers.optimal.links import CEILING, PREFERENCE, PRESENCE
from solvers.optimal.search import optimal
from solvers.optimal.sharing import share_exactly
from solvers.solution import OK, Outcome


class _Tuned(NamedTuple):
    """The options that won a grid search on a preset's validation episodes."""

    a3_margin_db: float
    hysteresis_margin: float
    lookahead_margin: float
    lookahead_discount: float


_COMMUTE = _Tuned(20, 1.5, 0.15, 0.92)
_FESTIVAL = _Tuned(20, 0.7, 0.3, 1)
_METRO = _Tuned(12, 1.7, 0.15, 0.92)
_STREETS = _Tuned(26, 9, 0.3, 0.92)
_TUNED_SLOTS = 64 / 9  # that a migration takes in the presets
MAX_HORIZON = 200
# A fading link earns about what a steady one does at this share of its mean gain.
_FADED = 0.56
START = Stage(temperature=0.1, width=math.inf, evaluations=4, trust_radius=20)
_STAGE = Stage(temperature=0.06, width=1.2, evaluations=7, trust_radius=0.25)


def stay(instance: Instance, scenario: Scenario) -> Outcome:
    """Never migrate."""
    return Outcome(share_exactly(instance, hosts(instance)))


def a3(instance: Instance, scenario: Scenario, *, margin_db: float | None = None) -> Outcome:
    """Cellular handover: move to the best mean gain when it beats the host's by `margin_db`."""
    host, gain = hosts(instance), mean_gain_of(instance, scenario)
    margin_db = _margin("margin_db", margin_db, _tuned(scenario).a3_margin_db, instance, scenario)
    better = gain.max(axis=1) * 10 ** (-margin_db / 10) > gain[np.arange(instance.n_users), host]
    return Outcome(share_exactly(instance, np.where(better, gain.argmax(axis=1), host)))


def hysteresis(instance: Instance, scenario: Scenario, *, margin: float | None = None) -> Outcome:
    """The static optimum on mean gains and data sizes, where a term on the host counts 1 + `margin` times."""
    hosted = hosts(instance)[:, None] == np.arange(instance.n_servers)
    margin = _margin("margin", margin, _tuned(scenario).hysteresis_margin, instance, scenario)
    steady = dataclasses.replace(
        instance,
        gain=mean_gain_of(instance, scenario) * _fading_loss(scenario),
        data_bits=np.where(instance.data_bits > 0, _mean_data_bits(scenario) or 1.0, 0.0),
        migration_delay_s=np.zeros(hosted.shape),
        server_preference=instance.server_preference * np.where(hosted, 1.0, 1 / (1 + margin)),
    )
    best = optimal(steady, scenario)
    return Outcome(share_exactly(instance, best.allocation.server), OK if best.status.good else best.status)


def lookahead(
    instance: Instance,
    scenario: Scenario,
    *,
    margin: float | None = None,
    horizon: int | None = None,
    discount: float | None = None,
) -> Outcome:
    """Model-predictive control: plan as `hindsight` does on a forecast, and play the plan's first slot.

    Args:
        margin: what a move must gain beyond its cost, in units of what a user could earn in a slot.
        horizon: the slots to plan, this one included. By default 2.2 times those of a move and two
            more, at most 60.
        discount: the weight of a slot relative to the one before.
    """
    hosts(instance)
    margin = _margin("margin", margin, _tuned(scenario).lookahead_margin, instance, scenario)
    horizon = default_horizon(instance, scenario) if horizon is None else horizon
    horizon = checks.integer("horizon", horizon, high=MAX_HORIZON)
    discount = _tuned(scenario).lookahead_discount if discount is None else discount
    discount = checks.number("discount", discount, checks.Range(0.01, 1, "from 0.01 to 1"))

    forecast = cached_extrapolation(scenario, horizon - 1)
    future = forecast_horizon(instance, scenario, forecast.gains(instance), forecast.presence(instance))
    search = discounted_search(future, margin, discount)
    search_from_scratch(search)
    return Outcome(share_exactly(instance, search.servers[0]))


def default_horizon(instance: Instance, scenario: Scenario) -> int:
    return min(math.ceil(2.2 * _move_slots(instance, scenario)) + 2, 60)


def forecast_horizon(instance: Instance, scenario: Scenario, mean_gain: Floats, presence: Floats) -> Horizon:
    """The present slot, followed by forecasts of the mean gains (T, N, M) and of being active (T, N)."""
    gain = np.concatenate([instance.gain[None], mean_gain * _fading_loss(scenario)])
    data_bits = np.vstack([instance.data_bits, np.where(presence > 0, _mean_data_bits(scenario), 0.0)])
    horizon = horizon_of(instance, gain, data_bits, transfer_s_of(instance), scenario.slot_s)
    horizon.links[1:, ..., PRESENCE] *= presence[..., None]
    return horizon


def discounted_search(horizon: Horizon, margin: float, discount: float) -> Search:
    """A search that charges `margin` for each migration. The horizon's links are discounted in place."""
    for column in (PREFERENCE, CEILING):
        horizon.links[..., column] *= discount ** np.arange(len(horizon.links))[:, None, None]
    return Search(horizon, np.where(horizon.transfer_s > 0, margin, 0.0), new_budget(math.inf, math.inf))


def search_from_scratch(search: Search) -> None:
    search.start(START)
    search.improve_prices(_STAGE)
    search.improve_plan(width=0.5, group_sizes=(1, 1))


def margin_scale(instance: Instance, scenario: Scenario) -> float:
    """A good margin grows with the square root of a migration's duration. This is 1 for the presets."""
    return math.sqrt(_move_slots(instance, scenario) / _TUNED_SLOTS)


def hosts(instance: Instance) -> Ints:
    if instance.host is None:
        raise ValueError(
            "instance has no host; a mobility rule needs a slot of DPEMobility-v0 or of an episode"
        )
    return instance.host


def _mean_data_bits(scenario: Scenario) -> float:
    least, most = data_limits(scenario)
    return float(np.mean(least) + np.mean(most)) / 2


def _fading_loss(scenario: Scenario) -> float:
    return _FADED if scenario.fading else 1.0


def _move_slots(instance: Instance, scenario: Scenario) -> float:
    return float(transfer_s_of(instance).mean()) / scenario.slot_s


def _tuned(scenario: Scenario) -> _Tuned:
    """The tuned options of the preset that is nearest in shadowing, servers and speed."""
    if scenario.channel == "shadowing" and scenario.shadowing_db >= 3:
        return _STREETS
    if scenario.n_servers > 8:
        return _METRO
    return _FESTIVAL if scenario.max_speed_mps < 4 else _COMMUTE


def _margin(name: str, given: float | None, tuned: float, instance: Instance, scenario: Scenario) -> float:
    if given is not None:
        return checks.number(name, given, NON_NEGATIVE)
    return tuned * margin_scale(instance, scenario)
