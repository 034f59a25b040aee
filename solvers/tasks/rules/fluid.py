"""Estimates of what a unit-second of each queue is worth, from the tasks that have arrived so far.

They come from a fluid model, in which nothing waits. Each task picks the action with the largest reward less
`value` times its work in unit-seconds, and a queue's value is what a unit-second earns net of that price:

    value = (rewards - value * work) / (units * time),   so   value = rewards / (units * time + work)

The sums run over the tasks that picked the queue, and decay with age. They do not depend on the actions that
were taken, and have no fixed scale, so the rules that use them suit any rates, sizes and weights.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import DEVICE, TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined

# A table of estimates has a row for each server, and a last one for the present task's device. The means are
# over all queues of that kind. A LOAD of 1 is the queue's capacity.
VALUE, MEAN_VALUE, MEAN_HOLD_S, LOAD, N_ESTIMATES = range(5)
DEVICE_QUEUE = -1  # in place of a server's index
SERVERS, DEVICES, N_KINDS = range(3)  # the kinds of queue

_REWARDS, _WORK, _N_QUEUE_SUMS = range(3)
_NOW_S, _SPAN_S, _TASKS, _VALUES, _PICKS, _HOLDS_S, _N_KIND_SUMS = range(7)
# The time constant of the decay for each kind, in mean holds. A device sees few tasks, and so needs longer.
MEMORY_HOLDS = (8.0, 24.0)
# This time counts as already observed, so that the first few tasks do not look like a high rate.
_PRIOR_HOLDS = 0.1


class FluidSums(NamedTuple):
    """The decaying sums of the fluid model."""

    by_queue: Floats  # (M + N, _N_QUEUE_SUMS), for each server and then each device
    by_kind: Floats  # (N_KINDS, _N_KIND_SUMS)


def empty_sums(network: TaskNetwork) -> FluidSums:
    n_queues = network.n_servers + network.n_users
    return FluidSums(np.zeros((n_queues, _N_QUEUE_SUMS)), np.zeros((N_KINDS, _N_KIND_SUMS)))


@compiled_no_refcount
def update_estimates(task: int, tables: ActionTables, sums: FluidSums, estimates: Floats) -> None:
    """Fill `estimates` (M + 1, N_ESTIMATES) from the earlier tasks, and then add this one to the sums."""
    by_queue, by_kind, n_servers = sums.by_queue, sums.by_kind, tables.n_servers
    now_s, device = tables.arrival_s[task], n_servers + tables.user[task]
    _decay(by_queue[:n_servers], by_kind[SERVERS], now_s, MEMORY_HOLDS[SERVERS])
    _decay(by_queue[n_servers:], by_kind[DEVICES], now_s, MEMORY_HOLDS[DEVICES])
    values = 0.0
    for server in range(n_servers):
        _estimate(by_queue[server], by_kind[SERVERS], tables.server_units, estimates[server])
        values += estimates[server, VALUE]
    for server in range(n_servers):
        estimates[server, MEAN_VALUE] = values / n_servers
    # The mean is over tasks, not users, so that idle users' devices do not count.
    _estimate(by_queue[device], by_kind[DEVICES], 1, estimates[DEVICE_QUEUE])
    by_kind[DEVICES, _TASKS] += 1
    by_kind[DEVICES, _VALUES] += estimates[DEVICE_QUEUE, VALUE]
    estimates[DEVICE_QUEUE, MEAN_VALUE] = by_kind[DEVICES, _VALUES] / by_kind[DEVICES, _TASKS]

    pick, best = -1, 0.0
    for action in range(len(tables.units) - 1):
        net = fluid_net_reward(tables, task, action, estimates)
        if net > best:
            pick, best = action, net
    if pick >= 0:
        queue, kind = (device, DEVICES) if pick == DEVICE else (tables.server[pick], SERVERS)
        by_queue[queue, _REWARDS] += unqueued_reward(tables, task, pick)
        by_queue[queue, _WORK] += tables.units[pick] * tables.hold_s[task, pick]
        by_kind[kind, _PICKS] += 1
        by_kind[kind, _HOLDS_S] += tables.hold_s[task, pick]


@inlined
def unqueued_reward(tables: ActionTables, task: int, action: int) -> float:
    """What the action earns with no wait."""
    _, reward = reward_after(tables, task, action, 0.0)
    return reward


@inlined
def fluid_net_reward(tables: ActionTables, task: int, action: int, estimates: Floats) -> float:
    """The action's reward with no wait, less the value of the unit-seconds that it holds."""
    work = tables.units[action] * tables.hold_s[task, action]
    return unqueued_reward(tables, task, action) - estimates[tables.server[action], VALUE] * work


@compiled_no_refcount
def _decay(by_queue: Floats, kind_sums: Floats, now_s: float, memory_holds: float) -> None:
    """Scale the sums of one kind of queue by exp(-elapsed time / memory), and add that time to the span."""
    elapsed_s, kind_sums[_NOW_S] = now_s - kind_sums[_NOW_S], now_s
    memory_s = memory_holds * _mean_hold_s(kind_sums)
    # After a long pause a little is kept, so that the means stay defined.
    lost = -math.expm1(-min(elapsed_s / memory_s, 20.0))
    for queue in range(len(by_queue)):
        for column in range(_N_QUEUE_SUMS):
            by_queue[queue, column] *= 1 - lost
    for column in range(_SPAN_S, _N_KIND_SUMS):
        kind_sums[column] *= 1 - lost
    kind_sums[_SPAN_S] += memory_s * lost


@inlined
def _mean_hold_s(kind_sums: Floats) -> float:
    """Until a task has picked this kind of queue, the hold is taken as endless, so that nothing decays."""
    return kind_sums[_HOLDS_S] / kind_sums[_PICKS] if kind_sums[_PICKS] > 1e-200 else 1e100


@inlined
def _estimate(queue_sums: Floats, kind_sums: Floats, units: int, estimate: Floats) -> None:
    """Fill one queue's row of the estimates, except for the mean value."""
    estimate[MEAN_HOLD_S] = _mean_hold_s(kind_sums)
    capacity = units * (kind_sums[_SPAN_S] + _PRIOR_HOLDS * estimate[MEAN_HOLD_S])
    estimate[VALUE] = queue_sums[_REWARDS] / (capacity + queue_sums[_WORK])
    estimate[LOAD] = queue_sums[_WORK] / capacity
