"""The queues and the recent demand of networks in play, and the outcomes that they predict for a task."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model.queues import Queues, booked_s, empty_queues, reward_after
from dpe_gym.model.task_tables import ActionTables
from dpe_gym.model.workload import DEVICE, TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.fast_math import exp
from dpe_gym.support.jit import inlined

# An outlook is a table of predicted outcomes, with these rows and a column for each action. The properties of
# Decision say what they mean.
IN_TIME, REWARD, WAIT, HOLD, IDLE, DELAY, ENERGY, BACKLOG, DEMAND, N_OUTLOOK_ROWS = range(10)
DEMAND_MEMORY_S = 60.0


class NetworkState(NamedTuple):
    """B networks. A demand is the offered load over about the last minute, where 1 is the capacity."""

    queues: Queues
    server_demand: Floats  # (B, M)
    device_demand: Floats  # (B, N)


def idle_state(network: TaskNetwork, count: int = 1) -> NetworkState:
    """`count` networks before their first task."""
    demands = np.zeros((count, network.n_servers)), np.zeros((count, network.n_users))
    return NetworkState(empty_queues(network, count), *demands)


def clear_state(state: NetworkState, row: int) -> None:
    """Make network `row` idle again."""
    for array in (*state.queues, state.server_demand, state.device_demand):
        array[row] = 0.0


@inlined
def note_arrival(
    tables: ActionTables, task: int, last_arrival_s: float, state: NetworkState, row: int
) -> None:
    """Update the demand of network `row` for a task that has just arrived.

        demand = demand * exp(-elapsed time / DEMAND_MEMORY_S) + work / (the queue's units * DEMAND_MEMORY_S)

    Whatever the action, a task offers work to its device and to the server where it needs the fewest
    unit-seconds. Work is those unit-seconds, with the time cut off at the deadline.
    """
    servers, devices = state.server_demand[row], state.device_demand[row]
    kept = _demand_kept(tables.arrival_s[task] - last_arrival_s)
    for server in range(len(servers)):
        servers[server] *= kept
    for user in range(len(devices)):
        devices[user] *= kept
    deadline_s = tables.deadline_s[task]
    devices[np.uint64(tables.user[task])] += min(tables.hold_s[task, DEVICE], deadline_s) * (
        1 / DEMAND_MEMORY_S
    )
    best, least = DEVICE, math.inf
    for action in range(1, len(tables.units) - 1):
        work = tables.units[action] * tables.hold_s[task, action]
        is_less = (work > 0) & (work < least)
        best, least = action if is_less else best, work if is_less else least
    if best != DEVICE:
        work = min(least, tables.units[best] * deadline_s)
        servers[tables.server[best]] += work / (tables.server_units * DEMAND_MEMORY_S)


@inlined
def _demand_kept(elapsed_s: float) -> float:
    return exp(max(-elapsed_s * (1 / DEMAND_MEMORY_S), -700.0))


@inlined
def write_outlook(tables: ActionTables, task: int, state: NetworkState, row: int, outlook: Floats) -> None:
    """Fill `outlook` (9, A) with what each action would give the task in network `row`."""
    now_s, user, n_actions = tables.arrival_s[task], np.uint64(tables.user[task]), len(tables.units)
    device_wait_s = max(state.queues.device_free_s[row, user] - now_s, 0.0)
    outlook[WAIT, DEVICE], outlook[BACKLOG, DEVICE] = device_wait_s, device_wait_s
    outlook[IDLE, DEVICE], outlook[DEMAND, DEVICE] = 0.0, state.device_demand[row, user]
    last = np.uint64(n_actions - 1)
    outlook[WAIT, last] = outlook[IDLE, last] = outlook[BACKLOG, last] = outlook[DEMAND, last] = 0.0

    n_sizes = (n_actions - 2) // tables.n_servers
    for server in range(tables.n_servers):
        queue, demand = state.queues.server_free_s[row, server], state.server_demand[row, server]
        backlog_s = booked_s(queue, len(queue), now_s) / len(queue)
        for size in range(n_sizes):
            action = np.uint64(1 + server * n_sizes + size)
            units = tables.units[action]
            wait_s = max(queue[np.uint64(units - 1)] - now_s, 0.0)
            outlook[WAIT, action] = wait_s
            outlook[IDLE, action] = max(units * wait_s - booked_s(queue, units, now_s), 0.0)
            outlook[BACKLOG, action], outlook[DEMAND, action] = backlog_s, demand

    for column in range(n_actions):
        wait_s = outlook[WAIT, column]
        outlook[IN_TIME, column], outlook[REWARD, column] = reward_after(tables, task, column, wait_s)
        outlook[HOLD, column] = tables.hold_s[task, column]
        outlook[DELAY, column] = wait_s + tables.delay_s[task, column]
        outlook[ENERGY, column] = tables.energy_j[task, column]
