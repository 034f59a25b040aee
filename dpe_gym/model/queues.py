"""The queues of servers and devices, and a task's reward. The evaluator, envs and solvers all use these."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from dpe_gym.model.task_tables import ActionTables
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined


class Queues(NamedTuple):
    """The times at which resources are next free. Those of B networks have a leading axis of B."""

    server_free_s: Floats  # (M, U), each server's units in ascending order
    device_free_s: Floats  # (N,)


def empty_queues(network: TaskNetwork, *batch: int) -> Queues:
    """The queues before the first task."""
    servers = np.zeros((*batch, network.n_servers, network.server_units))
    return Queues(servers, np.zeros((*batch, network.n_users)))


@inlined
def queues_at(batch: Queues, row: int) -> Queues:
    """A view of one network's queues."""
    return Queues(batch.server_free_s[row], batch.device_free_s[row])


# Inlined by numba itself, as code that is compiled without reference counts may not return a view.
@njit(inline="always")
def queue_of(queues: Queues, server: int, user: int) -> Floats:
    """A view of the free times of a server's units or, for server -1, of the user's device as one unit."""
    if server < 0:
        return queues.device_free_s[user : user + 1]
    return queues.server_free_s[np.uint64(server)]


@inlined
def reward_after(tables: ActionTables, task: int, action: int, wait_s: float) -> tuple[bool, float]:
    """Whether the action meets the task's deadline after that wait, and its reward, which is 0 if not."""
    in_time = wait_s + tables.delay_s[task, action] <= tables.deadline_s[task]
    return in_time, task_reward(tables, task, action, wait_s) if in_time else 0.0


@inlined
def task_reward(tables: ActionTables, task: int, action: int, wait_s: float) -> float:
    """What the action earns after that wait if it is in time. This falls with the wait, and is convex in it.

    reward = weighted_bits / (delay_weight * (wait + delay) + energy_weight * energy)
    """
    delay_s = wait_s + tables.delay_s[task, action]
    cost = tables.delay_weight[task] * delay_s + tables.energy_weight[task] * tables.energy_j[task, action]
    return tables.weighted_bits[task, action] / cost


@inlined
def serve(tables: ActionTables, task: int, action: int, queues: Queues) -> tuple[float, float]:
    """Book what the task's action takes in `queues`, and return the task's start and reward.

    A task that is rejected, has no link or would be late is dropped: it books nothing, and gives (NaN, 0).
    """
    queue = queue_of(queues, tables.server[action], tables.user[task])
    return serve_on(queue, tables, task, action, tables.arrival_s[task])


@inlined
def serve_on(
    queue: Floats, tables: ActionTables, task: int, action: int, arrival_s: float
) -> tuple[float, float]:
    """`serve` on the action's own queue. The task takes the units that are free soonest, once all are."""
    units = tables.units[action]
    start_s = max(arrival_s, queue[max(units, 1) - 1])
    in_time, reward = reward_after(tables, task, action, start_s - arrival_s)
    if not in_time:
        return math.nan, 0.0
    occupy(queue, queue, units, start_s + tables.hold_s[task, action])
    return start_s, reward


@inlined
def occupy(before: Floats, after: Floats, units: int, end_s: float) -> None:
    """Write the free times of a queue whose first `units` are booked until `end_s`, in ascending order.

    `after` may be `before` itself. Merging by min and max needs no branch, which would be mispredicted.
    """
    kept = len(before) - units
    for unit in range(kept):
        after[unit] = min(max(before[unit], end_s), before[np.uint64(unit + units)])
    for unit in range(kept, len(before)):
        after[np.uint64(unit)] = max(before[np.uint64(unit)], end_s)


@inlined
def booked_s(free_s: Floats, count: int, now_s: float) -> float:
    """The unit-seconds of work that are left on the first `count` of these units."""
    total = 0.0
    for unit in range(count):
        total += max(free_s[unit] - now_s, 0.0)
    return total


def unqueued_rewards(tables: ActionTables) -> Floats:
    """(K, A), what each action earns with no wait; 0 if it is late even then."""
    rewards = np.empty(tables.hold_s.shape)
    _write_unqueued_rewards(tables, rewards)
    return rewards


@compiled_no_refcount
def _write_unqueued_rewards(tables: ActionTables, rewards: Floats) -> None:
    for task in range(len(rewards)):
        for action in range(rewards.shape[1]):
            _, rewards[task, action] = reward_after(tables, task, action, 0.0)
