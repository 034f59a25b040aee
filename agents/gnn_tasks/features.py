"""A decision as a graph: a node for each server and for the device, and each action on its queue's node.

Every feature is a ratio, so none depends on the units of time or reward.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.gnn_tasks import memory as sums_of
from agents.gnn_tasks.memory import RECENT_HOLDS, Memory
from dpe_gym.model.network_state import BACKLOG, IDLE, WAIT
from dpe_gym.model.queues import Queues, queue_of
from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.displacement import actions_on
from solvers.tasks.traffic import COMMON, LEVEL, LOAD, TYPICAL_S

# How far along a queue's units, in order of their free times, the node looks.
_QUANTILES = (0.0, 0.07, 0.2, 0.32, 0.45, 0.65, 0.82, 0.99)
_N_QUANTILES = len(_QUANTILES)
N_NODE_FEATURES, N_ACTION_FEATURES = _N_QUANTILES + 24, 11
# A queue's own tasks are joined by this many average ones of its kind.
_PRIOR_TASKS = 4.0


class Graphs(NamedTuple):
    """B decisions, as float32 arrays or tensors. The device is the last node, and rejection is left out."""

    nodes: Any  # (B, M + 1, N_NODE_FEATURES)
    overflow: Any  # (B, M + 1, M), the shares in which a queue's tasks would go to other servers
    actions: Any  # (B, A - 1, N_ACTION_FEATURES)


def empty_graphs(count: int, tables: ActionTables) -> Graphs:
    nodes = count, tables.n_servers + 1
    shapes = (
        (*nodes, N_NODE_FEATURES),
        (*nodes, tables.n_servers),
        (count, len(tables.units) - 1, N_ACTION_FEATURES),
    )
    return Graphs(*(np.zeros(shape, np.float32) for shape in shapes))


@compiled_no_refcount
def describe(
    task: int,
    time_left_s: float,
    outlook: Floats,
    charges: Floats,
    queues: Queues,
    summary: Floats,
    tables: ActionTables,
    memory: Memory,
    graphs: Graphs,
    index: int,
) -> None:
    """Fill decision `index` of `graphs`."""
    now_s, top_reward, largest = tables.arrival_s[task], 0.0, 1
    for action in range(len(tables.units) - 1):
        top_reward = max(top_reward, reward_after(tables, task, action, 0.0)[1])
        largest = max(largest, tables.units[action])
    for server in range(-1, tables.n_servers):
        first, end = actions_on(tables, server)
        queue, node = queue_of(queues, server, tables.user[task]), graphs.nodes[index, server]
        width = len(queue)
        typical_s, level = summary[server, TYPICAL_S], (summary[server, LEVEL] + summary[server, COMMON]) / 2
        reward, idle = 0.0, 0
        for action in range(first, end):
            reward = max(reward, reward_after(tables, task, action, 0.0)[1])
            row = graphs.actions[index, action]
            _describe_action(
                task, action, min(largest, width), time_left_s, outlook, queue, typical_s, tables, row
            )
            row[10] = _log_ratio(charges[action], level * tables.units[action] * tables.hold_s[task, action])
        for unit in range(width):
            idle += queue[unit] <= now_s
        for place in range(_N_QUANTILES):
            node[place] = _span(queue[int(_QUANTILES[place] * width)] - now_s, typical_s)
        state = node[_N_QUANTILES:]
        state[0], state[1], state[2] = server < 0, idle / width, 2 / math.sqrt(width) - 1
        state[3] = _span(outlook[BACKLOG, first], typical_s)
        state[4], state[5] = _log_ratio(summary[server, LEVEL], level), _span(summary[server, LOAD], 1.0)
        state[6], state[7] = math.exp(-time_left_s / typical_s), math.exp(-time_left_s / (3 * typical_s))
        state[8], state[9] = math.exp(-time_left_s / (10 * typical_s)), math.exp(-now_s / (2 * typical_s))
        # The user's next tasks will have much the same links as this one.
        state[10] = reward / top_reward if top_reward else 0.0
        own = server if server >= 0 else tables.n_servers + tables.user[task]
        kind = memory.sums[-1 if server >= 0 else -2]
        _describe_tasks(
            memory.sums[own], kind, now_s - memory.latest_s[own], width, typical_s, level, state[13:]
        )
        for place in range(2):
            memory_s = RECENT_HOLDS[place] * typical_s
            recent = memory.recent[own, place] * math.exp((memory.latest_s[own] - now_s) / memory_s)
            state[11 + place] = _span(recent, level * width * memory_s) - 2
        total = 1e-300
        for other in range(tables.n_servers):
            total += memory.overflow[own, other]
        for other in range(tables.n_servers):
            graphs.overflow[index, server, other] = memory.overflow[own, other] / total


@compiled_no_refcount
def _describe_action(
    task: int,
    action: int,
    largest: int,
    time_left_s: float,
    outlook: Floats,
    queue: Floats,
    typical_s: float,
    tables: ActionTables,
    row: Any,
) -> None:
    """Its size and times, and the next task's wait for 1, `largest` and twice as many units."""
    units, hold_s, wait_s = tables.units[action], tables.hold_s[task, action], outlook[WAIT, action]
    now_s = tables.arrival_s[task]
    row[0], row[1] = _log_ratio(8.0 * units, 1.0 * len(queue)), _log_ratio(hold_s, typical_s)
    row[2], row[3] = _span(wait_s, typical_s), _span(wait_s + hold_s, typical_s)
    row[4] = _span(outlook[IDLE, action], units * hold_s)
    row[5] = min(time_left_s / (wait_s + hold_s + 1e-300), 2.0) - 2
    row[6] = _span(queue[largest - 1] - now_s, typical_s)
    for place in range(3):
        unit = min(max(place * largest, 1), len(queue)) - 1
        after_s = max(queue[unit] - now_s, wait_s + hold_s)
        if unit + units < len(queue):
            after_s = min(after_s, queue[unit + units] - now_s)
        row[7 + place] = _span(after_s, typical_s)


@compiled_no_refcount
def _describe_tasks(
    own: Floats, kind: Floats, since_s: float, units: int, typical_s: float, level: float, row: Any
) -> None:
    """The tasks that a queue attracts: their load, worth, size, urgency and alternatives."""
    prior = _PRIOR_TASKS / max(kind[sums_of.COUNT], 1.0)
    reward = own[sums_of.REWARD] + prior * kind[sums_of.REWARD] + 1e-300
    work = own[sums_of.WORK] + prior * kind[sums_of.WORK] + 1e-300
    span_s = own[sums_of.GAP_S] + prior * kind[sums_of.GAP_S] + since_s
    row[0], row[1] = _log_ratio(work, units * span_s), _log_ratio(reward / work, 3 * level)
    row[2] = 2 / math.sqrt(1 + own[sums_of.COUNT])
    row[3] = _log_ratio(kind[sums_of.WORK], units * kind[sums_of.GAP_S])
    for column in range(sums_of.ALTERNATIVE, sums_of.N_SUMS):
        mean = (own[column] + prior * kind[column]) / reward
        if column == sums_of.HOLD_S:
            row[column] = _log_ratio(mean, typical_s)
        elif column == sums_of.UNITS:
            row[column] = _log_ratio(8 * mean, 1.0 * units)
        elif column == sums_of.DENSITY:
            row[column] = _log_ratio(mean, reward / work)
        else:
            row[column] = 2 * mean - 1


@compiled_no_refcount
def _span(length: float, unit: float) -> float:
    """From 0 for none to at most 6."""
    return 2 * math.log1p(min(length / unit, 19.0)) if length > 0 else 0.0


@compiled_no_refcount
def _log_ratio(above: float, below: float) -> float:
    """Cut off at 4 either way; 0 for 0 / 0."""
    return min(max(math.log((above + 1e-300) / (below + 1e-300)), -4.0), 4.0)
