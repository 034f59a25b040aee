"""What gnn_mobile remembers of an episode: exponentially weighted statistics of its users and links.

Nothing here counts slots or knows an episode's length. Places and velocities are complex numbers, (B, N, 1).
A link's level is the logarithm of its mean gain, (B, N, M).
"""

import collections
from typing import NamedTuple

import numpy as np

from agents.gnn_mobile.slots import Slots, as_complex
from dpe_gym import Scenario
from dpe_gym.support.checks import Floats
from dpe_gym.worlds.path_loss import path_loss_of

LAGS = (1, 4, 10)  # in slots
_SLOW, _QUICK = 0.95, 0.7  # what is left of a sample's weight after a slot
# The first guess of a statistic weighs as much as this many samples.
_GUESS_WEIGHT = 4.0
# A link counts as at most this far below its user's best, about 52 dB, so that dead links skew no mean.
_MOST_BELOW_BEST = 12.0


class _FadingMean:
    """An exponentially weighted mean. `kept` is the share of a sample's weight that is left after a slot."""

    def __init__(self, kept: float, guess: float = 0.0, guess_weight: float = 1e-9) -> None:
        self._kept, self._guess_total, self._guess_weight = kept, guess * guess_weight, guess_weight
        self._total: Floats | float = 0.0
        self._weight: Floats | float = 0.0
        self.value = np.array(guess)

    def add(self, sample: Floats, weight: Floats | float) -> None:
        self._total = self._kept * self._total + weight * sample
        self._weight = self._kept * self._weight + weight
        self.value = np.asarray((self._total + self._guess_total) / (self._weight + self._guess_weight))


class _Seen(NamedTuple):
    active: Floats  # 1 or 0
    place: np.ndarray
    velocity: np.ndarray
    ranking: Floats  # the level, less the means of its user and its server
    shadow: Floats  # the level, less the fit to path loss


class Memory:
    """Follows B episodes. Call `see` once for each slot, in order."""

    def __init__(self, scenario: Scenario) -> None:
        self._path_loss, self._slot_s = path_loss_of(scenario), scenario.slot_s
        self._past: collections.deque[_Seen] = collections.deque(maxlen=max(LAGS))

        def statistic(guess: float) -> _FadingMean:
            return _FadingMean(_SLOW, guess, _GUESS_WEIGHT)

        # How well each quantity persists, by lag: the regression of its value on the forecast of `lag` ago.
        self._heading_held = {lag: statistic(0.9**lag) for lag in LAGS}
        self._ranking_held = {lag: statistic(0.95**lag) for lag in LAGS}
        self._shadow_held = {lag: statistic(0.5) for lag in LAGS}
        self._stays_active, self._becomes_active = statistic(0.9), statistic(0.2)
        self._extra_slope, self._shadow_power = statistic(0.0), _FadingMean(_SLOW)
        # Statistics of each server, user and link.
        self._offset = statistic(0.0)
        self._activity, self._speed = _FadingMean(_SLOW), _FadingMean(_SLOW)
        self._recent_velocity, self._recent_speed = _FadingMean(_QUICK), _FadingMean(_QUICK)
        self._usual_level, self._recent_shadow = _FadingMean(_SLOW), _FadingMean(_QUICK)

    def see(self, slots: Slots) -> None:
        active = (slots.data_bits[..., None] > 0).astype(np.float64)
        self._locate(slots)
        by_distance = self._level_by_distance(self._place)
        self.level = self._level_of(slots, by_distance)
        shadow = self._fit_path_loss(by_distance, active)
        ranking = _minus_server_means(self.level - self.level.mean(axis=2, keepdims=True), active)
        now = _Seen(active, self._place, self._velocity, ranking, shadow)
        for lag in LAGS:
            if lag <= len(self._past):
                self._update_persistence(now, self._past[-lag], lag)
        self._past.append(now)

        # An idle user may be absent, and then what is seen of it is stale.
        weight, speed = active + 0.05, np.abs(self._velocity)
        self._activity.add(active, 1.0)
        self._speed.add(speed, weight)
        self._recent_speed.add(speed, weight)
        self._recent_velocity.add(self._velocity, weight)
        self._usual_level.add(self.level, weight)
        self._recent_shadow.add(shadow, weight)

    def levels_if_straight(self, slots_ahead: Floats) -> Floats:
        """The levels after this many slots (..., B, N, 1), if each user keeps its velocity."""
        return self._forecast(self._place + self._velocity * slots_ahead * self._slot_s, 0.0, slots_ahead)

    def expected_levels(self, slots_ahead: Floats) -> Floats:
        """The levels after this many slots, if users turn and stop as so far: a correlated random walk."""
        held = self._heading_held[4].value.clip(0.05, 0.98)
        # Over 4 slots a heading then holds as observed: (1 - exp(-4 / this)) * this / 4 is about `held`.
        persistence = 2 * held / (1 - held) * (2 - held)
        straight = persistence * -np.expm1(-slots_ahead / persistence)
        mean_square = 2 * persistence * (slots_ahead - straight)
        spread_m2 = (self._speed.value * self._slot_s) ** 2 * np.maximum(mean_square - straight**2, 0.0)
        return self._forecast(
            self._place + self._velocity * straight * self._slot_s, spread_m2 / 2, slots_ahead
        )

    def usual_levels(self) -> Floats:
        """The levels that each user has had in the long run."""
        return self._usual_level.value

    def columns(self) -> dict[str, Floats]:
        """The statistics as inputs of order 1. Each broadcasts to (B, N, M)."""
        held = {"heading": self._heading_held, "ranking": self._ranking_held, "shadow": self._shadow_held}
        speed, recent_speed = self._speed.value + 0.1, self._recent_speed.value + 0.1
        return {
            **{f"{name}_held_{lag}": 3 * held[name][lag].value - 2 for name in held for lag in LAGS},
            "stays_active": 4 * self._stays_active.value - 3,
            "becomes_active": 4 * self._becomes_active.value - 1,
            "shadow_spread": np.sqrt(self._shadow_power.value),
            "shadow": self._past[-1].shadow / 2,
            "activity": 2 * self._activity.value - 1.5,
            "straightness": 3 * np.abs(self._recent_velocity.value) / recent_speed - 2,
            "speed_over_usual": np.abs(self._velocity) / speed - 1,
            "usual_speed_over_others": np.log(speed / speed.mean(axis=1, keepdims=True)),
        }

    def _locate(self, slots: Slots) -> None:
        """Take the slot's positions and velocities. Without any, all sites stand still at one point."""
        users, servers, velocity = slots.user_position_m, slots.server_position_m, slots.user_velocity_mps
        still = np.zeros((*slots.data_bits.shape, 1), complex)
        if users is None or servers is None:
            self._place, self._velocity = still, still
            self._servers = np.zeros((len(still), 1, slots.gain.shape[2]), complex)
        else:
            self._place, self._servers = as_complex(users), as_complex(servers).swapaxes(1, 2)
            self._velocity = still if velocity is None else as_complex(velocity)

    def _level_by_distance(self, place: np.ndarray, spread_m2: Floats | float = 0.0) -> Floats:
        apart, loss = place - self._servers, self._path_loss
        square_m2 = np.maximum(apart.real**2 + apart.imag**2 + spread_m2, loss.least_m2)
        return loss.at_1m + loss.slope * np.log(square_m2)

    def _level_of(self, slots: Slots, by_distance: Floats) -> Floats:
        has_positions = slots.user_position_m is not None and slots.server_position_m is not None
        if slots.mean_gain is None and has_positions:
            return by_distance
        level = np.log((slots.gain if slots.mean_gain is None else slots.mean_gain) + 1e-300)
        floor = np.minimum(level.max(axis=2, keepdims=True), by_distance) - _MOST_BELOW_BEST
        # A user without any link takes the floor of its distances.
        return np.maximum(level, np.where(floor > -600, floor, by_distance - 2 * _MOST_BELOW_BEST))

    def _fit_path_loss(self, by_distance: Floats, active: Floats) -> Floats:
        """Fit level = (1 + extra slope) * level by distance + the server's offset, and return the rest."""
        departure, count = self.level - by_distance, active.sum(axis=1, keepdims=True)
        centred = _minus_server_means(by_distance, active)
        self._extra_slope.add(_regression_slope(departure, centred, active).clip(-1, 1), count)
        self._middle = by_distance.mean(axis=(1, 2), keepdims=True)
        rest = departure - self._extra_slope.value * (by_distance - self._middle)
        self._common = _mean(rest, active)
        self._offset.add(_server_means(rest - self._common, active), count)
        shadow = rest - self._common - self._offset.value
        self._shadow_power.add(_mean(shadow**2, active), count)
        return shadow

    def _update_persistence(self, now: _Seen, then: _Seen, lag: int) -> None:
        both = now.active * then.active
        moving = both * (then.velocity != 0)
        heading = _regression_slope(now.place - then.place, then.velocity * (lag * self._slot_s), moving)
        self._heading_held[lag].add(heading.clip(-1, 1.5), moving.sum(axis=1, keepdims=True))
        count = both.sum(axis=1, keepdims=True)
        self._ranking_held[lag].add(_regression_slope(now.ranking, then.ranking, both).clip(-1, 1.5), count)
        self._shadow_held[lag].add(_regression_slope(now.shadow, then.shadow, both).clip(-1, 1.5), count)
        if lag == 4:
            for share, group in ((self._stays_active, then.active), (self._becomes_active, 1 - then.active)):
                share.add(_mean(now.active, group), group.sum(axis=1, keepdims=True))

    def _forecast(self, place: np.ndarray, spread_m2: Floats | float, slots_ahead: Floats) -> Floats:
        by_distance = self._level_by_distance(place, spread_m2)
        fit = by_distance + self._extra_slope.value * (by_distance - self._middle)
        # The shadow fades as it has over 4 and over 10 slots. Where it changes fast, its mean says more.
        soon, late = (self._shadow_held[lag].value.clip(1e-3, 1) for lag in (4, 10))
        kept = soon * np.minimum(late / soon, 1) ** (np.maximum(slots_ahead - 4, 0) / 6)
        steady = self._shadow_held[1].value.clip(0, 1)
        shadow = steady * self._past[-1].shadow + (1 - steady) * self._recent_shadow.value
        kept = kept ** np.minimum(slots_ahead / 4, 1)
        return fit + self._common + self._offset.value + kept * shadow


def _mean(values: Floats, weight: Floats) -> Floats:
    """The mean (B, 1, 1) over the users with `weight` (B, N, 1) and all their links."""
    return _server_means(values, weight).mean(axis=2, keepdims=True)


def _server_means(values: Floats, weight: Floats) -> Floats:
    return weight.swapaxes(1, 2) @ values / (weight.sum(axis=1, keepdims=True) + 1e-9)


def _minus_server_means(values: Floats, weight: Floats) -> Floats:
    return values - _server_means(values, weight)


def _regression_slope(effect: np.ndarray, cause: np.ndarray, weight: Floats) -> Floats:
    """(B, 1, 1), the least-squares a of effect = a * cause. It is 0 where the cause is next to 0."""
    weighted = weight * cause.conj()
    together, alone = ((weighted * other).real.sum(axis=(1, 2), keepdims=True) for other in (effect, cause))
    return together / (alone + 1e-3)
