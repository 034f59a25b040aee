"""Lagrangian relaxation of the servers' and radios' capacity: good prices, and the bound that they give."""

import numpy as np

from dpe_gym.model.rewards import ActionTables
from dpe_gym.model.workload import DEVICE
from dpe_gym.support.checks import Floats
from solvers.optimal.budget import limit_reached, spend
from solvers.tasks.bound.device_schedule import schedule_devices
from solvers.tasks.bound.start_times import (
    ACTION,
    PROFIT,
    Starts,
    best_starts,
    demand,
    price_table,
    smooth_profits,
)
from solvers.tasks.bound.time_cells import cut_into_cells

# The bound is raised by this part, for the rounding errors of its sums.
_MARGIN = 1e-9
# A run of L-BFGS sees only the starts within _WITHIN temperatures of a task's best. So it may move a price by
# no more than _MAX_STEP temperatures, times the sum of that price and a typical one.
_WITHIN, _MAX_STEP, _EVALUATIONS = 8.0, 20.0, 30
# It ends sooner once a step gains less than this many rounding errors.
_TOLERANCE = 1e-8 / np.finfo(float).eps
# Under the objective "cost", a task's scale is this many times what it costs and pays at the present prices.
_COST_SCALE = 2.0


class Relaxation:
    """Prices for a workload, and the least `bound` that any of them has given.

    Temperatures are parts of `task_scale` (K,), the size of the differences in a task's reward that matter.

    Args:
        rewards: (K, A), what each action earns with no wait.
        drop_costs: (K,), what it costs to drop each task; None under the objective "dpe".
    """

    def __init__(
        self, tables: ActionTables, rewards: Floats, drop_costs: Floats | None, budget: Floats
    ) -> None:
        self._tables, self._rewards, self._drop_costs, self._budget = tables, rewards, drop_costs, budget
        # The last action needs no queue, so a task can always have its reward: the cloud's, or 0.
        self.fallback = rewards[:, -1].copy()
        self.is_useful = rewards > self.fallback[:, None]
        self._set_task_scale(rewards.max(axis=1))
        self.bound = float(rewards.max(axis=1).sum()) * (1 + _MARGIN)
        self._by_user = np.argsort(tables.user, kind="stable")

        is_priced = self.is_useful & (tables.server >= 0)
        # The evaluator rounds wait + delay, and so may let a slightly longer wait pass.
        self._max_wait_s = np.where(is_priced, tables.deadline_s[:, None] * (1 + 1e-15) - tables.delay_s, -1)
        self._cells = cut_into_cells(tables, self._max_wait_s)
        widths_s = self._cells.end_s - self._cells.begin_s
        self._widths_s = np.where(np.isfinite(widths_s), widths_s, 0.0)
        self._supply = self._cells.capacity * self._widths_s  # in unit-seconds
        self._prices = np.zeros(len(widths_s))
        unit_seconds = (tables.hold_s * tables.units)[is_priced].sum()
        scales = rewards if drop_costs is None else np.minimum(rewards, self.task_scale[:, None])
        self._typical_price = scales[is_priced].sum() / unit_seconds if unit_seconds else 0.0

    def _set_task_scale(self, profit: Floats) -> None:
        """The largest reward or, as rewards crowd near the cost of a drop, the smaller scale of the costs."""
        scale = self._rewards.max(axis=1)
        if self._drop_costs is not None:
            scale = np.clip(_COST_SCALE * (self._drop_costs - profit), _MARGIN * scale, scale)
        self.task_scale = np.maximum(scale, 1e-290)

    def update_bound(self, within: float = 0.0) -> Starts:
        """Take the bound of the present prices if it is lower. Returns the starts near each task's best."""
        prices, best = price_table(self._prices, self._widths_s), self.fallback.copy()
        starts = best_starts(
            self._tables, self._max_wait_s, self._cells, prices, within * self.task_scale, best
        )
        spend(self._budget, self._max_wait_s.size + len(starts.rows))
        device_gain, self._on_device = schedule_devices(self._tables, self._by_user, best)
        supply_value = (self._prices * self._supply).sum()
        bound = supply_value + best.sum() + device_gain
        # A profit is a difference of cumulative prices, so its error grows with their total.
        self.bound = min(self.bound, float(bound * (1 + _MARGIN) + 1e-14 * len(best) * supply_value))
        self._set_task_scale(np.where(self._on_device, self._rewards[:, DEVICE], best))
        return starts

    def improve_prices(self, temperature: float) -> None:
        """Move the prices towards those that minimise the bound when it is smoothed at this temperature."""
        from scipy import optimize  # takes half a second

        priced = np.flatnonzero(self._widths_s)
        if not (self._typical_price and priced.size) or limit_reached(self._budget):
            return
        starts = self.update_bound(_WITHIN * temperature)
        # L-BFGS starts from equal curvatures, and a price's curvature grows with the supply in its cell.
        supply = self._supply[priced]
        typical_supply = np.median(supply[self._cells.capacity[priced] == self._tables.server_units])
        price_unit = self._typical_price * np.sqrt(typical_supply / supply)
        prices, bound_unit = self._prices.copy(), self.task_scale.mean()

        def objective(point: Floats) -> tuple[float, Floats]:
            prices[priced] = point * price_unit
            bound, unsold = self._smoothed_bound(starts, prices, temperature * self.task_scale)
            return bound / bound_unit, unsold[priced] * price_unit / bound_unit

        def stop_at_a_limit(point: Floats) -> None:
            if limit_reached(self._budget):
                raise StopIteration

        first = self._prices[priced] / price_unit
        max_step = _MAX_STEP * temperature * (1 + first)
        limits = np.column_stack([np.maximum(first - max_step, 0), first + max_step]).tolist()
        # `optimize.minimize` would convert the limits twice more, one by one.
        found, _, _ = optimize.fmin_l_bfgs_b(
            objective, first, bounds=limits, factr=_TOLERANCE, maxfun=_EVALUATIONS, callback=stop_at_a_limit
        )
        self._prices[priced] = np.maximum(found, 0) * price_unit

    def action_weights(self, temperature: float) -> Floats:
        """(K, A), how good each action is now: exp((its profit - the task's best) / temperature)."""
        starts = self.update_bound(_WITHIN * temperature)
        task = np.repeat(np.arange(len(self.fallback)), np.diff(starts.first))
        profit = np.full(self.is_useful.shape, -np.inf)
        profit[:, -1] = self.fallback
        np.maximum.at(profit, (task, starts.rows[:, ACTION].astype(np.int64)), starts.rows[:, PROFIT])
        below_best = profit.max(axis=1, keepdims=True) - profit
        weights = np.exp(-below_best / (temperature * self.task_scale[:, None]))
        # Devices have no prices, so their weight follows from the dynamic programme's choice.
        weights[:, DEVICE] = np.where(self._on_device, 1.0, 0.5) * self.is_useful[:, DEVICE]
        return weights

    def _smoothed_bound(self, starts: Starts, prices: Floats, temperature: Floats) -> tuple[float, Floats]:
        """The bound with a softmax over `starts`, and its gradient: the unit-seconds (C,) left unsold."""
        best, weight = self.fallback.copy(), np.empty(len(starts.rows))
        spend(self._budget, len(weight))
        smooth_profits(starts, price_table(prices, self._widths_s), temperature, best, weight)
        device_gain, on_device = schedule_devices(self._tables, self._by_user, best)
        unsold = self._supply - demand(starts, weight, on_device, self._widths_s)
        return (prices * self._supply).sum() + best.sum() + device_gain, unsold
