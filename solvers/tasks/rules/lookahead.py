"""A rollout rule: each action is priced by what it costs later tasks in sampled futures of its queue."""

import math

import numpy as np
from numpy.typing import NDArray

from dpe_gym import Decision, Scenario
from dpe_gym.model.rewards import ActionTables
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from dpe_gym.support.streams import stream_of, uniform
from solvers.tasks.rules import displacement
from solvers.tasks.rules.bid_price import BidPrice
from solvers.tasks.rules.displacement import FutureTasks, add_displacement
from solvers.tasks.rules.fitting import fitted_prices
from solvers.tasks.rules.fluid import DEVICE_QUEUE, DEVICES, MEAN_HOLD_S, MEMORY_HOLDS, SERVERS
from solvers.tasks.rules.history import TaskHistory
from solvers.tasks.rules.prices import PriceModel, within_price_error
from solvers.tasks.rules.rule import Rule
from solvers.tasks.rules.simple import largest_or_rejection

MAX_FUTURES = 100_000
_REMEMBERED_TASKS = 4096
_MOST_FUTURE_TASKS = 512
# An action is simulated if it could be the best were the bid prices wrong by this share.
_PRICE_ERROR = 0.25
# In the mean of the two, the bid price weighs as much as this many futures, and this many remembered tasks.
_PRIOR_FUTURES, _PRIOR_TASKS = 40.0, 20.0


def lookahead(scenario: Scenario, *, fit: bool = True, futures: int = 128, seed: int = 0) -> Rule:
    """Futures are Poisson arrivals of tasks like the recent ones, played from the present queues.

    Args:
        fit: as for `bid_price`, whose rule plays the futures.
        futures: how many to sample for each queue that a task might join.
        seed: for those samples.
    """
    futures, seed = checks.integer("futures", futures, high=MAX_FUTURES), checks.integer("seed", seed, low=0)
    return Lookahead(fitted_prices(scenario) if checks.flag("fit", fit) else None, futures, seed)


class Lookahead(BidPrice):
    def __init__(self, fitted: PriceModel | None, futures: int, seed: int) -> None:
        super().__init__(fitted)
        self._futures, self._seed = futures, seed

    def dispatch(self, decision: Decision) -> int:
        if not self._histories:
            prices_model = self._prices_for(decision.network)
            self._histories[None] = TaskHistory(decision.network, prices_model, _REMEMBERED_TASKS)
            self._outside_options = np.empty((_REMEMBERED_TASKS, decision.network.n_servers + 1))
            self._future = displacement.empty_future(_MOST_FUTURE_TASKS, decision.network.server_units)
        history, reward = self._histories[None], decision.reward
        choice, prices = history.record_and_price(decision), history.prices
        pricing = history.tables, history.coefficients, history.estimates
        present = history.row, history.radio_wait_s, decision.outlook, prices, history.radio_prices
        displacement.write_outside_options(*present, *pricing, self._outside_options[history.row])

        promising = within_price_error(reward, prices, _PRICE_ERROR) & decision.action_mask
        if promising.sum() == 1:
            return choice
        candidates = promising & (prices > 0)
        for queue in np.unique(decision.server[candidates]).tolist():
            costs, weight = self._sampled_costs(decision, history, queue, candidates)
            sampled = candidates & (decision.server == queue)
            prices = np.where(sampled, prices + weight * (costs + history.radio_prices - prices), prices)
        promising[-1] = True  # the cloud
        return largest_or_rejection(np.where(promising, reward - prices, 0.0))

    def _sampled_costs(
        self, decision: Decision, history: TaskHistory, queue: int, candidates: NDArray
    ) -> tuple[Floats, float]:
        """The mean displacement costs (A,) on one queue, and their weight against the bid prices."""
        tables, estimates, now_s = history.tables, history.estimates, decision.arrival_s
        is_device = queue == DEVICE_QUEUE
        seen_s, outside = tables.arrival_s[: history.count], self._outside_options[: history.count, queue]
        memory_s = MEMORY_HOLDS[DEVICES if is_device else SERVERS] * estimates[queue, MEAN_HOLD_S]
        since_s = max(now_s - memory_s, seen_s.min() if history.count > len(seen_s) else 0.0)
        might_join = (seen_s >= since_s) & np.isfinite(outside)
        if is_device:
            might_join &= tables.user[: history.count] == decision.user
        # Counting the present task would bias the rate upwards, as there always is one.
        might_join[history.row] = False
        rows, costs = np.flatnonzero(might_join), np.zeros(len(candidates))
        if not len(rows) or now_s == since_s:
            return costs, 0.0
        ahead_s = displacement.horizon_s(history.row, queue, decision.outlook, candidates, tables, estimates)
        stream = np.uint64(stream_of(np.uint64(self._seed), history.count))
        free_s = np.array([decision.device_free_s]) if is_device else decision.server_free_s[queue]
        present = history.row, queue, history.radio_wait_s, candidates, free_s
        arrivals = rows, outside[rows], (now_s - since_s) / len(rows), stream, self._futures
        times_s = now_s + ahead_s, decision.network.duration_s
        _sample(*present, self._future, *arrivals, *times_s, tables, history.coefficients, estimates, costs)
        return costs / self._futures, 1 / (1 + _PRIOR_FUTURES / self._futures + _PRIOR_TASKS / len(rows))


@compiled_no_refcount
def _sample(
    task: int,
    queue: int,
    radio_wait_s: float,
    candidates: NDArray,
    free_s: Floats,
    future: FutureTasks,
    rows: Ints,
    outside_options: Floats,
    mean_gap_s: float,
    stream: np.uint64,
    futures: int,
    horizon_end_s: float,
    duration_s: float,
    tables: ActionTables,
    coefficients: Floats,
    estimates: Floats,
    costs: Floats,
) -> None:
    """Add to `costs` the displacement in each future. Its tasks are drawn from `rows`, with replacement."""
    present, pricing = (task, queue, radio_wait_s, candidates, free_s), (tables, coefficients, estimates)
    for number in range(futures):
        now_s, end_s, count = tables.arrival_s[task], horizon_end_s, 0
        while True:
            draw = 2 * (number * (_MOST_FUTURE_TASKS + 1) + count)
            now_s -= mean_gap_s * math.log(uniform(stream, draw))
            if now_s > min(end_s, duration_s):
                break
            if count == _MOST_FUTURE_TASKS:
                end_s = now_s
                break
            pick = int(uniform(stream, draw + 1) * len(rows))
            future.rows[count], future.arrival_s[count] = rows[pick], now_s
            future.outside_option[count] = outside_options[pick]
            count += 1
        add_displacement(*present, future, count, end_s, duration_s, *pricing, costs)
