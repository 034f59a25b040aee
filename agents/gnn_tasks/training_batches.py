"""Training examples: decisions of the bid-price rule, with what each action would really have displaced."""

from typing import NamedTuple

import numpy as np

from agents.gnn_tasks.features import Graphs, describe, empty_graphs
from agents.gnn_tasks.memory import Memory, empty_memory, remember
from dpe_gym.model.network_state import REWARD
from dpe_gym.model.queues import Queues, empty_queues, queue_of, serve
from dpe_gym.model.rewards import ActionTables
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
    trace, (tables, summaries, network) = trace_of(case, coefficients), case
    reward, charges = trace.outlooks[tasks, REWARD], trace.charges[tasks]
    contending = reward - (1 - _DOUBT) * charges >= (reward - (1 + _DOUBT) * charges).max(
        axis=1, keepdims=True
    )
    wanted = 1.0 * (contending & (reward > 0) & (charges > 0))
    lesson = Lesson(empty_graphs(len(tasks), tables), np.zeros(wanted.shape), np.zeros(wanted.shape), wanted)
    memory = empty_memory(network.n_users, tables.n_servers)
    outside, future = np.empty(summaries.shape[:2]), empty_future(len(trace.actions), network.server_units)
    scratch = empty_queues(network), memory, outside, future
    _fill(tables, summaries, network.duration_s, coefficients, COEFFICIENTS, trace, tasks, *scratch, lesson)
    return lesson, float(trace.outlooks[:, REWARD].max(axis=1).mean())


@compiled_no_refcount
def _fill(
    tables: ActionTables,
    summaries: Floats,
    duration_s: float,
    coefficients: Floats,
    general: Floats,
    trace: Trace,
    tasks: Ints,
    queues: Queues,
    memory: Memory,
    outside: Floats,
    future: Future,
    lesson: Lesson,
) -> None:
    index = 0
    layout = tables.server, tables.units, tables.server_units
    for task in range(len(trace.actions)):
        write_outside(
            task,
            trace.outlooks[task],
            trace.charges[task],
            tables,
            coefficients,
            summaries[task],
            outside[task],
        )
    for task in range(tasks[-1] + 1):
        summary, outlook, now_s = summaries[task], trace.outlooks[task], tables.arrival_s[task]
        if task == tasks[index]:
            charges, wanted, time_left_s = (
                lesson.charges[index],
                lesson.wanted[index],
                duration_s - now_s,
            )
            write_charges(time_left_s, outlook, general, summary, *layout, charges)
            describe(
                task, time_left_s, outlook, charges, queues, summary, tables, memory, lesson.graphs, index
            )
            for server in range(-1, tables.n_servers):
                end_s = now_s + horizon_s(task, server, outlook, wanted, tables, summary)
                if end_s > now_s:
                    count = _real_future(tables, task, server, end_s, outside, future)
                    span = count, end_s, duration_s
                    add_displacement(
                        task,
                        server,
                        wanted,
                        queue_of(queues, server, tables.user[task]),
                        future,
                        *span,
                        tables,
                        coefficients,
                        summary,
                        lesson.costs[index],
                    )
            index += 1
        remember(task, summary, tables, memory)
        serve(tables, task, trace.actions[task], queues)


@compiled_no_refcount
def _real_future(
    tables: ActionTables, task: int, server: int, end_s: float, outside: Floats, future: Future
) -> int:
    """Put the later tasks that might come to the queue into `future`, and return their count."""
    count = 0
    for later in range(task + 1, len(outside)):
        if tables.arrival_s[later] > end_s:
            break
        if outside[later, server] < np.inf and (server >= 0 or tables.user[later] == tables.user[task]):
            future.rows[count], future.arrival_s[count] = later, tables.arrival_s[later]
            future.outside[count] = outside[later, server]
            count += 1
    return count
