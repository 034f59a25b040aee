"""A step of DPETasks-v0 for a batch, in one compiled call."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.envs.coding import Floats32
from dpe_gym.envs.task_observations import TaskScales, write_observation
from dpe_gym.model.decision import IN_TIME, add_demand, write_outlook
from dpe_gym.model.queues import serve
from dpe_gym.model.task_tables import ARRIVAL, DATA_BITS, DEADLINE, UTILITY, Hardware, TaskTables, write_task
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import lean


class TaskState(NamedTuple):
    """B workloads in play. After its last task, each has one of no bits that arrives at the very end."""

    tasks: Floats  # (B, room, FIRST_GAIN + M), as task_tables.task_rows
    counts: Ints  # (B,), how many tasks are real
    steps: Ints  # (B,)
    duration_s: Floats  # (B,)
    network: Ints  # (B,), an index into the hardware
    free_s: Floats  # (B, M * U + N)
    demand: Floats  # (B, M + N)
    masks: NDArray[np.bool_]  # (B, A)
    outlook: Floats  # (9, A), that of the env which was shown last


@lean
def step(
    rows: Ints,  # (R,), the envs to step
    actions: Ints,  # (R,), or empty to only show the present tasks
    terms: Floats,  # out: (4, R), the reward, delay and energy, and 1 for a drop
    observations: Floats32,  # out: (R, ...)
    state: TaskState,
    tables: TaskTables,  # a row for each env's present task
    hardware: Hardware,
    scales: TaskScales,
) -> bool:
    """Serve the present tasks and show the next. Returns False, with nothing changed, for a bad action."""
    n_actions, outlook = len(tables.units), state.outlook
    for action in actions:
        if not 0 <= action < n_actions:
            return False
    for index in range(len(rows)):
        row = np.uint64(rows[index])
        free_s, demand, count = state.free_s[row], state.demand[row], state.counts[row]
        if len(actions):
            action, now_s = np.uint64(actions[index]), tables.arrival_s[row]
            start_s, terms[0, index] = serve(tables, row, action, free_s)
            is_served = not math.isnan(start_s)
            terms[1, index] = start_s - now_s + tables.delay_s[row, action] if is_served else 0.0
            terms[2, index] = tables.energy_j[row, action] if is_served else 0.0
            terms[3, index] = (not is_served) & (count > 0)
            state.steps[row] += 1
        task = state.tasks[row, np.uint64(min(state.steps[row], count))]
        if len(actions):
            write_task(hardware, np.uint64(state.network[row]), task, tables, row)
            add_demand(tables, row, task[ARRIVAL] - now_s, demand)
        write_outlook(tables, row, free_s, demand, outlook)
        for column in range(n_actions - 1):
            state.masks[row, column] = outlook[IN_TIME, column] > 0
        shown = task[DATA_BITS], task[UTILITY], task[DEADLINE], state.duration_s[row] - task[ARRIVAL]
        write_observation(outlook, tables.units, shown, scales, observations[index])
    return True
