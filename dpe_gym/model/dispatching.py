"""Playing a workload: a policy gets one task at a time, and so cannot see the future."""

import dataclasses
import operator
import reprlib
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpe_gym.model.decision import Decision, decision_of
from dpe_gym.model.network_state import N_OUTLOOK_ROWS, NetworkState, idle_state, note_arrival, write_outlook
from dpe_gym.model.queues import Queues, empty_queues, queues_at, serve
from dpe_gym.model.task_tables import ActionTables, task_tables
from dpe_gym.model.workload import Workload, task_indices
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import bind, compiled_no_refcount


@runtime_checkable
class Dispatcher(Protocol):
    """Anything with `dispatch`. It may also have `reset()`, which is then called before each workload."""

    def dispatch(self, decision: Decision) -> int: ...


@dataclasses.dataclass(frozen=True, eq=False)
class WorkloadEvaluation:
    """What actions earn on a workload: `dpe`, the sum of the rewards, and for each task arrays (K,).

    The delay includes the wait. A task holds its units from `start_s` for `hold_s`. For a task that is
    dropped, whether rejected, late or without a link, every number is 0.
    """

    dpe: float
    actions: Ints
    reward: Floats
    delay_s: Floats
    energy_j: Floats
    dropped: NDArray[np.bool_]
    start_s: Floats
    hold_s: Floats


def evaluate_workload(workload: Workload, actions: ArrayLike) -> WorkloadEvaluation:
    """Score a plan, which is an action of DPETasks-v0 for each task."""
    tables = task_tables(workload)
    return _evaluate(workload, tables, task_indices("actions", actions, workload.n_actions, workload.n_tasks))


def dispatch_all(policy: Dispatcher, workload: Workload) -> WorkloadEvaluation:
    """Ask the policy about each task in turn, and score its actions."""
    tables, state = task_tables(workload), idle_state(workload)
    outlook = np.empty((N_OUTLOOK_ROWS, workload.n_actions))
    advance = bind(_advance, (0, 0), (tables, state, outlook))
    actions, action, n_actions = [], 0, workload.n_actions
    for task in range(workload.n_tasks):
        advance(task, action)
        decision = decision_of(workload, task, state, 0, outlook)
        action = checked_action(policy.dispatch(decision), n_actions)
        actions.append(action)
    return _evaluate(workload, tables, np.array(actions, np.int64))


def checked_action(action: Any, n_actions: int) -> int:
    try:
        index = operator.index(action)
    except TypeError:
        index = -1
    if not 0 <= index < n_actions or isinstance(action, bool):
        raise ValueError(
            f"the action is {reprlib.repr(action)}; it must be one whole number from 0 to {n_actions - 1}"
        )
    return index


def _evaluate(workload: Workload, tables: ActionTables, actions: Ints) -> WorkloadEvaluation:
    actions, start_s, reward = actions.copy(), np.empty(len(actions)), np.empty(len(actions))
    _serve_all(tables, actions, empty_queues(workload), start_s, reward)
    dropped, chosen = np.isnan(start_s), (np.arange(len(actions)), actions)
    return WorkloadEvaluation(
        dpe=float(reward.sum()),
        actions=actions,
        reward=reward,
        delay_s=np.where(dropped, 0.0, start_s - workload.arrival_s + tables.delay_s[chosen]),
        energy_j=np.where(dropped, 0.0, tables.energy_j[chosen]),
        dropped=dropped,
        start_s=np.where(dropped, 0.0, start_s),
        hold_s=np.where(dropped, 0.0, tables.hold_s[chosen]),
    )


@compiled_no_refcount
def _serve_all(tables: ActionTables, actions: Ints, queues: Queues, start_s: Floats, reward: Floats) -> None:
    for task in range(len(actions)):
        start_s[task], reward[task] = serve(tables, np.uint64(task), np.uint64(actions[task]), queues)


@compiled_no_refcount
def _advance(task: int, last_action: int, tables: ActionTables, state: NetworkState, outlook: Floats) -> None:
    """Serve the task before `task`, if there is one, and then write the outlook of `task`."""
    row, last_arrival_s = np.uint64(0), 0.0
    if task:
        serve(tables, np.uint64(task - 1), np.uint64(last_action), queues_at(state.queues, row))
        last_arrival_s = tables.arrival_s[task - 1]
    note_arrival(tables, np.uint64(task), last_arrival_s, state, row)
    write_outlook(tables, np.uint64(task), state, row, outlook)
