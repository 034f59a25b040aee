"""Each task's best starts on the servers under prices for their time, and the bound that follows.

Time is cut into cells, and `prices` (M, C + 1) is what a unit of each server costs for a second of each cell.
The last column is the time after the last cell, which is free. docs/dispatch.md says why the bound holds.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import exp
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined
from solvers.tasks.offers import Offers

# The columns of `Starts.rows`. A task begins and ends so many seconds into a cell.
ACTION, _REWARD, _UNITS, _BEGIN_CELL, _BEGIN_S, _END_CELL, _END_S, PROFIT = range(8)
_N_COLUMNS = 8
# A start that is this many temperatures below the best has no weight to speak of.
_NEGLIGIBLE = 20.0
# Where waiting costs little, a task has many good starts. They are thinned to these counts, to save memory.
_MOST_STARTS, _MOST_STARTS_IN_ALL = 300, 4_000_000


class Starts(NamedTuple):
    """Those of task k are `rows[first[k] : first[k + 1]]`. Cells are indices into the flattened prices."""

    first: Ints
    rows: Floats


@compiled
def running_costs(edges_s: Floats, prices: Floats) -> Floats:
    """(M, C + 1): what a unit costs from the first edge until each edge."""
    costs = np.zeros(prices.shape)
    for server in range(len(prices)):
        for cell in range(len(edges_s) - 1):
            width_s = edges_s[cell + 1] - edges_s[cell]
            costs[server, cell + 1] = costs[server, cell] + prices[server, cell] * width_s
    return costs


@compiled
def survey(
    offers: Offers, edges_s: Floats, cell_of: Ints, prices: Floats, costs: Floats, width: Floats, best: Floats
) -> Starts:
    """Fill `best` (K,) with each task's largest profit, and return the starts within `width` (K,) of that.

        profit = worth / (cost + delay_weight * wait) - units * (the integral of the price over the hold)

    The first term is convex in the wait. The second is linear until the begin or the end crosses an edge. So
    the largest profit is at such a crossing, at no wait or at the longest. Rejection has a profit of 0.
    """
    n_tasks, n_actions = offers.hold_s.shape
    first, rows = np.zeros(n_tasks + 1, np.int64), np.empty((16 * n_tasks, _N_COLUMNS))
    room = max(min(_MOST_STARTS, _MOST_STARTS_IN_ALL // n_tasks), 4)
    for task in range(n_tasks):
        count, best[task] = first[task], 0.0
        for action in range(1, n_actions):
            if len(rows) < count + 2 * len(edges_s) + 2:
                rows = _enlarged(rows, 2 * (count + len(edges_s) + 1))
            if offers.patience_s[task, action] >= 0:
                count = _scan(
                    offers, task, action, edges_s, cell_of[task], prices, costs, width, best, rows, count
                )
        n_near = 0
        for row in range(first[task], count):
            n_near += rows[row, PROFIT] > best[task] - width[task]
        kept, stride = first[task], n_near // room + 1
        for row in range(first[task], count):
            is_near = rows[row, PROFIT] > best[task] - width[task]
            n_near -= is_near
            if is_near and (n_near % stride == 0 or rows[row, PROFIT] == best[task]):
                for column in range(_N_COLUMNS):
                    rows[kept, column] = rows[row, column]
                kept += 1
        first[task + 1] = kept
    return Starts(first, rows)


@compiled
def _enlarged(rows: Floats, length: int) -> Floats:
    larger = np.empty((length, _N_COLUMNS))
    for row in range(len(rows)):
        for column in range(_N_COLUMNS):
            larger[row, column] = rows[row, column]
    return larger


@compiled_no_refcount
def _scan(
    offers: Offers,
    task: int,
    action: int,
    edges_s: Floats,
    begin: int,
    prices: Floats,
    costs: Floats,
    width: Floats,
    best: Floats,
    rows: Floats,
    count: int,
) -> int:
    """Walk from crossing to crossing, and add the promising starts to `rows`. Returns their new count."""
    server, units, last = offers.server[action], offers.units[action], len(edges_s) - 1
    arrival_s, patience_s = offers.arrival_s[task], offers.patience_s[task, action]
    # The evaluator rounds the time at which a task ends, and so may hold its units for a little less.
    hold_s = max(offers.hold_s[task, action] - 1e-15 * edges_s[last], 0.0)
    end, wait_s = begin, 0.0
    while True:
        while begin < last and edges_s[begin + 1] - arrival_s <= wait_s:
            begin += 1
        while end < last and edges_s[end + 1] - arrival_s - hold_s <= wait_s:
            end += 1
        reward = offers.worth[task, action] / (offers.cost[task, action] + offers.delay_weight * wait_s)
        if reward <= best[task] - width[task]:
            return count
        begin_s = wait_s - (edges_s[begin] - arrival_s)
        end_s = wait_s - (edges_s[end] - arrival_s - hold_s)
        until_begin = costs[server, begin] + prices[server, begin] * begin_s
        profit = reward - units * (costs[server, end] + prices[server, end] * end_s - until_begin)
        best[task] = max(best[task], profit)
        if profit > best[task] - width[task]:
            row, offset = rows[count], server * (last + 1)
            row[ACTION], row[_REWARD], row[_UNITS], row[PROFIT] = action, reward, units, profit
            row[_BEGIN_CELL], row[_BEGIN_S] = offset + begin, begin_s
            row[_END_CELL], row[_END_S] = offset + end, end_s
            count += 1
        if wait_s >= patience_s or begin == last:
            return count
        wait_s = min(patience_s, edges_s[begin + 1] - arrival_s)
        if end < last:
            wait_s = min(wait_s, edges_s[end + 1] - arrival_s - hold_s)


@compiled_no_refcount
def soften(
    starts: Starts, prices: Floats, costs: Floats, temperature: Floats, soft: Floats, weight: Floats
) -> None:
    """Fill `soft` (K,) with the softmax of each task's profits, and `weight` with its slope in each of them.

        soft = temperature * log(1 + the sum over starts of exp(profit / temperature))

    `prices` and `costs` are flattened.
    """
    rows = starts.rows
    for task in range(len(soft)):
        low, high, top = starts.first[task], starts.first[task + 1], 0.0
        for row in range(low, high):
            until_end = _cost_until(prices, costs, rows[row, _END_CELL], rows[row, _END_S])
            until_begin = _cost_until(prices, costs, rows[row, _BEGIN_CELL], rows[row, _BEGIN_S])
            weight[row] = rows[row, _REWARD] - rows[row, _UNITS] * (until_end - until_begin)
            top = max(top, weight[row])
        coldness = 1 / temperature[task]
        total = math.exp(-top * coldness)
        for row in range(low, high):
            below = (top - weight[row]) * coldness
            weight[row] = exp(-below) if below < _NEGLIGIBLE else 0.0
            total += weight[row]
        for row in range(low, high):
            weight[row] /= total
        soft[task] = top + temperature[task] * math.log(total)


@inlined
def _cost_until(prices: Floats, costs: Floats, cell: float, seconds: float) -> float:
    return costs[np.uint64(cell)] + prices[np.uint64(cell)] * seconds


@compiled_no_refcount
def count_demand(
    starts: Starts, weight: Floats, at_home: NDArray[np.bool_], ending: Floats, partial: Floats
) -> None:
    """Add the units that end in each cell, less those that begin, and their unit-seconds inside that cell."""
    rows = starts.rows
    for task in range(len(at_home)):
        if at_home[task]:
            continue
        for row in range(starts.first[task], starts.first[task + 1]):
            if weight[row] > 0:
                units = weight[row] * rows[row, _UNITS]
                begin, end = np.uint64(rows[row, _BEGIN_CELL]), np.uint64(rows[row, _END_CELL])
                ending[end] += units
                ending[begin] -= units
                partial[end] += units * rows[row, _END_S]
                partial[begin] -= units * rows[row, _BEGIN_S]
