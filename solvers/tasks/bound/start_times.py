"""Each task's best start times on the servers, when units and radios have a price for each cell of time.

    profit = reward after the wait - units * (the price integrated over the hold) - (the same for the radio)

docs/hindsight.md explains how the largest profits give a bound.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.rewards import ActionTables, task_reward
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import exp
from dpe_gym.support.jit import compiled_no_refcount, inlined
from solvers.tasks.bound.time_cells import Cells

# A start is a row: its action, reward and profit, its hold on the server and, under serial uploads, its hold
# on the radio. A hold is five columns: its units, and the cell and the seconds into it of its begin and end.
ACTION, _REWARD, PROFIT, _SERVER_HOLD = range(4)
_UNITS, _BEGIN_CELL, _BEGIN_S, _END_CELL, _END_S, _HOLD_COLUMNS = range(6)
_RADIO_HOLD = _SERVER_HOLD + _HOLD_COLUMNS
# The columns of a table of prices: a unit's price for a second of the cell, and its sum over earlier time.
_PER_SECOND, _CUMULATIVE = range(2)
# A start that is this many temperatures below the best has a negligible weight.
_NEGLIGIBLE = 20.0
# Where waiting costs little, a task has many good starts. They are thinned to these counts, to save memory.
_MOST_STARTS, _MOST_STARTS_IN_ALL = 300, 4_000_000


class Starts(NamedTuple):
    """The starts of task k are `rows[first[k] : first[k + 1]]`."""

    first: Ints
    rows: Floats


def price_table(prices: Floats, widths_s: Floats) -> Floats:
    """(C, 2), from which the cost of any hold follows by one subtraction."""
    return np.column_stack([prices, np.append(0.0, np.cumsum(prices * widths_s)[:-1])])


def best_starts(
    tables: ActionTables, max_wait_s: Floats, cells: Cells, prices: Floats, within: Floats, best: Floats
) -> Starts:
    """Raise `best` (K,) to each task's largest profit, and return the starts `within` (K,) of that.

    The reward is convex in the wait, and a hold's cost is linear until its begin or end crosses an edge.
    So the largest profit is at such a crossing, at no wait or at the longest, and only those are tried.
    """
    n_tasks, n_columns = len(best), _RADIO_HOLD + _HOLD_COLUMNS * bool(cells.radio_cell.size)
    most = max(min(_MOST_STARTS, _MOST_STARTS_IN_ALL // n_tasks), 4)
    first, rows = np.zeros(n_tasks + 1, np.int64), np.empty((most * n_tasks, n_columns))
    # The evaluator rounds the time at which a hold ends, which may shorten it by this much.
    rounding_s = 1e-15 * cells.begin_s.max()
    start, done = np.zeros(n_columns), 0
    while True:
        done = _list_starts(
            tables, max_wait_s, cells, prices, within, best, first, rows, start, done, most, rounding_s
        )
        if done == n_tasks:
            return Starts(first, rows[: first[-1]])
        rows = np.concatenate([rows, np.empty_like(rows)])


@compiled_no_refcount
def _list_starts(
    tables: ActionTables,
    max_wait_s: Floats,
    cells: Cells,
    prices: Floats,
    within: Floats,
    best: Floats,
    first: Ints,
    rows: Floats,
    start: Floats,
    done: int,
    most: int,
    rounding_s: float,
) -> int:
    """List starts from task `done` on, until `rows` is full. Returns the number of tasks that are done."""
    has_radio = len(start) > _RADIO_HOLD
    for task in range(done, len(best)):
        count, arrival_s = first[task], tables.arrival_s[task]
        for action in range(len(tables.units)):
            if max_wait_s[task, action] < 0:
                continue
            start[ACTION], start[_SERVER_HOLD + _UNITS] = action, tables.units[action]
            cell = cells.server_cell[task, tables.server[action]]
            start[_SERVER_HOLD + _BEGIN_CELL] = start[_SERVER_HOLD + _END_CELL] = cell
            if has_radio:
                start[_RADIO_HOLD + _UNITS] = 1.0
                start[_RADIO_HOLD + _BEGIN_CELL] = start[_RADIO_HOLD + _END_CELL] = cells.radio_cell[task]
            hold_s = max(tables.hold_s[task, action] - rounding_s, 0.0)
            radio_s = max(tables.radio_s[task, action] - rounding_s, 0.0)

            wait_s = 0.0
            while True:
                start[_REWARD] = task_reward(tables, np.uint64(task), np.uint64(action), wait_s)
                if start[_REWARD] <= best[task] - within[task]:
                    break
                crossing_s = _move_hold(start, _SERVER_HOLD, cells, arrival_s, wait_s, hold_s)
                if has_radio:
                    crossing_s = min(
                        crossing_s, _move_hold(start, _RADIO_HOLD, cells, arrival_s, wait_s, radio_s)
                    )
                start[PROFIT] = _profit(start, prices)
                best[task] = max(best[task], start[PROFIT])
                if start[PROFIT] > best[task] - within[task]:
                    if count == len(rows):
                        return task
                    for column in range(len(start)):
                        rows[count, column] = start[column]
                    count += 1
                if wait_s >= max_wait_s[task, action] or crossing_s == math.inf:
                    break
                wait_s = min(crossing_s, max_wait_s[task, action])
        first[task + 1] = first[task] + _thin(rows[first[task] : count], best[task], within[task], most)
    return len(best)


@inlined
def _move_hold(
    start: Floats, hold: int, cells: Cells, arrival_s: float, wait_s: float, hold_s: float
) -> float:
    """Move a hold forward to begin after `wait_s`. Returns the wait at which it next crosses an edge."""
    begin, end = int(start[hold + _BEGIN_CELL]), int(start[hold + _END_CELL])
    while cells.end_s[begin] - arrival_s <= wait_s:
        begin += 1
    while cells.end_s[end] - arrival_s - hold_s <= wait_s:
        end += 1
    start[hold + _BEGIN_CELL], start[hold + _END_CELL] = begin, end
    start[hold + _BEGIN_S] = wait_s - (cells.begin_s[begin] - arrival_s)
    start[hold + _END_S] = wait_s - (cells.begin_s[end] - arrival_s - hold_s)
    return min(cells.end_s[begin] - arrival_s, cells.end_s[end] - arrival_s - hold_s)


@inlined
def _profit(start: Floats, prices: Floats) -> float:
    profit = start[_REWARD]
    for hold in (_SERVER_HOLD, _RADIO_HOLD):
        if hold < len(start):
            begin, end = np.uint64(start[hold + _BEGIN_CELL]), np.uint64(start[hold + _END_CELL])
            until_begin = prices[begin, _CUMULATIVE] + prices[begin, _PER_SECOND] * start[hold + _BEGIN_S]
            until_end = prices[end, _CUMULATIVE] + prices[end, _PER_SECOND] * start[hold + _END_S]
            profit -= start[hold + _UNITS] * (until_end - until_begin)
    return profit


@compiled_no_refcount
def _thin(rows: Floats, best: float, within: float, most: int) -> int:
    """Move the best start, and about `most` of those `within` of it, to the front. Returns their number."""
    n_near = 0
    for row in range(len(rows)):
        n_near += rows[row, PROFIT] > best - within
    kept, stride = 0, n_near // most + 1
    for row in range(len(rows)):
        is_near = rows[row, PROFIT] > best - within
        n_near -= is_near
        if is_near and (n_near % stride == 0 or rows[row, PROFIT] == best):
            for column in range(rows.shape[1]):
                rows[kept, column] = rows[row, column]
            kept += 1
    return kept


@compiled_no_refcount
def smooth_profits(starts: Starts, prices: Floats, temperature: Floats, best: Floats, weight: Floats) -> None:
    """Raise `best` (K,) to a smooth maximum with each task's profits. `weight` gets its slope in each start.

    best = temperature * log(exp(best / temperature) + the sum over starts of exp(profit / temperature))
    """
    for task in range(len(best)):
        low, high, top = np.uint64(starts.first[task]), np.uint64(starts.first[task + 1]), best[task]
        for row in range(low, high):
            weight[row] = _profit(starts.rows[row], prices)
            top = max(top, weight[row])
        per_temperature = 1 / temperature[task]
        total = math.exp((best[task] - top) * per_temperature)
        for row in range(low, high):
            below = (top - weight[row]) * per_temperature
            weight[row] = exp(-below) if below < _NEGLIGIBLE else 0.0
            total += weight[row]
        for row in range(low, high):
            weight[row] /= total
        best[task] = top + temperature[task] * math.log(total)


def demand(starts: Starts, weight: Floats, on_device: NDArray[np.bool_], widths_s: Floats) -> Floats:
    """(C,), the unit-seconds that the weighted starts take in each cell, without the tasks `on_device`."""
    net_begun, inside_s = np.zeros((2, len(widths_s)))
    _add_holds(starts, weight, on_device, net_begun, inside_s)
    return np.cumsum(net_begun) * widths_s + inside_s


@compiled_no_refcount
def _add_holds(
    starts: Starts, weight: Floats, on_device: NDArray[np.bool_], net_begun: Floats, inside_s: Floats
) -> None:
    """Count each hold as if it began and ended with its cells' begins, and correct for that in `inside_s`."""
    for task in range(len(on_device)):
        if on_device[task]:
            continue
        for row in range(np.uint64(starts.first[task]), np.uint64(starts.first[task + 1])):
            start = starts.rows[row]
            for hold in (_SERVER_HOLD, _RADIO_HOLD):
                if hold < len(start) and weight[row] > 0:
                    units = weight[row] * start[hold + _UNITS]
                    begin, end = np.uint64(start[hold + _BEGIN_CELL]), np.uint64(start[hold + _END_CELL])
                    net_begun[begin] += units
                    net_begun[end] -= units
                    inside_s[begin] -= units * start[hold + _BEGIN_S]
                    inside_s[end] += units * start[hold + _END_S]
