"""Training examples: decisions of the bid-price rule, with what each action would really have displaced."""

from typing import NamedTuple

import numpy as np

from agents.gnn_tasks.features import Graphs, describe, empty_graphs
from agents.gnn_tasks.memory import Memory, empty_memory, remember
from dpe_gym.model.decision import REWARD
from dpe_gym.model.queues import serve
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.displacement import Future, add_displacement, empty_future, horizon_s, write_outside
from solvers.tasks.prices import COEFFICIENTS, write_charges
from solvers.tasks.simulation import Case, Trace, trace_of

# An action is an example if it would be the best were the prices wrong by this part.
_DOUBT = 0.6


class Lesson(NamedTuple):
    """B decisions. The tables are (B, A)."""

    graphs: Graphs
    charges: Floats  # the general bid prices, which the network corrects
    costs: Floats  # what the workload's later tasks lose by the action
    wanted: Floats  # 1 where that was worked out, and otherwise 0


def lesson_of(case: Case, coefficients: Floats, tasks: Ints) -> tuple[Lesson, float]:
    """For the ascending decisions `tasks` under these coefficients, with a task's mean best reward."""
    trace, tables = trace_of(case, coefficients), case.tables
    reward, charges = trace.outlooks[tasks, REWARD], trace.charges[tasks]
    contending = reward - (1 - _DOUBT) * charges >= (reward - (1 + _DOUBT) * charges).max(
        axis=1, keepdims=True
    )
    wanted = 1.0 * (contending & (reward > 0) & (charges > 0))
    lesson = Lesson(empty_graphs(len(tasks), tables), np.zeros(wanted.shape), np.zeros(wanted.shape), wanted)
    memory = empty_memory(len(case.empty) - tables.n_servers * tables.server_units, tables.n_servers)
    outside, future = np.empty(case.summaries.shape[:2]), empty_future(len(trace.actions), case.empty)
    _fill(case, coefficients, COEFFICIENTS, trace, tasks, case.empty.copy(), memory, outside, future, lesson)
    return lesson, float(trace.outlooks[:, REWARD].max(axis=1).mean())


@compiled_no_refcount
def _fill(
    case: Case,
    coefficients: Floats,
    general: Floats,
    trace: Trace,
    tasks: Ints,
    free_s: Floats,
    memory: Memory,
    outside: Floats,
    future: Future,
    lesson: Lesson,
) -> None:
    tables, index = case.tables, 0
    layout = tables.server, tables.units, tables.server_units
    for task in range(len(trace.actions)):
        write_outside(
            task,
            trace.outlooks[task],
            trace.charges[task],
            tables,
            coefficients,
            case.summaries[task],
            outside[task],
        )
    for task in range(tasks[-1] + 1):
        summary, outlook, now_s = case.summaries[task], trace.outlooks[task], tables.arrival_s[task]
        if task == tasks[index]:
            charges, wanted, time_left_s = (
                lesson.charges[index],
                lesson.wanted[index],
                case.duration_s - now_s,
            )
            write_charges(time_left_s, outlook, general, summary, *layout, charges)
            describe(
                task, time_left_s, outlook, charges, free_s, summary, tables, memory, lesson.graphs, index
            )
            for server in range(-1, tables.n_servers):
                end_s = now_s + horizon_s(task, server, outlook, wanted, tables, summary)
                if end_s > now_s:
                    count = _real_future(case, task, server, end_s, outside, future)
                    span = count, end_s, case.duration_s
                    add_displacement(
                        task,
                        server,
                        wanted,
                        free_s,
                        future,
                        *span,
                        tables,
                        coefficients,
                        summary,
                        lesson.costs[index],
                    )
            index += 1
        remember(task, summary, tables, memory)
        serve(tables, task, trace.actions[task], free_s)


@compiled_no_refcount
def _real_future(case: Case, task: int, server: int, end_s: float, outside: Floats, future: Future) -> int:
    """Put the later tasks that might come to the queue into `future`, and return their count."""
    tables, count = case.tables, 0
    for later in range(task + 1, len(outside)):
        if tables.arrival_s[later] > end_s:
            break
        if outside[later, server] < np.inf and (server >= 0 or tables.user[later] == tables.user[task]):
            future.rows[count], future.arrival_s[count] = later, tables.arrival_s[later]
            future.outside[count] = outside[later, server]
            count += 1
    return count
