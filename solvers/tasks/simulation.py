"""The bid-price rule on a whole workload in compiled code, for fitting and training."""

from typing import NamedTuple

import numpy as np

from dpe_gym import Workload
from dpe_gym.model.network_state import N_OUTLOOK_ROWS, NetworkState, idle_state, write_outlook
from dpe_gym.model.queues import queues_at, serve
from dpe_gym.model.rewards import ActionTables
from dpe_gym.model.task_tables import task_tables
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.prices import write_charges
from solvers.tasks.traffic import N_COLUMNS, Traffic, no_traffic, observe


class Case(NamedTuple):
    """A workload with all that does not depend on actions."""

    tables: ActionTables
    summaries: Floats  # (K, M + 1, 4), of the traffic before each task
    network: TaskNetwork


class Trace(NamedTuple):
    """What the rule saw and did at each task. With one row, only the last task is kept."""

    outlooks: Floats  # (K, 9, A), without the demand
    charges: Floats  # (K, A)
    actions: Ints  # (K,)


def case_of(workload: Workload, most_tasks: int | None = None) -> Case:
    """Only the first `most_tasks` are played, if there are more."""
    tables = task_tables(workload)
    summaries = np.empty((len(tables.user[:most_tasks]), workload.n_servers + 1, N_COLUMNS))
    _observe_all(tables, no_traffic(workload), summaries)
    return Case(tables, summaries, workload.network)


def earned(case: Case, coefficients: Floats) -> float:
    """The DPE of the bid-price rule."""
    return _played(case, coefficients, _empty_trace(case, 1))


def trace_of(case: Case, coefficients: Floats) -> Trace:
    trace = _empty_trace(case, len(case.summaries))
    _played(case, coefficients, trace)
    return trace


def _played(case: Case, coefficients: Floats, trace: Trace) -> float:
    tables, summaries, network = case
    return _play(tables, summaries, network.duration_s, coefficients, idle_state(network), trace)


def _empty_trace(case: Case, n_rows: int) -> Trace:
    n_actions = len(case.tables.units)
    outlooks = np.empty((n_rows, N_OUTLOOK_ROWS, n_actions))
    return Trace(outlooks, np.empty((n_rows, n_actions)), np.empty(n_rows, np.int64))


@compiled_no_refcount
def _observe_all(tables: ActionTables, traffic: Traffic, summaries: Floats) -> None:
    for task in range(len(summaries)):
        observe(task, tables, traffic, summaries[task])


@compiled_no_refcount
def _play(
    tables: ActionTables,
    summaries: Floats,
    duration_s: float,
    coefficients: Floats,
    state: NetworkState,
    trace: Trace,
) -> float:
    queues, total = queues_at(state.queues, 0), 0.0
    layout = tables.server, tables.units, tables.server_units
    for task in range(len(summaries)):
        row, time_left_s = min(task, len(trace.actions) - 1), duration_s - tables.arrival_s[task]
        outlook, summary = trace.outlooks[row], summaries[task]
        write_outlook(tables, task, state, 0, outlook)
        action = write_charges(time_left_s, outlook, coefficients, summary, *layout, trace.charges[row])
        trace.actions[row] = action
        total += serve(tables, task, action, queues)[1]
    return total
