"""What each queue's time is worth, estimated from the tasks that have arrived so far.

The estimate follows a fluid model in which nothing waits. Each task picks the action with the largest reward
less `level` times its unit-seconds, and a queue's level is what a unit-second earns net of that price:

    level = (rewards - level * work) / (units * time),   so   level = rewards / (units * time + work)

The sums run over the tasks that picked the queue, and fade with age. No action changes them, and nothing in
them has a fixed scale, so the rules that use them suit any rates, sizes and weights.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined

# The columns of a summary, which has a row for each server and a last one for the present task's device.
# COMMON is the mean level and TYPICAL_S the mean hold of such queues. A LOAD of 1 is the queue's capacity.
LEVEL, COMMON, TYPICAL_S, LOAD = range(4)
N_COLUMNS = 4

SERVERS, DEVICES = range(2)
_REWARDS, _WORK = range(2)
_NOW_S, _SPAN_S, _TASKS, _LEVELS, _PICKS, _HOLDS_S = range(6)
# In typical holds, for servers and for devices. A device sees few tasks, and so needs longer.
MEMORY = (8.0, 24.0)
# Counted as already seen, so that the first few tasks do not pass for a high rate.
_PRIOR_HOLDS = 0.1


class Traffic(NamedTuple):
    queues: Floats  # (M + N, 2), the sums of each server and then each device
    totals: Floats  # (2, 6), those of all servers and of all devices


def no_traffic(network: TaskNetwork) -> Traffic:
    return Traffic(np.zeros((network.n_servers + network.n_users, 2)), np.zeros((2, 6)))


@compiled_no_refcount
def observe(task: int, tables: ActionTables, traffic: Traffic, summary: Floats) -> None:
    """Fill `summary` (M + 1, 4) from the earlier tasks, and then count this one."""
    queues, totals, n_servers = traffic.queues, traffic.totals, tables.n_servers
    now_s, device = tables.arrival_s[task], n_servers + tables.user[task]
    _age(queues[:n_servers], totals[SERVERS], now_s, MEMORY[SERVERS])
    _age(queues[n_servers:], totals[DEVICES], now_s, MEMORY[DEVICES])
    levels = 0.0
    for server in range(n_servers):
        _summarise(queues[server], totals[SERVERS], tables.server_units, summary[server])
        levels += summary[server, LEVEL]
    for server in range(n_servers):
        summary[server, COMMON] = levels / n_servers
    # The mean over tasks, not users, as idle users' devices do not count.
    _summarise(queues[device], totals[DEVICES], 1, summary[n_servers])
    totals[DEVICES, _TASKS] += 1
    totals[DEVICES, _LEVELS] += summary[n_servers, LEVEL]
    summary[n_servers, COMMON] = totals[DEVICES, _LEVELS] / totals[DEVICES, _TASKS]

    pick, best = -1, 0.0
    for action in range(len(tables.units) - 1):
        net = fluid_net(tables, task, action, summary)
        if net > best:
            pick, best = action, net
    if pick >= 0:
        queue, kind = (tables.server[pick], SERVERS) if pick else (device, DEVICES)
        queues[queue, _REWARDS] += reward_after(tables, task, pick, 0.0)[1]
        queues[queue, _WORK] += tables.units[pick] * tables.hold_s[task, pick]
        totals[kind, _PICKS] += 1
        totals[kind, _HOLDS_S] += tables.hold_s[task, pick]


@inlined
def fluid_net(tables: ActionTables, task: int, action: int, summary: Floats) -> float:
    """The action's reward with no wait, less the level of its queue times its unit-seconds."""
    work = tables.units[action] * tables.hold_s[task, action]
    return reward_after(tables, task, action, 0.0)[1] - summary[tables.server[action], LEVEL] * work


@compiled_no_refcount
def _age(queues: Floats, totals: Floats, now_s: float, memory: float) -> None:
    """Every sum of one kind of queue fades as exp(-age / memory). The span is the time so far, likewise."""
    elapsed_s, totals[_NOW_S] = now_s - totals[_NOW_S], now_s
    memory_s = memory * _typical_s(totals)
    # After a long pause a little is kept, so that the means stay defined.
    lost = -math.expm1(-min(elapsed_s / memory_s, 20.0))
    for queue in range(len(queues)):
        queues[queue, _REWARDS] *= 1 - lost
        queues[queue, _WORK] *= 1 - lost
    for total in range(_SPAN_S, len(totals)):
        totals[total] *= 1 - lost
    totals[_SPAN_S] += memory_s * lost


@inlined
def _typical_s(totals: Floats) -> float:
    """Until a task has picked such a queue its level is 0, and an endless hold makes it forget nothing."""
    return totals[_HOLDS_S] / totals[_PICKS] if totals[_PICKS] > 1e-200 else 1e100


@inlined
def _summarise(sums: Floats, totals: Floats, units: int, row: Floats) -> None:
    row[TYPICAL_S] = _typical_s(totals)
    capacity = units * (totals[_SPAN_S] + _PRIOR_HOLDS * row[TYPICAL_S])
    row[LEVEL], row[LOAD] = sums[_REWARDS] / (capacity + sums[_WORK]), sums[_WORK] / capacity
