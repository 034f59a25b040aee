"""What kind of tasks each queue attracts, and where they would go instead, from the tasks so far."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined
from solvers.tasks.traffic import TYPICAL_S, fluid_net

# Sums over a queue's tasks. Those from HOLD_S on are weighted by the reward.
COUNT, GAP_S, REWARD, WORK, ALTERNATIVE, HOLD_S, UNITS, DENSITY, URGENT, PATIENT, SENSITIVITY = range(11)
N_SUMS = 11
# A queue's sums fade over this many of its tasks, and those of its kind over this many.
_OWN_TASKS, _KIND_TASKS = 60.0, 400.0
RECENT_HOLDS = (1.0, 3.0)


class Memory(NamedTuple):
    """Rows are the M servers and the N devices. `sums` also has one for all devices and all servers."""

    sums: Floats  # (M + N + 2, N_SUMS)
    latest_s: Floats  # (M + N,), when the queue last counted a task
    recent: Floats  # (M + N, 2), its rewards until then, which fade over RECENT_HOLDS
    overflow: Floats  # (M + N, M), the reward that the queue's tasks would take to each other server


def empty_memory(n_users: int, n_servers: int) -> Memory:
    queues = n_servers + n_users
    return Memory(
        np.zeros((queues + 2, N_SUMS)), np.zeros(queues), np.zeros((queues, 2)), np.zeros((queues, n_servers))
    )


@compiled_no_refcount
def remember(task: int, summary: Floats, tables: ActionTables, memory: Memory) -> None:
    """A task counts for its device and for its best server, by the net rewards of the fluid model."""
    best, best_net = 0, 0.0
    for action in range(1, len(tables.units) - 1):
        net = fluid_net(tables, task, action, summary)
        if net > best_net:
            best, best_net = action, net
    second, second_net = 0, 0.0
    for action in range(1, len(tables.units) - 1):
        net = fluid_net(tables, task, action, summary)
        if net > second_net and tables.server[action] != tables.server[best]:
            second, second_net = action, net
    for on_server in range(2 if best else 1):
        action, queue, other, alternative = 0, tables.n_servers + tables.user[task], best, best_net
        if on_server:
            action, queue, other = best, tables.server[best], second
            alternative = max(second_net, fluid_net(tables, task, 0, summary))
        gap_s = tables.arrival_s[task] - memory.latest_s[queue]
        memory.latest_s[queue] = tables.arrival_s[task]
        reward = reward_after(tables, task, action, 0.0)[1]
        for place in range(2):
            memory_s = RECENT_HOLDS[place] * summary[tables.server[action], TYPICAL_S]
            memory.recent[queue, place] = memory.recent[queue, place] * math.exp(-gap_s / memory_s) + reward
        for pooled in range(2):
            sums = memory.sums[on_server - 2 if pooled else queue]
            _add(
                sums, _KIND_TASKS if pooled else _OWN_TASKS, tables, task, action, reward, gap_s, alternative
            )
        for server in range(tables.n_servers):
            memory.overflow[queue, server] *= 1 - 1 / _OWN_TASKS
        if other:
            memory.overflow[queue, tables.server[other]] += alternative


@inlined
def _add(
    sums: Floats,
    fading: float,
    tables: ActionTables,
    task: int,
    action: int,
    reward: float,
    gap_s: float,
    alternative: float,
) -> None:
    for column in range(N_SUMS):
        sums[column] *= 1 - 1 / fading
    sums[COUNT] += 1
    sums[GAP_S] += gap_s
    if not reward > 0:
        return
    hold_s, units = tables.hold_s[task, action], tables.units[action]
    patience = (tables.deadline_s[task] - tables.delay_s[task, action]) / hold_s
    sums[REWARD] += reward
    sums[WORK] += units * hold_s
    sums[ALTERNATIVE] += min(alternative, 2 * reward)
    sums[HOLD_S] += reward * hold_s
    sums[UNITS] += reward * units
    sums[DENSITY] += reward * reward / (units * hold_s)
    sums[URGENT] += reward * math.exp(-2 * patience)
    sums[PATIENT] += reward * math.exp(-patience / 2)
    # The part of its reward that the task would lose for each hold that it waited.
    sums[SENSITIVITY] += (
        reward * tables.delay_weight[task] * hold_s * reward / tables.weighted_bits[task, action]
    )
