"""The displacement cost of an action: the reward that the later tasks of its queue lose through it.

Only that one queue is simulated, under bid prices. The other queues enter through each later task's outside
option: the most that it would earn elsewhere or in the cloud, net of prices. This is the decomposition by
resource of network revenue management. A `queue` is a server's index, or DEVICE_QUEUE.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.network_state import REWARD, WAIT
from dpe_gym.model.queues import booked_s, serve_on
from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import DEVICE
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined
from solvers.tasks.rules.fluid import DEVICE_QUEUE, MEAN_HOLD_S, unqueued_reward
from solvers.tasks.rules.prices import charged_work, unit_price

# A queue is simulated until this many mean holds after the action ends. Prices stand in for the rest.
_HORIZON_HOLDS = 2.0
_ELSEWHERE = -1  # in place of an action on the queue


class FutureTasks(NamedTuple):
    """Tasks that may come to one queue, and room to simulate them."""

    rows: Ints  # of the tables
    arrival_s: Floats
    outside_option: Floats
    free_s: Floats  # scratch space, as long as the longest queue


def empty_future(n_tasks: int, server_units: int) -> FutureTasks:
    rows = np.empty(n_tasks, np.int64)
    return FutureTasks(rows, np.empty(n_tasks), np.empty(n_tasks), np.empty(server_units))


@inlined
def actions_on(tables: ActionTables, queue: int) -> tuple[int, int]:
    """The first action on a queue, and the one after its last."""
    if queue == DEVICE_QUEUE:
        return DEVICE, DEVICE + 1
    n_sizes = (len(tables.units) - 2) // tables.n_servers
    return 1 + queue * n_sizes, 1 + (queue + 1) * n_sizes


@compiled_no_refcount
def write_outside_options(
    task: int,
    radio_wait_s: float,
    outlook: Floats,
    prices: Floats,
    radio_prices: Floats,
    tables: ActionTables,
    coefficients: Floats,
    estimates: Floats,
    outside_options: Floats,
) -> None:
    """Fill `outside_options` (M + 1,) for each queue; inf if the task would shun even the empty queue.

    Radios are not simulated. What the task would pay for its radio and lose by waiting for it is added here.
    """
    cloud_reward = outlook[REWARD, len(prices) - 1]
    best_queue, best, second = DEVICE_QUEUE, cloud_reward, cloud_reward
    for queue in range(DEVICE_QUEUE, tables.n_servers):
        first, end = actions_on(tables, queue)
        net = 0.0
        for action in range(first, end):
            net = max(net, outlook[REWARD, action] - prices[action])
        if net > best:
            best_queue, best, second = queue, net, best
        else:
            second = max(second, net)
    for queue in range(DEVICE_QUEUE, tables.n_servers):
        first, end = actions_on(tables, queue)
        elsewhere, outside_options[queue] = second if queue == best_queue else best, np.inf
        base, _ = unit_price(coefficients, estimates, queue, _HORIZON_HOLDS * estimates[queue, MEAN_HOLD_S])
        for action in range(first, end):
            least_price = base * tables.units[action] * tables.hold_s[task, action]
            reward, radio_cost = unqueued_reward(tables, task, action), radio_prices[action]
            if tables.radio_s[task, action] > 0:
                _, after_wait = reward_after(tables, task, action, radio_wait_s)
                radio_cost += reward - after_wait
            if reward - least_price - radio_cost > elsewhere:
                outside_options[queue] = min(outside_options[queue], elsewhere + radio_cost)


@compiled_no_refcount
def horizon_s(
    task: int, queue: int, outlook: Floats, candidates: NDArray, tables: ActionTables, estimates: Floats
) -> float:
    """How far to look ahead for those of the `candidates` (A,) that are on this queue; 0 if there is none."""
    first, end = actions_on(tables, queue)
    longest_s = 0.0
    for action in range(first, end):
        if candidates[action]:
            longest_s = max(longest_s, outlook[WAIT, action] + tables.hold_s[task, action])
    return longest_s + _HORIZON_HOLDS * estimates[queue, MEAN_HOLD_S] if longest_s else 0.0


@compiled_no_refcount
def add_displacement(
    task: int,
    queue: int,
    radio_wait_s: float,
    candidates: NDArray,
    present_free_s: Floats,
    future: FutureTasks,
    count: int,
    end_s: float,
    duration_s: float,
    tables: ActionTables,
    coefficients: Floats,
    estimates: Floats,
    costs: Floats,
) -> None:
    """Add to `costs` (A,) what the first `count` future tasks lose by each candidate action on the queue.

    surplus = the sum over the tasks that join of (reward - outside option) - the price of the final backlog
    """
    first, end = actions_on(tables, queue)
    n_units, present_s, surplus_without = len(present_free_s), tables.arrival_s[task], 0.0
    free_s, no_action = future.free_s[:n_units], first - 1
    ready_s = present_s if queue == DEVICE_QUEUE else present_s + radio_wait_s
    for action in range(no_action, end):
        if action != no_action and not candidates[action]:
            continue
        for unit in range(n_units):
            free_s[unit] = present_free_s[unit]
        if action != no_action:
            serve_on(free_s, tables, task, action, present_s, ready_s)
        surplus = 0.0
        for index in range(count):
            row, now_s, outside = future.rows[index], future.arrival_s[index], future.outside_option[index]
            price = unit_price(coefficients, estimates, queue, duration_s - now_s)
            choice = _choose(tables, row, now_s, queue, free_s, coefficients, price, outside)
            if choice != _ELSEWHERE:
                _, reward = serve_on(free_s, tables, row, choice, now_s, now_s)
                surplus += reward - outside
        base, slope = unit_price(coefficients, estimates, queue, max(duration_s - end_s, 0.0))
        backlog_s = booked_s(free_s, n_units, end_s) / n_units
        surplus -= n_units * backlog_s * (base + slope * backlog_s / 2)
        if action == no_action:
            surplus_without = surplus
        else:
            costs[action] += surplus_without - surplus


@inlined
def _choose(
    tables: ActionTables,
    row: int,
    now_s: float,
    queue: int,
    free_s: Floats,
    coefficients: Floats,
    price: tuple[float, float],
    outside_option: float,
) -> int:
    """The bid-price rule's action on one queue, or _ELSEWHERE if the outside option is better."""
    first, end = actions_on(tables, queue)
    (base, slope), booked = price, booked_s(free_s, len(free_s), now_s)
    choice, best = _ELSEWHERE, outside_option
    for action in range(first, end):
        units = tables.units[action]
        wait_s = max(free_s[units - 1] - now_s, 0.0)
        idle = units * wait_s - booked_s(free_s, units, now_s)
        work, own_work = charged_work(coefficients, queue, units * tables.hold_s[row, action], idle)
        _, reward = reward_after(tables, row, action, wait_s)
        net = reward - work * (base + slope * (booked + own_work) / len(free_s))
        if net > best:
            choice, best = action, net
    return choice
