"""A step of DPETasks-v0 for a batch of envs, in one compiled call."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.tasks.observation import TaskScales, TaskView, write_observation
from dpe_gym.model.network_state import IN_TIME, NetworkState, note_arrival, write_outlook
from dpe_gym.model.queues import queues_at, serve
from dpe_gym.model.rewards import ActionTables
from dpe_gym.model.task_tables import ARRIVAL, DATA_BITS, DEADLINE, UTILITY, PackedNetworks, write_task
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount_nogil, inlined

# The rows of a step's outcomes.
REWARD, DELAY_S, ENERGY_J, DROPPED, N_OUTCOMES = range(5)


class Workloads(NamedTuple):
    """B workloads in play. After its last task, each has one of no bits that arrives at the very end."""

    tasks: Floats  # (B, room, FIRST_GAIN + M), as task_tables.task_rows
    present: Floats  # (B, FIRST_GAIN + M), a copy of the task that is shown
    counts: Ints  # (B,), how many tasks are real
    steps: Ints  # (B,)
    duration_s: Floats  # (B,)
    network: Ints  # (B,), an index into the packed networks
    masks: NDArray[np.bool_]  # (B, A)


class ThreadPart(NamedTuple):
    """One thread's range of the envs of a step, and its own outlook (9, A) to write to."""

    first: int
    end: int
    outlook: Floats


@compiled_no_refcount_nogil
def step(
    rows: Ints,  # (R,), the envs to step
    actions: Ints,  # (R,), or empty to only show the present tasks
    outcomes: Floats,  # out: (N_OUTCOMES, R)
    observations: Floats32,  # out: (R, ...)
    workloads: Workloads,
    state: NetworkState,
    tables: ActionTables,  # a row for each env's present task
    networks: PackedNetworks,
    scales: TaskScales,
    part: ThreadPart,
) -> bool:
    """Serve the present tasks and show the next. Returns False, with nothing changed, for a bad action."""
    n_actions, outlook = len(tables.units), part.outlook
    for index in range(len(actions)):
        if not 0 <= actions[index] < n_actions:
            return False
    first, end = part.first, min(part.end, len(rows))
    if len(actions):
        for index in range(first, end):
            _serve_present(
                np.uint64(rows[index]), np.uint64(actions[index]), workloads, state, tables, outcomes, index
            )
        # The next tasks are in no cache. In a short loop of their own, the processor waits for many at once.
        for index in range(first, end):
            _fetch_next(np.uint64(rows[index]), workloads)
        for index in range(first, end):
            row = np.uint64(rows[index])
            last_arrival_s = tables.arrival_s[row]
            write_task(networks, np.uint64(workloads.network[row]), workloads.present[row], tables, row)
            note_arrival(tables, row, last_arrival_s, state, row)
    for index in range(first, end):
        row = np.uint64(rows[index])
        write_outlook(tables, row, state, row, outlook)
        for column in range(n_actions - 1):
            workloads.masks[row, column] = outlook[IN_TIME, column] > 0
        task, user, broadcast = workloads.present[row], tables.user[row], state.broadcast
        is_stale = broadcast.interval_s[row] > 0
        view = TaskView(
            arrival_s=task[ARRIVAL],
            user=user,
            data_bits=task[DATA_BITS],
            utility=task[UTILITY],
            deadline_s=task[DEADLINE],
            time_left_s=workloads.duration_s[row] - task[ARRIVAL],
            device_free_s=state.queues.device_free_s[row, user],
            status_age_s=task[ARRIVAL] - broadcast.time_s[row] if is_stale else 0.0,
        )
        devices = broadcast.device_free_s[row] if is_stale else state.queues.device_free_s[row]
        write_observation(outlook, tables.units, devices, view, scales, observations[index])
    return True


@inlined
def _serve_present(
    row: int,
    action: int,
    workloads: Workloads,
    state: NetworkState,
    tables: ActionTables,
    outcomes: Floats,
    index: int,
) -> None:
    start_s, outcomes[REWARD, index] = serve(tables, row, action, queues_at(state.queues, row))
    is_served = not math.isnan(start_s)
    delay_s = start_s - tables.arrival_s[row] + tables.delay_s[row, action]
    outcomes[DELAY_S, index] = delay_s if is_served else 0.0
    outcomes[ENERGY_J, index] = tables.energy_j[row, action] if is_served else 0.0
    outcomes[DROPPED, index] = (not is_served) & (workloads.counts[row] > 0)


@inlined
def _fetch_next(row: int, workloads: Workloads) -> None:
    workloads.steps[row] += 1
    task = np.uint64(min(workloads.steps[row], workloads.counts[row]))
    for field in range(workloads.present.shape[1]):
        workloads.present[row, field] = workloads.tasks[row, task, field]
