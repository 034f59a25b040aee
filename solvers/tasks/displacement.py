"""The displacement cost of an action: what the later tasks of its queue lose through it.

Only that one queue is played on, under bid prices. The other queues enter through each later task's outside
value, the most that it would get elsewhere net of prices. This is the decomposition by resource of network
revenue management.
"""

from typing import NamedTuple

import numpy as np

from dpe_gym.model.network_state import REWARD, WAIT
from dpe_gym.model.queues import booked_s, serve_on
from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined
from solvers.tasks.prices import charged_work, tariff
from solvers.tasks.traffic import TYPICAL_S

# A queue is played until this many typical holds after the action ends. Prices stand in for the rest.
_HORIZON_HOLDS = 2.0


class Future(NamedTuple):
    """Tasks that may come to one queue, and room to play them."""

    rows: Ints  # of the tables
    arrival_s: Floats
    outside: Floats
    free_s: Floats  # scratch space, as long as the longest queue


def empty_future(room: int, server_units: int) -> Future:
    return Future(np.empty(room, np.int64), np.empty(room), np.empty(room), np.empty(server_units))


@inlined
def actions_on(tables: ActionTables, server: int) -> tuple[int, int]:
    """The first action on a server or, for -1, on the device, and the one after its last."""
    n_sizes = (len(tables.units) - 2) // tables.n_servers
    return (0, 1) if server < 0 else (1 + server * n_sizes, 1 + (server + 1) * n_sizes)


@compiled_no_refcount
def write_outside(
    task: int,
    outlook: Floats,
    charges: Floats,
    tables: ActionTables,
    coefficients: Floats,
    summary: Floats,
    outside: Floats,
) -> None:
    """Fill `outside` (M + 1,) for each server and the device; inf where the task would never go."""
    best_server, best, second = -1, 0.0, 0.0
    for server in range(-1, tables.n_servers):
        first, end = actions_on(tables, server)
        net = 0.0
        for action in range(first, end):
            net = max(net, outlook[REWARD, action] - charges[action])
        if net > best:
            best_server, best, second = server, net, best
        else:
            second = max(second, net)
    for server in range(-1, tables.n_servers):
        first, end = actions_on(tables, server)
        elsewhere, outside[server] = second if server == best_server else best, np.inf
        base, _ = tariff(coefficients, summary, server, 2 * summary[server, TYPICAL_S])
        for action in range(first, end):
            least_charge = base * tables.units[action] * tables.hold_s[task, action]
            if reward_after(tables, task, action, 0.0)[1] - least_charge > elsewhere:
                outside[server] = elsewhere


@compiled_no_refcount
def horizon_s(
    task: int, server: int, outlook: Floats, wanted: Floats, tables: ActionTables, summary: Floats
) -> float:
    """How far to look ahead for the actions on this queue that are `wanted` (A,); 0 if there is none."""
    first, end = actions_on(tables, server)
    longest_s = 0.0
    for action in range(first, end):
        if wanted[action]:
            longest_s = max(longest_s, outlook[WAIT, action] + tables.hold_s[task, action])
    return longest_s + _HORIZON_HOLDS * summary[server, TYPICAL_S] if longest_s else 0.0


@compiled_no_refcount
def add_displacement(
    task: int,
    server: int,
    wanted: Floats,
    free_s: Floats,
    future: Future,
    count: int,
    end_s: float,
    duration_s: float,
    tables: ActionTables,
    coefficients: Floats,
    summary: Floats,
    costs: Floats,
) -> None:
    """Add to `costs` (A,) what the first `count` tasks of the future lose by each wanted action on the queue.

    gain = the sum over the tasks that come of (reward - outside value) - the price of the backlog at `end_s`
    """
    first, end = actions_on(tables, server)
    width = len(free_s)
    queue, present_s, undisturbed = future.free_s[:width], tables.arrival_s[task], 0.0
    for action in range(first - 1, end):
        # The first round takes no action, and gives the gain to compare with.
        if action >= first and not wanted[action]:
            continue
        for unit in range(width):
            queue[unit] = free_s[unit]
        gain = 0.0
        for index in range(-1 if action >= first else 0, count):
            row, now_s, choice = task, present_s, action
            if index >= 0:
                row, now_s = future.rows[index], future.arrival_s[index]
                prices = tariff(coefficients, summary, server, duration_s - now_s)
                choice = _choose(
                    tables, row, now_s, server, queue, coefficients, prices, future.outside[index]
                )
                if choice < 0:
                    continue
            _, reward = serve_on(queue, tables, row, choice, now_s, now_s)
            gain += reward - future.outside[index] if index >= 0 else 0.0
        base, slope = tariff(coefficients, summary, server, max(duration_s - end_s, 0.0))
        backlog_s = booked_s(queue, width, end_s) / width
        gain -= width * backlog_s * (base + slope * backlog_s / 2)
        if action < first:
            undisturbed = gain
        else:
            costs[action] += undisturbed - gain


@inlined
def _choose(
    tables: ActionTables,
    row: int,
    now_s: float,
    server: int,
    queue: Floats,
    coefficients: Floats,
    prices: tuple[float, float],
    outside: float,
) -> int:
    """The bid-price rule on one queue; -1 if the task does better outside."""
    first, end = actions_on(tables, server)
    (base, slope), busy = prices, booked_s(queue, len(queue), now_s)
    choice, best = -1, outside
    for action in range(first, end):
        units = tables.units[action]
        wait_s = max(queue[units - 1] - now_s, 0.0)
        idle = units * wait_s - booked_s(queue, units, now_s)
        work, own = charged_work(coefficients, server, units * tables.hold_s[row, action], idle)
        net = reward_after(tables, row, action, wait_s)[1] - work * (base + slope * (busy + own) / len(queue))
        if net > best:
            choice, best = action, net
    return choice
