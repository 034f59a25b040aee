"""A step of DPETasks-v0 for a batch, in one compiled call."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.tasks.observation import TaskScales, write_observation
from dpe_gym.model.decision import IN_TIME, add_demand, write_outlook
from dpe_gym.model.queues import serve
from dpe_gym.model.task_tables import ARRIVAL, DATA_BITS, DEADLINE, UTILITY, Hardware, TaskTables, write_task
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount_nogil, inlined


class TaskState(NamedTuple):
    """B workloads in play. After its last task, each has one of no bits that arrives at the very end."""

    tasks: Floats  # (B, room, FIRST_GAIN + M), as task_tables.task_rows
    present: Floats  # (B, FIRST_GAIN + M), a copy of the task that is shown
    counts: Ints  # (B,), how many tasks are real
    steps: Ints  # (B,)
    duration_s: Floats  # (B,)
    network: Ints  # (B,), an index into the hardware
    free_s: Floats  # (B, M * U + N)
    demand: Floats  # (B, M + N)
    masks: NDArray[np.bool_]  # (B, A)
    outlook: Floats  # (9, A), that of the env which was shown last


class Share(NamedTuple):
    """One thread's part of the rows of a step, and its own outlook to write to."""

    first: int
    end: int
    outlook: Floats


@compiled_no_refcount_nogil
def step(
    rows: Ints,  # (R,), the envs to step
    actions: Ints,  # (R,), or empty to only show the present tasks
    terms: Floats,  # out: (4, R), the reward, delay and energy, and 1 for a drop
    observations: Floats32,  # out: (R, ...)
    state: TaskState,
    tables: TaskTables,  # a row for each env's present task
    hardware: Hardware,
    scales: TaskScales,
    share: Share,
) -> bool:
    """Serve the present tasks and show the next. Returns False, with nothing changed, for a bad action."""
    n_actions, outlook = len(tables.units), share.outlook
    for action in actions:
        if not 0 <= action < n_actions:
            return False
    own = slice(share.first, share.end)
    rows, actions, observations = rows[own], actions[own], observations[own]
    if len(actions):
        _serve_present(rows, actions, state, tables, terms[:, own])
        _take_next(rows, state, tables, hardware)
    for index in range(len(rows)):
        row = np.uint64(rows[index])
        write_outlook(tables, row, state.free_s[row], state.demand[row], outlook)
        for column in range(n_actions - 1):
            state.masks[row, column] = outlook[IN_TIME, column] > 0
        task = state.present[row]
        time_left_s = state.duration_s[row] - task[ARRIVAL]
        shown = task[ARRIVAL], task[DATA_BITS], task[UTILITY], task[DEADLINE], time_left_s
        devices = state.free_s[row, tables.n_servers * tables.server_units :]
        write_observation(outlook, tables.units, devices, shown, scales, observations[index])
    return True


@inlined
def _serve_present(rows: Ints, actions: Ints, state: TaskState, tables: TaskTables, terms: Floats) -> None:
    for index in range(len(rows)):
        row, action = np.uint64(rows[index]), np.uint64(actions[index])
        start_s, terms[0, index] = serve(tables, row, action, state.free_s[row])
        is_served = not math.isnan(start_s)
        terms[1, index] = start_s - tables.arrival_s[row] + tables.delay_s[row, action] if is_served else 0.0
        terms[2, index] = tables.energy_j[row, action] if is_served else 0.0
        terms[3, index] = (not is_served) & (state.counts[row] > 0)


@inlined
def _take_next(rows: Ints, state: TaskState, tables: TaskTables, hardware: Hardware) -> None:
    # The next tasks are in no cache. In a short loop of their own, the processor waits for many at once.
    for index in range(len(rows)):
        row = np.uint64(rows[index])
        state.steps[row] += 1
        task = np.uint64(min(state.steps[row], state.counts[row]))
        for field in range(state.present.shape[1]):
            state.present[row, field] = state.tasks[row, task, field]
    for index in range(len(rows)):
        row = np.uint64(rows[index])
        elapsed_s = state.present[row, ARRIVAL] - tables.arrival_s[row]
        write_task(hardware, np.uint64(state.network[row]), state.present[row], tables, row)
        add_demand(tables, row, elapsed_s, state.demand[row])
