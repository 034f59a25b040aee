"""The bid price of a queue, and a compiled play of a workload against such prices."""

from typing import NamedTuple

import numpy as np

from dpe_gym import Workload
from dpe_gym.model.decision import BACKLOG, HOLD, IDLE, N_OUTLOOK_ROWS, REWARD, write_outlook
from dpe_gym.model.queues import empty_queues, serve
from dpe_gym.model.task_tables import TaskTables, task_tables
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import inlined, lean
from solvers.dispatch.traffic import COMMON, LEVEL, TYPICAL_S, traffic_of

# The columns of the coefficients, whose rows are for servers and for devices. All are positive.
_BASE, _SLOPE, _OWN, _POOLING, _IDLING, _ENDING = range(6)
SERVERS, DEVICES = range(2)
# Tuned on training workloads of varied scenarios.
COEFFICIENTS = np.array([[0.18, 1.5, 0.28, 0.15, 0.9, 0.67], [0.24, 0.9, 0.13, 1.3, 1.0, 1.0]])


class Case(NamedTuple):
    """A workload with all that does not depend on actions."""

    tables: TaskTables
    summaries: Floats  # (K, M + 1, 4), of the traffic
    unqueued: Floats  # (K, A), the rewards with no wait
    duration_s: float
    empty: Floats  # the queues before the first task


def case_of(workload: Workload) -> Case:
    tables = task_tables(workload)
    return Case(tables, *traffic_of(workload, tables), workload.duration_s, empty_queues(workload))


@inlined
def tariff(coefficients: Floats, summary: Floats, server: int, time_left_s: float) -> tuple[float, float]:
    """(a, b) of the price of a unit-second, a + b * backlog, on a server or, for -1, on the device.

        price = level * (base + slope * backlog) * time left**2 / (time left**2 + ending**2)

    Times are in typical holds. The level is a weighted mean of the queue's own and that of its kind. The last
    factor takes the price away as the time left for arrivals runs out.
    """
    kind, typical_s = DEVICES if server < 0 else SERVERS, summary[server, TYPICAL_S]
    pooling, left = coefficients[kind, _POOLING], (time_left_s / typical_s) ** 2
    level = (summary[server, LEVEL] + pooling * summary[server, COMMON]) / (1 + pooling)
    level *= left / (left + coefficients[kind, _ENDING] ** 2)
    return level * coefficients[kind, _BASE], level * coefficients[kind, _SLOPE] / typical_s


@lean
def write_charges(
    coefficients: Floats,
    summary: Floats,
    time_left_s: float,
    outlook: Floats,
    server: Ints,
    units: Ints,
    server_units: int,
    charges: Floats,
) -> int:
    """Fill `charges` (A,) with each action's price, and return the action with the most reward net of it.

    An action pays for the unit-seconds that it holds and for those that it leaves idle. The backlog that sets
    the price includes a part of the task's own work.
    """
    choice, best, base, slope = len(units) - 1, 0.0, 0.0, 0.0
    for action in range(len(units) - 1):
        if not action or server[action] != server[action - 1]:
            base, slope = tariff(coefficients, summary, server[action], time_left_s)
        kind, capacity = (SERVERS, server_units) if action else (DEVICES, 1)
        work = units[action] * outlook[HOLD, action] + coefficients[kind, _IDLING] * outlook[IDLE, action]
        backlog_s = outlook[BACKLOG, action] + coefficients[kind, _OWN] * work / capacity
        charges[action] = work * (base + slope * backlog_s)
        if outlook[REWARD, action] - charges[action] > best:
            choice, best = action, outlook[REWARD, action] - charges[action]
    charges[-1] = 0.0
    return choice


def earned(case: Case, coefficients: Floats, n_tasks: int | None = None) -> float:
    """The DPE of the bid-price rule on the case, or on its first tasks."""
    n_actions = len(case.tables.units)
    outlook, no_demand = np.empty((N_OUTLOOK_ROWS, n_actions)), np.zeros(len(case.empty))
    summaries = case.summaries[:n_tasks]
    scratch = case.empty.copy(), no_demand, outlook, np.empty(n_actions)
    return _play(case.tables, summaries, case.duration_s, coefficients, *scratch)


@lean
def _play(
    tables: TaskTables,
    summaries: Floats,
    duration_s: float,
    coefficients: Floats,
    free_s: Floats,
    demand: Floats,
    outlook: Floats,
    charges: Floats,
) -> float:
    total, layout = 0.0, (tables.server, tables.units, tables.server_units)
    for task in range(len(summaries)):
        write_outlook(tables, task, free_s, demand, outlook)
        time_left_s = duration_s - tables.arrival_s[task]
        action = write_charges(coefficients, summaries[task], time_left_s, outlook, *layout, charges)
        total += serve(tables, task, action, free_s)[1]
    return total
