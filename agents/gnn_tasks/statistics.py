"""Running statistics of the tasks that each queue attracts, and of where they would go instead."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model.rewards import ActionTables
from dpe_gym.model.workload import DEVICE
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined
from solvers.tasks.rules.fluid import MEAN_HOLD_S, fluid_net_reward, unqueued_reward

# Sums over a queue's tasks. Those from HOLD_S on are weighted by the reward; `_add` defines each.
COUNT, GAP_S, REWARD, WORK, ALTERNATIVE, HOLD_S, UNITS, DENSITY, URGENT, PATIENT, SENSITIVITY = range(11)
N_SUMS = 11
ALL_DEVICES, ALL_SERVERS = -2, -1  # the last two rows of the sums
# A queue's sums decay over this many of its tasks, and those of its kind over this many.
_OWN_TASKS, _KIND_TASKS = 60.0, 400.0
RECENT_HOLDS = (1.0, 3.0)


class QueueStatistics(NamedTuple):
    """Rows are the M servers and then the N devices."""

    sums: Floats  # (M + N + 2, N_SUMS)
    latest_s: Floats  # (M + N,), when the queue last counted a task
    recent: Floats  # (M + N, 2), its rewards until then, which decay over each of RECENT_HOLDS
    overflow: Floats  # (M + N, M), the reward that the queue's tasks would take to each other server


def empty_statistics(n_users: int, n_servers: int) -> QueueStatistics:
    queues = n_servers + n_users
    return QueueStatistics(
        np.zeros((queues + 2, N_SUMS)), np.zeros(queues), np.zeros((queues, 2)), np.zeros((queues, n_servers))
    )


@compiled_no_refcount
def count_task(task: int, estimates: Floats, tables: ActionTables, statistics: QueueStatistics) -> None:
    """Count a task for its device and for its best server, by the net rewards of the fluid model."""
    best, best_net = _best_server_action(tables, task, estimates, DEVICE)
    _count_action(task, DEVICE, best, best_net, estimates, tables, statistics)
    if best != DEVICE:
        second, second_net = _best_server_action(tables, task, estimates, best)
        alternative = max(second_net, fluid_net_reward(tables, task, DEVICE, estimates))
        _count_action(task, best, second, alternative, estimates, tables, statistics)


@inlined
def _best_server_action(tables: ActionTables, task: int, estimates: Floats, rival: int) -> tuple[int, float]:
    """The best action on a server other than the action `rival`'s, and its net reward; else (DEVICE, 0)."""
    best, best_net = DEVICE, 0.0
    for action in range(1, len(tables.units) - 1):
        net = fluid_net_reward(tables, task, action, estimates)
        if net > best_net and tables.server[action] != tables.server[rival]:
            best, best_net = action, net
    return best, best_net


@compiled_no_refcount
def _count_action(
    task: int,
    action: int,
    next_best: int,
    alternative: float,
    estimates: Floats,
    tables: ActionTables,
    statistics: QueueStatistics,
) -> None:
    """Count a task for the action's queue. Elsewhere it would earn `alternative`, net of prices."""
    queue, kind = tables.server[action], ALL_SERVERS
    if action == DEVICE:
        queue, kind = tables.n_servers + tables.user[task], ALL_DEVICES
    gap_s = tables.arrival_s[task] - statistics.latest_s[queue]
    statistics.latest_s[queue] = tables.arrival_s[task]
    reward, recent = unqueued_reward(tables, task, action), statistics.recent[queue]
    for index in range(len(RECENT_HOLDS)):
        memory_s = RECENT_HOLDS[index] * estimates[tables.server[action], MEAN_HOLD_S]
        recent[index] = recent[index] * math.exp(-gap_s / memory_s) + reward
    for row, memory in ((queue, _OWN_TASKS), (kind, _KIND_TASKS)):
        _add(statistics.sums[row], memory, tables, task, action, gap_s, alternative)
    for server in range(tables.n_servers):
        statistics.overflow[queue, server] *= 1 - 1 / _OWN_TASKS
    if next_best != DEVICE:
        statistics.overflow[queue, tables.server[next_best]] += alternative


@inlined
def _add(
    sums: Floats,
    memory: float,
    tables: ActionTables,
    task: int,
    action: int,
    gap_s: float,
    alternative: float,
) -> None:
    for column in range(N_SUMS):
        sums[column] *= 1 - 1 / memory
    sums[COUNT] += 1
    sums[GAP_S] += gap_s
    reward = unqueued_reward(tables, task, action)
    if not reward > 0:
        return
    hold_s, units = tables.hold_s[task, action], tables.units[action]
    slack_holds = (tables.deadline_s[task] - tables.delay_s[task, action]) / hold_s
    sums[REWARD] += reward
    sums[WORK] += units * hold_s
    sums[ALTERNATIVE] += min(alternative, 2 * reward)
    sums[HOLD_S] += reward * hold_s
    sums[UNITS] += reward * units
    sums[DENSITY] += reward * reward / (units * hold_s)
    sums[URGENT] += reward * math.exp(-2 * slack_holds)
    sums[PATIENT] += reward * math.exp(-slack_holds / 2)
    # The reward that the task would lose for each hold that it waited.
    lost_per_cost = tables.utility[task]
    if not tables.minimises_cost[task]:
        lost_per_cost = reward**2 / tables.weighted_bits[task, action]
    sums[SENSITIVITY] += lost_per_cost * tables.delay_weight[task] * hold_s
