"""The queues and the recent demand of networks in play, and the outcomes that they predict for a task."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model.queues import Queues, booked_s, empty_queues
from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import DEVICE, TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.fast_math import exp
from dpe_gym.support.jit import inlined

# An outlook is a table of predicted outcomes, with these rows and a column for each action. The properties of
# Decision say what they mean.
IN_TIME, REWARD, WAIT, HOLD, IDLE, DELAY, ENERGY, BACKLOG, DEMAND, N_OUTLOOK_ROWS = range(10)
DEMAND_MEMORY_S = 60.0


class Broadcast(NamedTuple):
    """The state that B networks last broadcast. It is not used where the interval is 0."""

    interval_s: Floats  # (B,)
    time_s: Floats  # (B,)
    server_free_s: Floats  # (B, M, U)
    device_free_s: Floats  # (B, N)
    server_demand: Floats  # (B, M)


class NetworkState(NamedTuple):
    """B networks. A demand is the offered load over about the last minute, where 1 is the capacity."""

    queues: Queues
    server_demand: Floats  # (B, M)
    device_demand: Floats  # (B, N)
    broadcast: Broadcast


def idle_state(network: TaskNetwork, count: int = 1) -> NetworkState:
    """`count` networks before their first task."""
    queues, server_demand = empty_queues(network, count), np.zeros((count, network.n_servers))
    broadcast = Broadcast(
        interval_s=np.full(count, network.status_interval_s),
        time_s=np.zeros(count),
        server_free_s=queues.server_free_s.copy(),
        device_free_s=queues.device_free_s.copy(),
        server_demand=server_demand.copy(),
    )
    return NetworkState(queues, server_demand, np.zeros((count, network.n_users)), broadcast)


def clear_state(state: NetworkState, row: int, status_interval_s: float) -> None:
    """Make network `row` idle again."""
    for array in (*state.queues, state.server_demand, state.device_demand, *state.broadcast):
        array[row] = 0.0
    state.broadcast.interval_s[row] = status_interval_s


@inlined
def note_arrival(
    tables: ActionTables, task: int, last_arrival_s: float, state: NetworkState, row: int
) -> None:
    """Bring the broadcast and the demand of network `row` up to a task that has just arrived.

        demand = demand * exp(-elapsed time / DEMAND_MEMORY_S) + work / (the queue's units * DEMAND_MEMORY_S)

    Whatever the action, a task offers work to its device and to the server where it needs the fewest
    unit-seconds. Work is those unit-seconds, with the time cut off at the deadline.
    """
    _broadcast_if_due(tables.arrival_s[task], last_arrival_s, state, row)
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
def _broadcast_if_due(now_s: float, last_arrival_s: float, state: NetworkState, row: int) -> None:
    """Record the state at the last multiple of the interval, if no task has arrived since then."""
    queues, broadcast, interval_s = state.queues, state.broadcast, state.broadcast.interval_s[row]
    if not interval_s:
        return
    time_s = min(np.floor(now_s / interval_s) * interval_s, now_s)
    if time_s <= broadcast.time_s[row]:
        return
    broadcast.time_s[row], kept = time_s, _demand_kept(time_s - last_arrival_s)
    _, n_servers, n_units = queues.server_free_s.shape
    for server in range(n_servers):
        broadcast.server_demand[row, server] = state.server_demand[row, server] * kept
        for unit in range(n_units):
            broadcast.server_free_s[row, server, unit] = queues.server_free_s[row, server, unit]
    for user in range(queues.device_free_s.shape[1]):
        broadcast.device_free_s[row, user] = queues.device_free_s[row, user]


@inlined
def _demand_kept(elapsed_s: float) -> float:
    return exp(max(-elapsed_s * (1 / DEMAND_MEMORY_S), -700.0))


@inlined
def write_outlook(tables: ActionTables, task: int, state: NetworkState, row: int, outlook: Floats) -> None:
    """Fill `outlook` (9, A) with what each action would give the task, as far as its device knows.

    The device knows its own queue and radio. With a status interval, it knows the servers of network `row`
    only from the last broadcast, and so may underestimate a wait.
    """
    now_s, user, n_actions = tables.arrival_s[task], np.uint64(tables.user[task]), len(tables.units)
    device_wait_s = max(state.queues.device_free_s[row, user] - now_s, 0.0)
    outlook[WAIT, DEVICE], outlook[BACKLOG, DEVICE] = device_wait_s, device_wait_s
    outlook[IDLE, DEVICE], outlook[DEMAND, DEVICE] = 0.0, state.device_demand[row, user]
    last = np.uint64(n_actions - 1)
    outlook[WAIT, last] = outlook[IDLE, last] = outlook[BACKLOG, last] = outlook[DEMAND, last] = 0.0

    n_sizes = (n_actions - 2) // tables.n_servers
    broadcast, is_stale = state.broadcast, state.broadcast.interval_s[row] > 0
    server_free_s = broadcast.server_free_s if is_stale else state.queues.server_free_s
    server_demand = broadcast.server_demand if is_stale else state.server_demand
    status_s = broadcast.time_s[row] if is_stale else now_s
    ready_s = max(state.queues.radio_free_s[row, user], now_s)
    for server in range(tables.n_servers):
        queue, demand = server_free_s[row, server], server_demand[row, server]
        backlog_s = booked_s(queue, len(queue), status_s) / len(queue)
        for size in range(n_sizes):
            action = np.uint64(1 + server * n_sizes + size)
            units = tables.units[action]
            wait_s = max(queue[np.uint64(units - 1)], ready_s) - now_s
            outlook[WAIT, action] = wait_s
            outlook[IDLE, action] = max(units * wait_s - booked_s(queue, units, now_s), 0.0)
            outlook[BACKLOG, action], outlook[DEMAND, action] = backlog_s, demand

    for column in range(n_actions):
        wait_s = outlook[WAIT, column]
        outlook[IN_TIME, column], outlook[REWARD, column] = reward_after(tables, task, column, wait_s)
        outlook[HOLD, column] = tables.hold_s[task, column]
        outlook[DELAY, column] = wait_s + tables.delay_s[task, column]
        outlook[ENERGY, column] = tables.energy_j[task, column]
