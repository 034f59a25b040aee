"""Choosing the margin and the discount of `learned_mpc`, by playing validation episodes at fixed prices.

At fixed prices the users do not affect each other, and each one's plan is a small dynamic programme. So all
candidates together take less time than the real planner needs for one, and their comparison has less noise.
"""

import math

import numpy as np
from scipy.ndimage import gaussian_filter

from dpe_gym import Episode, Scenario
from dpe_gym.model.episode import Playback
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount
from solvers.mobility import rules
from solvers.mobility.horizon import Horizon
from solvers.mobility.learned_forecast import MAX_VALIDATION_SLOTS, Forecaster, Forecasts, Models, slots_of
from solvers.mobility.paths import write_delayed_link
from solvers.optimal.links import LINK_SIZE, PRESENCE, PROFIT, RESPONSE_SIZE, estimate
from solvers.optimal.sharing import ROUGH

# The candidates: margins for the presets' migration time, and weights of the horizon's last slot.
_MARGINS = (0.05, 0.15, 0.3, 0.45, 0.6)
_LAST_WEIGHTS = (0.06, 0.12, 0.25, 0.5, 1.0)
# The last axis of a user's profits: without a migration delay, and the d of profit / (1 + d * delay).
_UNDELAYED, _LOSS_PER_S = range(2)


def best_margin_and_discount(
    models: Models, weights: Forecasts, episodes: list[Episode], n_slots: int
) -> tuple[float, float]:
    """The pair that earns most on `episodes`, with a horizon of `n_slots`."""
    scenario, first = models.scenario, Playback(episodes[0]).instance
    margins = np.repeat(_MARGINS, len(_LAST_WEIGHTS)) * rules.margin_scale(first, scenario)
    discounts = np.tile(_LAST_WEIGHTS, len(_MARGINS)) ** (1 / (n_slots - 1))
    slot_weights, earned = discounts[:, None] ** np.arange(n_slots), np.zeros(len(margins))
    for episode in episodes:
        forecaster, prices = Forecaster(models, Playback(episode).instance), _mean_prices(scenario, episode)
        host = np.tile(episode.first_server, (len(margins), 1))
        wait_s = np.zeros(host.shape)
        for instance in slots_of(episode):
            forecaster.observe(instance)
            horizon = forecaster.horizon(weights, n_slots)
            _play_slot(horizon, prices / horizon.unit, margins, slot_weights, host, wait_s, earned)
    # The best of many noisy sums is often a lucky one, so each is first averaged with its neighbours.
    best = gaussian_filter(earned.reshape(len(_MARGINS), -1), sigma=0.7, mode="nearest").argmax()
    return float(margins[best]), float(discounts[best])


def _mean_prices(scenario: Scenario, episode: Episode) -> Floats:
    """Each server's two prices (M, 2) in DPE, as means over the episode."""
    later = slice(1, MAX_VALIDATION_SLOTS)
    mean_gain, presence = np.asarray(episode.mean_gain)[later], np.sign(episode.data_bits[later])
    horizon = rules.forecast_horizon(Playback(episode).instance, scenario, mean_gain, presence)
    search = rules.discounted_search(horizon, margin=0, discount=1)
    search.start(rules.START._replace(evaluations=12))
    return search.prices.mean(axis=0) * horizon.unit


@compiled
def _play_slot(
    horizon: Horizon,
    prices: Floats,
    margins: Floats,
    slot_weights: Floats,
    host: Ints,
    wait_s: Floats,
    earned: Floats,
) -> None:
    """Plan and play one slot for each of C candidates. It updates `host`, `wait_s` (C, N) and `earned`."""
    n_slots, n_users, n_servers, _ = horizon.links.shape
    profits, by_moving = np.empty((n_servers, n_slots, 2)), np.empty(n_slots + 1)
    by_moving[n_slots] = 0.0
    for user in range(n_users):
        _write_profits(horizon, user, prices, profits)
        for candidate in range(len(margins)):
            weights, target = slot_weights[candidate], 0
            for slot in range(n_slots - 1, -1, -1):
                best = -math.inf
                for server in range(n_servers):
                    delay_s = horizon.transfer_s[user, server]
                    value = _value_on(profits[server], slot, delay_s, horizon.slot_s, weights, by_moving)
                    if value > best:
                        best, target = value, server
                by_moving[slot] = best - margins[candidate]
            server, delay_s = host[candidate, user], wait_s[candidate, user]
            if by_moving[0] > _value_on(profits[server], 0, delay_s, horizon.slot_s, weights, by_moving):
                server, delay_s = target, horizon.transfer_s[user, target]
            undelayed, loss_per_s = profits[server, 0]
            earned[candidate] += horizon.unit * undelayed / (1 + loss_per_s * delay_s)
            host[candidate, user], wait_s[candidate, user] = server, max(delay_s - horizon.slot_s, 0.0)


@compiled_no_refcount
def _value_on(
    profits: Floats, first: int, delay_s: float, slot_s: float, weights: Floats, by_moving: Floats
) -> float:
    """The value of being on one server from the slot `first` on, and leaving it at the best time or never."""
    earned, best = 0.0, -math.inf
    for slot in range(first, len(profits)):
        earned += weights[slot] * profits[slot, _UNDELAYED] / (1 + profits[slot, _LOSS_PER_S] * delay_s)
        best, delay_s = max(best, earned + by_moving[slot + 1]), max(delay_s - slot_s, 0.0)
    return best


@compiled
def _write_profits(horizon: Horizon, user: int, prices: Floats, profits: Floats) -> None:
    """Fill one user's `profits` (M, T, 2). 1 / profit is nearly linear in the delay, so two points fix it."""
    link, response = np.empty(LINK_SIZE), np.empty(RESPONSE_SIZE)
    for server in range(len(profits)):
        bandwidth_price, cpu_price = prices[server]
        halfway_s = max(horizon.transfer_s[user, server] / 2, 1e-9)
        for slot in range(profits.shape[1]):
            write_delayed_link(horizon, user, slot, server, 0.0, link)
            estimate(link, horizon.servers[server], bandwidth_price, cpu_price, ROUGH, response)
            undelayed = max(response[PROFIT], 1e-12)
            write_delayed_link(horizon, user, slot, server, halfway_s, link)
            estimate(link, horizon.servers[server], bandwidth_price, cpu_price, ROUGH, response)
            delayed = min(max(response[PROFIT], 1e-12), undelayed)
            profits[server, slot, _UNDELAYED] = link[PRESENCE] * undelayed
            profits[server, slot, _LOSS_PER_S] = (undelayed / delayed - 1) / halfway_s
