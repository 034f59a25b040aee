"""The queues of servers and devices. `serve` is the one queue step: evaluator, envs and solvers share it.

Their state is one array, `free_s` (M * U + N,), of the times at which units are free: the U units of each
server in ascending order, and then each user's device.
"""

import math

import numpy as np

from dpe_gym.model.task_tables import TaskTables
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import inlined


def empty_queues(network: TaskNetwork) -> Floats:
    """`free_s` before the first task."""
    return np.zeros(network.n_servers * network.server_units + network.n_users)


@inlined
def queue_of(tables: TaskTables, task: int, action: int) -> tuple[int, int]:
    """Where the action's queue begins in `free_s`, and how many units it has."""
    server = tables.server[action]
    if server < 0:
        return tables.n_servers * tables.server_units + tables.user[task], 1
    return server * tables.server_units, tables.server_units


@inlined
def reward_after(tables: TaskTables, task: int, action: int, wait_s: float) -> tuple[bool, float]:
    """Whether the action is in time after that wait, and its reward, which is 0 if not."""
    delay_s = wait_s + tables.delay_s[task, action]
    cost = tables.delay_weight[task] * delay_s + tables.energy_weight[task] * tables.energy_j[task, action]
    in_time = delay_s <= tables.deadline_s[task]
    return in_time, tables.worth[task, action] / cost if in_time else 0.0


@inlined
def start_of(tables: TaskTables, task: int, action: int, free_s: Floats) -> float:
    """A task takes the units that are free soonest. It starts when the last of them is, or on arrival."""
    first, _ = queue_of(tables, task, action)
    last_taken = first + max(tables.units[action], 1) - 1
    return max(tables.arrival_s[task], free_s[last_taken])


@inlined
def serve(tables: TaskTables, task: int, action: int, free_s: Floats) -> tuple[float, float]:
    """Book the task's units in `free_s`, and return its start and reward.

    A task that is rejected, has no link or would be late is dropped: it books nothing, and gives (NaN, 0).
    """
    start_s = start_of(tables, task, action, free_s)
    in_time, reward = reward_after(tables, task, action, start_s - tables.arrival_s[task])
    if not in_time:
        return math.nan, 0.0
    first, width = queue_of(tables, task, action)
    _occupy(free_s[first : first + width], tables.units[action], start_s + tables.hold_s[task, action])
    return start_s, reward


@inlined
def _occupy(free_s: Floats, units: int, end_s: float) -> None:
    """Replace the first `units` of one queue's times by `end_s`, and keep the order, with no branch."""
    kept = len(free_s) - units
    for unit in range(kept):
        free_s[unit] = min(max(free_s[unit], end_s), free_s[np.uint64(unit + units)])
    for unit in range(kept, len(free_s)):
        free_s[np.uint64(unit)] = max(free_s[np.uint64(unit)], end_s)
