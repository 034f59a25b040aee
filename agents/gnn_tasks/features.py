"""A decision as a graph: a node for each server and for the device, and each action on its queue's node.

Every feature is a ratio, so none depends on the units of time or reward. Times are in mean holds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.gnn_tasks import statistics as stat
from agents.gnn_tasks.statistics import RECENT_HOLDS, QueueStatistics
from dpe_gym.model.network_state import BACKLOG, IDLE, WAIT
from dpe_gym.model.queues import Queues, queue_of
from dpe_gym.model.rewards import ActionTables
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.rules.displacement import actions_on
from solvers.tasks.rules.fluid import DEVICE_QUEUE, LOAD, MEAN_HOLD_S, MEAN_VALUE, VALUE, unqueued_reward

# A node's features start with the waits for the units at these quantiles of the queue's free times.
_QUANTILES = (0.0, 0.07, 0.2, 0.32, 0.45, 0.65, 0.82, 0.99)
_IS_DEVICE, _FREE_SHARE, _FEW_UNITS, _BACKLOG, _VALUE, _LOAD, _NEAR_END = range(8, 15)
_END_HOLDS = (1.0, 3.0, 10.0)  # _NEAR_END has a feature for each, as _RECENT has for RECENT_HOLDS
_NEAR_START, _BEST_REWARD, _RECENT = range(17, 20)
# The rest describe the tasks that the queue attracts. These are followed by the means of the statistics.
_ATTRACTED = 21
_OFFERED_LOAD, _REWARD_DENSITY, _FEW_TASKS, _KIND_LOAD = range(4)
N_NODE_FEATURES = _ATTRACTED + stat.N_SUMS
# An action's features. _NEXT_WAIT has three: the next task's wait for 1, the most, and twice the most units.
_SIZE, _HOLD, _WAIT, _END, _IDLE, _TIME_LEFT, _LARGEST_WAIT, _NEXT_WAIT = range(8)
_PRICE, N_ACTION_FEATURES = 10, 11
# A queue's statistics are shrunk towards those of its kind, which weigh as much as this many tasks.
_PRIOR_TASKS = 4.0


class Graphs(NamedTuple):
    """B decisions, as float32 arrays or tensors. The device is the last node, and rejection is left out."""

    nodes: Any  # (B, M + 1, N_NODE_FEATURES)
    overflow: Any  # (B, M + 1, M), the shares in which a queue's tasks would go to other servers
    actions: Any  # (B, A - 1, N_ACTION_FEATURES)


def empty_graphs(count: int, tables: ActionTables) -> Graphs:
    return Graphs(
        nodes=np.zeros((count, tables.n_servers + 1, N_NODE_FEATURES), np.float32),
        overflow=np.zeros((count, tables.n_servers + 1, tables.n_servers), np.float32),
        actions=np.zeros((count, len(tables.units) - 1, N_ACTION_FEATURES), np.float32),
    )


@compiled_no_refcount
def write_graph(
    task: int,
    time_left_s: float,
    outlook: Floats,
    prices: Floats,
    queues: Queues,
    estimates: Floats,
    tables: ActionTables,
    statistics: QueueStatistics,
    graphs: Graphs,
    index: int,
) -> None:
    """Fill decision `index` of `graphs`."""
    now_s, top_reward, largest = tables.arrival_s[task], 0.0, 1
    for action in range(len(tables.units) - 1):
        top_reward = max(top_reward, unqueued_reward(tables, task, action))
        largest = max(largest, tables.units[action])
    for queue in range(DEVICE_QUEUE, tables.n_servers):
        first, end = actions_on(tables, queue)
        free_s, node = queue_of(queues, queue, tables.user[task]), graphs.nodes[index, queue]
        n_units, is_device, mean_hold_s = len(free_s), queue == DEVICE_QUEUE, estimates[queue, MEAN_HOLD_S]
        value = (estimates[queue, VALUE] + estimates[queue, MEAN_VALUE]) / 2
        best_reward, n_free = 0.0, 0
        for action in range(first, end):
            best_reward = max(best_reward, unqueued_reward(tables, task, action))
            row, most = graphs.actions[index, action], min(largest, n_units)
            _write_action(task, action, most, time_left_s, outlook, free_s, mean_hold_s, tables, row)
            held_value = value * tables.units[action] * tables.hold_s[task, action]
            row[_PRICE] = _log_ratio(prices[action], held_value)
        for unit in range(n_units):
            n_free += free_s[unit] <= now_s
        for place in range(len(_QUANTILES)):
            node[place] = _log1p_ratio(free_s[int(_QUANTILES[place] * n_units)] - now_s, mean_hold_s)
        node[_IS_DEVICE], node[_FREE_SHARE] = is_device, n_free / n_units
        node[_FEW_UNITS] = 2 / math.sqrt(n_units) - 1
        node[_BACKLOG] = _log1p_ratio(outlook[BACKLOG, first], mean_hold_s)
        node[_VALUE] = _log_ratio(estimates[queue, VALUE], value)
        node[_LOAD] = _log1p_ratio(estimates[queue, LOAD], 1.0)
        for place in range(len(_END_HOLDS)):
            node[_NEAR_END + place] = math.exp(-time_left_s / (_END_HOLDS[place] * mean_hold_s))
        node[_NEAR_START] = math.exp(-now_s / (2 * mean_hold_s))
        # The user's next tasks will have much the same links as this one.
        node[_BEST_REWARD] = best_reward / top_reward if top_reward else 0.0

        own = tables.n_servers + tables.user[task] if is_device else queue
        kind = statistics.sums[stat.ALL_DEVICES if is_device else stat.ALL_SERVERS]
        since_s = now_s - statistics.latest_s[own]
        _write_attracted(statistics.sums[own], kind, since_s, n_units, mean_hold_s, value, node[_ATTRACTED:])
        for place in range(len(RECENT_HOLDS)):
            memory_s = RECENT_HOLDS[place] * mean_hold_s
            recent = statistics.recent[own, place] * math.exp(-since_s / memory_s)
            node[_RECENT + place] = _log1p_ratio(recent, value * n_units * memory_s) - 2
        total = 1e-300
        for server in range(tables.n_servers):
            total += statistics.overflow[own, server]
        for server in range(tables.n_servers):
            graphs.overflow[index, queue, server] = statistics.overflow[own, server] / total


@compiled_no_refcount
def _write_action(
    task: int,
    action: int,
    most_units: int,
    time_left_s: float,
    outlook: Floats,
    free_s: Floats,
    mean_hold_s: float,
    tables: ActionTables,
    row: Any,
) -> None:
    """Fill in an action's size and times, and the waits that it would leave for the next task."""
    units, hold_s, wait_s = tables.units[action], tables.hold_s[task, action], outlook[WAIT, action]
    now_s = tables.arrival_s[task]
    row[_SIZE], row[_HOLD] = _log_ratio(8.0 * units, 1.0 * len(free_s)), _log_ratio(hold_s, mean_hold_s)
    row[_WAIT], row[_END] = _log1p_ratio(wait_s, mean_hold_s), _log1p_ratio(wait_s + hold_s, mean_hold_s)
    row[_IDLE] = _log1p_ratio(outlook[IDLE, action], units * hold_s)
    row[_TIME_LEFT] = min(time_left_s / (wait_s + hold_s + 1e-300), 2.0) - 2
    row[_LARGEST_WAIT] = _log1p_ratio(free_s[most_units - 1] - now_s, mean_hold_s)
    for multiple in range(3):
        unit = min(max(multiple * most_units, 1), len(free_s)) - 1
        next_wait_s = max(free_s[unit] - now_s, wait_s + hold_s)
        if unit + units < len(free_s):
            next_wait_s = min(next_wait_s, free_s[unit + units] - now_s)
        row[_NEXT_WAIT + multiple] = _log1p_ratio(next_wait_s, mean_hold_s)


@compiled_no_refcount
def _write_attracted(
    own: Floats, kind: Floats, since_s: float, n_units: int, mean_hold_s: float, value: float, row: Any
) -> None:
    """Fill in the load, rewards, sizes, urgency and alternatives of the tasks that a queue attracts."""
    prior = _PRIOR_TASKS / max(kind[stat.COUNT], 1.0)
    reward = own[stat.REWARD] + prior * kind[stat.REWARD] + 1e-300
    work = own[stat.WORK] + prior * kind[stat.WORK] + 1e-300
    span_s = own[stat.GAP_S] + prior * kind[stat.GAP_S] + since_s
    row[_OFFERED_LOAD] = _log_ratio(work, n_units * span_s)
    row[_REWARD_DENSITY] = _log_ratio(reward / work, 3 * value)
    row[_FEW_TASKS] = 2 / math.sqrt(1 + own[stat.COUNT])
    row[_KIND_LOAD] = _log_ratio(kind[stat.WORK], n_units * kind[stat.GAP_S])
    for column in range(stat.ALTERNATIVE, stat.N_SUMS):
        mean = (own[column] + prior * kind[column]) / reward
        if column == stat.HOLD_S:
            row[column] = _log_ratio(mean, mean_hold_s)
        elif column == stat.UNITS:
            row[column] = _log_ratio(8 * mean, 1.0 * n_units)
        elif column == stat.DENSITY:
            row[column] = _log_ratio(mean, reward / work)
        else:
            row[column] = 2 * mean - 1


@compiled_no_refcount
def _log1p_ratio(length: float, unit: float) -> float:
    """2 * log(1 + length / unit), kept between 0 and 6."""
    return 2 * math.log1p(min(length / unit, 19.0)) if length > 0 else 0.0


@compiled_no_refcount
def _log_ratio(above: float, below: float) -> float:
    """log(above / below), kept between -4 and 4; 0 for 0 / 0."""
    return min(max(math.log((above + 1e-300) / (below + 1e-300)), -4.0), 4.0)
