"""The queues of servers, devices and radios. The evaluator, envs and solvers all step them by `serve`."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import inlined


class Queues(NamedTuple):
    """The times at which resources are next free. Those of B networks have a leading axis of B."""

    server_free_s: Floats  # (M, U), each server's units in ascending order
    device_free_s: Floats  # (N,)
    radio_free_s: Floats  # (N,); these stay 0 without serial_uploads


def empty_queues(network: TaskNetwork, *batch: int) -> Queues:
    """The queues before the first task."""
    servers = np.zeros((*batch, network.n_servers, network.server_units))
    return Queues(servers, np.zeros((*batch, network.n_users)), np.zeros((*batch, network.n_users)))


@inlined
def queues_at(batch: Queues, row: int) -> Queues:
    """A view of one network's queues."""
    return Queues(batch.server_free_s[row], batch.device_free_s[row], batch.radio_free_s[row])


# Inlined by numba itself, as code that is compiled without reference counts may not return a view.
@njit(inline="always")
def queue_of(queues: Queues, server: int, user: int) -> Floats:
    """A view of the free times of a server's units or, for server -1, of the user's device as one unit."""
    if server < 0:
        return queues.device_free_s[user : user + 1]
    return queues.server_free_s[np.uint64(server)]


@inlined
def serve(tables: ActionTables, task: int, action: int, queues: Queues) -> tuple[float, float]:
    """Book what the task's action takes in `queues`, and return the task's start and reward.

    A task that is rejected, has no link or would be late is dropped: it books nothing, and gives (NaN, 0).
    """
    user, arrival_s, radio_s = tables.user[task], tables.arrival_s[task], tables.radio_s[task, action]
    queue = queue_of(queues, tables.server[action], user)
    ready_s = max(arrival_s, queues.radio_free_s[user]) if radio_s > 0 else arrival_s
    start_s, reward = serve_on(queue, tables, task, action, arrival_s, ready_s)
    if radio_s > 0 and not math.isnan(start_s):
        queues.radio_free_s[user] = start_s + radio_s
    return start_s, reward


@inlined
def serve_on(
    queue: Floats, tables: ActionTables, task: int, action: int, arrival_s: float, ready_s: float
) -> tuple[float, float]:
    """`serve` on the action's own queue, for a task whose radio lets it start from `ready_s`.

    The task takes the units that are free soonest, and starts when all are. The cloud takes none.
    """
    units = tables.units[action]
    start_s = max(ready_s, queue[np.uint64(units - 1)]) if units else ready_s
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
