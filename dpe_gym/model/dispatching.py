"""Playing a workload: a policy gets one task at a time, and so cannot see the future."""

import copy
import dataclasses
import operator
import reprlib
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpe_gym.model.decision import Decision, decision_of
from dpe_gym.model.network_state import N_OUTLOOK_ROWS, NetworkState, idle_state, note_arrival, write_outlook
from dpe_gym.model.queues import Queues, empty_queues, queues_at, serve
from dpe_gym.model.rewards import ActionTables
from dpe_gym.model.task_tables import task_tables
from dpe_gym.model.workload import DEVICE, Workload, task_indices
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import bind, compiled_no_refcount

_ROW = 0  # a NetworkState has a row for each env of a batch, and here there is only one


@runtime_checkable
class Dispatcher(Protocol):
    """Anything with `dispatch`. It may also have `reset()`, which is then called before each workload.

    With a `status_interval_s`, devices learn the state of the network only from periodic broadcasts. Each
    then plays `for_device(user)` if the policy has that, or else a deep copy.
    """

    def dispatch(self, decision: Decision) -> int: ...


@dataclasses.dataclass(frozen=True, eq=False)
class WorkloadEvaluation:
    """What actions earn on a workload: `dpe`, the sum of the rewards, and arrays (K,) over its K tasks.

    The delay includes the wait. A task holds its units from `start_s` for `hold_s`. For a task that is
    dropped, whether rejected, late or without a link, every number but its cost is 0.

    Under the objective "cost", a reward is what the task saves against being dropped, and `cost` is its
    utility times its weighted delay and energy, or the penalty if it is dropped. Under "dpe", `cost` is None.
    """

    dpe: float
    actions: Ints
    reward: Floats
    delay_s: Floats
    energy_j: Floats
    dropped: NDArray[np.bool_]
    start_s: Floats
    hold_s: Floats
    cost: Floats | None = None

    @property
    def on_device(self) -> NDArray[np.bool_]:
        """Which tasks ran on their device."""
        return ~self.dropped & (self.actions == DEVICE)

    @property
    def on_server(self) -> NDArray[np.bool_]:
        """Which tasks ran on a server."""
        return (self.hold_s > 0) & (self.actions != DEVICE)

    @property
    def in_cloud(self) -> NDArray[np.bool_]:
        """Which tasks ran in the cloud, where they hold nothing."""
        return ~self.dropped & (self.hold_s == 0)


def evaluate_workload(workload: Workload, actions: ArrayLike) -> WorkloadEvaluation:
    """Score a plan, which is an action of DPETasks-v0 for each task."""
    tables = task_tables(workload)
    return _evaluate(workload, tables, task_indices("actions", actions, workload.n_actions, workload.n_tasks))


def dispatch_all(policy: Dispatcher, workload: Workload) -> WorkloadEvaluation:
    """Ask the policy about each task in turn, and score its actions."""
    tables, state = task_tables(workload), idle_state(workload)
    # The predicted outcome of each action, written anew for each task.
    outlook = np.empty((N_OUTLOOK_ROWS, workload.n_actions))
    advance = bind(_advance, (0, 0), (tables, state, outlook))  # (0, 0) gives the types of task and action
    actions, action, n_actions = [], 0, workload.n_actions
    if workload.status_interval_s:
        policy = _OnEachDevice(policy)
    for task in range(workload.n_tasks):
        advance(task, action)
        decision = decision_of(workload, task, state, _ROW, outlook, tables.radio_s[task])
        action = checked_action(policy.dispatch(decision), n_actions)
        actions.append(action)
    return _evaluate(workload, tables, np.array(actions, np.int64))


class _OnEachDevice:
    """Gives each device its own memory, as a policy that saw every task could work out the true state."""

    def __init__(self, policy: Dispatcher) -> None:
        self._policy = policy
        self._by_user: dict[int, Dispatcher] = {}

    def dispatch(self, decision: Decision) -> int:
        if decision.user not in self._by_user:
            self._by_user[decision.user] = policy_for_device(self._policy, decision.user)
        return self._by_user[decision.user].dispatch(decision)


def policy_for_device(policy: Any, user: int) -> Dispatcher:
    """The policy that one device plays, made from one that has just been reset."""
    if callable(getattr(policy, "for_device", None)):
        return policy.for_device(user)
    try:
        return copy.deepcopy(policy)
    except Exception as error:
        raise ValueError(
            f"with a status_interval_s each device plays its own copy of the policy, but copying it raised "
            f"{checks.cause_of(error)}; give it a method for_device(user) that returns a device's policy"
        ) from error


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
    delay_s = np.where(dropped, 0.0, start_s - workload.arrival_s + tables.delay_s[chosen])
    energy_j, cost = np.where(dropped, 0.0, tables.energy_j[chosen]), None
    if workload.objective == "cost":
        charged_s = np.where(dropped, workload.drop_penalty * workload.deadline_s, delay_s)
        cost = workload.utility * (workload.delay_weight * charged_s + workload.energy_weight * energy_j)
    return WorkloadEvaluation(
        dpe=float(reward.sum()),
        actions=actions,
        reward=reward,
        delay_s=delay_s,
        energy_j=energy_j,
        dropped=dropped,
        start_s=np.where(dropped, 0.0, start_s),
        hold_s=np.where(dropped, 0.0, tables.hold_s[chosen]),
        cost=cost,
    )


@compiled_no_refcount
def _serve_all(tables: ActionTables, actions: Ints, queues: Queues, start_s: Floats, reward: Floats) -> None:
    for task in range(len(actions)):
        start_s[task], reward[task] = serve(tables, np.uint64(task), np.uint64(actions[task]), queues)


@compiled_no_refcount
def _advance(task: int, last_action: int, tables: ActionTables, state: NetworkState, outlook: Floats) -> None:
    """Serve the task before `task`, if there is one, and then write the outlook of `task`."""
    row, last_arrival_s = np.uint64(_ROW), 0.0
    if task:
        serve(tables, np.uint64(task - 1), np.uint64(last_action), queues_at(state.queues, row))
        last_arrival_s = tables.arrival_s[task - 1]
    note_arrival(tables, np.uint64(task), last_arrival_s, state, row)
    write_outlook(tables, np.uint64(task), state, row, outlook)
