"""Lagrangian relaxation of the servers' capacity: good prices for a workload, and the bound they give."""

import numpy as np

from dpe_gym.support.checks import Floats
from solvers.optimal.budget import limit_reached, spend
from solvers.tasks.devices import device_gains
from solvers.tasks.offers import DEVICE, Offers
from solvers.tasks.starts import ACTION, PROFIT, Starts, count_demand, running_costs, soften, survey

_CELLS_PER_HOLD = 8
# Away from arrivals, a cell is this part of the time since the last one.
_WIDENING = 0.1
# Prices end this many cells' time after the last arrival. Any end is valid, as later time is free.
_LONGEST_TAIL = 1e5
# Of the sums that go into the bound, for their rounding errors.
_MARGIN = 1e-9
# A run of L-BFGS keeps the starts within _WIDTH temperatures of a task's best. As the others are out of its
# sight, it may move a price by no more than _REACH temperatures, times itself plus a typical price.
_WIDTH, _REACH, _EVALUATIONS = 8.0, 20.0, 30


class Relaxation:
    """`bound` holds for every plan. `prices` (M, C + 1) are the latest, for the cells between `edges_s`."""

    def __init__(self, offers: Offers, budget: Floats) -> None:
        self._offers, self._budget = offers, budget
        rewards = offers.worth / offers.cost
        self.largest_reward = np.maximum(rewards.max(axis=1), 1e-290)
        self._by_user = np.argsort(offers.user, kind="stable")
        self._at_home = np.zeros(len(rewards), dtype=np.bool_)
        self.edges_s = _edges(offers, rewards)
        self._widths_s = np.diff(self.edges_s)
        self._cell_of = np.searchsorted(self.edges_s, offers.arrival_s, side="right") - 1
        self.prices = np.zeros((offers.n_servers, len(self.edges_s)))
        self.bound = float(rewards.max(axis=1).sum()) * (1 + _MARGIN)
        unit_seconds = np.where(rewards > 0, offers.hold_s * offers.units, 0.0)[:, 1:].sum()
        self._typical_price = rewards[:, 1:].sum() / unit_seconds if unit_seconds else 0.0

    def survey(self, width: float) -> Starts:
        """Lower the bound to that of the present prices, if it is less, and give each task's best starts."""
        offers, costs = self._offers, running_costs(self.edges_s, self.prices)
        best = np.empty(len(self.largest_reward))
        starts = survey(
            offers, self.edges_s, self._cell_of, self.prices, costs, width * self.largest_reward, best
        )
        spend(self._budget, offers.hold_s.size + starts.first[-1])
        capacity = offers.server_units * costs[:, -1].sum()
        bound = capacity + best.sum() + device_gains(offers, self._by_user, best, self._at_home)
        # A profit is a difference of running costs, so its error grows with their total.
        self.bound = min(self.bound, float(bound * (1 + _MARGIN) + 1e-14 * len(best) * capacity))
        return starts

    def lower_bound(self, temperature: float) -> None:
        """Move the prices towards the least smoothed bound. The temperature is a part of a task's reward."""
        from scipy import optimize  # takes half a second

        if not (self._typical_price and self._widths_s.size) or limit_reached(self._budget):
            return
        starts = self.survey(_WIDTH * temperature)
        # L-BFGS starts from equal curvatures, and a price's curvature grows with the width of its cell.
        unit = self._typical_price * np.sqrt(np.median(self._widths_s) / self._widths_s)
        prices, typical = self.prices.copy(), self.largest_reward.mean()

        def objective(point: Floats) -> tuple[float, Floats]:
            prices[:, :-1] = point.reshape(len(prices), -1) * unit
            bound, unsold = self._smoothed(starts, prices, temperature * self.largest_reward)
            return bound / typical, (unsold * unit).ravel() / typical

        def stop_at_a_limit(point: Floats) -> None:
            if limit_reached(self._budget):
                raise StopIteration

        first = (self.prices[:, :-1] / unit).ravel()
        reach = _REACH * temperature * (1 + first)
        found = optimize.minimize(
            objective,
            first,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(np.maximum(first - reach, 0), first + reach),
            callback=stop_at_a_limit,
            options={"maxfun": _EVALUATIONS, "ftol": 1e-8},
        )
        self.prices[:, :-1] = np.maximum(found.x, 0).reshape(len(prices), -1) * unit

    def appeal(self, temperature: float) -> Floats:
        """(K, A + 1): exp(an action's profit less the task's best, in temperatures). Rejection is last."""
        offers, starts = self._offers, self.survey(_WIDTH * temperature)
        rows, tasks = starts.rows[: starts.first[-1]], np.arange(len(offers.user))
        profit = np.full((len(tasks), len(offers.units) + 1), -np.inf)
        profit[:, -1] = 0.0
        action = rows[:, ACTION].astype(np.int64)
        np.maximum.at(profit, (np.repeat(tasks, np.diff(starts.first)), action), rows[:, PROFIT])
        best = profit.max(axis=1, keepdims=True)
        appeal = np.exp((profit - best) / (temperature * self.largest_reward[:, None]))
        # Devices have no prices, so their appeal follows from the dynamic programme's choice.
        appeal[:, DEVICE] = np.where(self._at_home, 1.0, 0.5) * (offers.worth[:, DEVICE] > 0)
        return appeal

    def _smoothed(self, starts: Starts, prices: Floats, temperature: Floats) -> tuple[float, Floats]:
        """The bound with a softmax over `starts`, and its gradient: the unit-seconds (M, C) left unsold."""
        offers, costs = self._offers, running_costs(self.edges_s, prices)
        soft, weight = np.empty(len(temperature)), np.empty(starts.first[-1])
        spend(self._budget, len(weight))
        soften(starts, prices.ravel(), costs.ravel(), temperature, soft, weight)
        at_home = device_gains(offers, self._by_user, soft, self._at_home)
        ending, partial = np.zeros((2, *prices.shape))
        count_demand(starts, weight, self._at_home, ending.ravel(), partial.ravel())
        held_at_next_edge = -np.cumsum(ending[:, :-1], axis=1)
        unsold = (offers.server_units - held_at_next_edge) * self._widths_s - partial[:, :-1]
        return offers.server_units * costs[:, -1].sum() + soft.sum() + at_home, unsold


def _edges(offers: Offers, rewards: Floats) -> Floats:
    """Narrow cells while tasks arrive, and ever wider ones between bursts and after the last."""
    useful = rewards[:, 1:] > 0
    if not useful.any():
        return offers.arrival_s[:1].copy()
    hold_s = np.where(useful, offers.hold_s[:, 1:], np.inf).min(axis=1)
    busy = useful.any(axis=1)
    arrivals_s = offers.arrival_s[busy]
    narrow_s = max(float(np.median(hold_s[busy])) / _CELLS_PER_HOLD, 1e-12 * arrivals_s[-1], 1e-100)
    stay_s = np.where(useful, offers.hold_s[:, 1:] + offers.patience_s[:, 1:], 0.0).max(axis=1)[busy]
    all_done_s = np.maximum.accumulate(arrivals_s + np.minimum(stay_s, _LONGEST_TAIL * narrow_s))

    edges_s = [float(offers.arrival_s[0])]
    following_s = np.append(arrivals_s[1:], np.inf)
    for arrival_s, next_s, done_s in zip(arrivals_s, following_s, all_done_s, strict=True):
        if edges_s[-1] < arrival_s:
            edges_s.append(arrival_s)
        while edges_s[-1] < min(next_s, done_s):
            wide_s = min(_WIDENING * (edges_s[-1] - arrival_s), next_s - edges_s[-1])
            edges_s.append(edges_s[-1] + max(narrow_s, wide_s))
    return np.array(edges_s)
