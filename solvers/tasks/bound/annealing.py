"""A good plan for a known workload, by simulated annealing on the actions of one or two tasks at a time.

The search stores the state in which each task leaves its queue and its radio. A move serves the tasks that it
changes again, and then, in the order of arrival, each task that finds its queue or its radio changed. So the
time for a move does not grow with the length of the workload.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.queues import occupy
from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import DEVICE
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined
from dpe_gym.support.streams import stream_of, uniform

# Unsigned, as compiled code then need not check for a negative index.
Indices = NDArray[np.uint32]

_N_PROPOSALS = 32
# This share of the moves also changes a second task, up to so many places away in the first one's queue.
_PAIRED_SHARE, _MAX_PLACES = 0.7, 8
# A move that is not good enough after this many tasks is given up, as a busy queue never forgets a change.
_HORIZON = 100
# The random numbers of a move.
_ACTION, _IS_PAIRED, _PLACES, _OTHER_ACTION, _THRESHOLD, _N_DRAWS = range(6)
# The columns of `Search.links`: the tasks before and after a task in its queue, and among its user's tasks.
_BEFORE, _AFTER, _USER_BEFORE, _USER_AFTER = range(4)
# The columns of `Search.outcomes`: what a task earns above its fallback, and when it leaves its radio and
# each unit of its queue free.
_GAIN, _RADIO_FREE_S, _UNITS_FREE_S = range(3)


class Search(NamedTuple):
    """A plan for K tasks, and what is needed to change it."""

    action: Indices  # (K,)
    fallback: Floats  # (K,), the reward of the last action, which a task takes unless its own earns more
    proposals: Indices  # (K, _N_PROPOSALS), the actions to try; the more promising are listed more often
    candidates: Indices  # (L,), for each queue in turn the tasks that may join it, with K between the queues
    position: Indices  # (K, A), where each proposed action stands in `candidates`
    is_queued: NDArray[np.bool_]  # (L,), whether the candidate is in that queue now
    links: Indices  # (K + 1, 4)
    # Task k has the rows 2k and 2k + 1. A move writes to the one that is not current, so it is easy to undo.
    outcomes: Floats  # (2K + 2, 2 + U)
    current_row: Indices  # (K + 1,)
    to_serve: Indices  # (K + 1,), the tasks that a move has reached, in ascending order
    no_task: np.uint32  # K
    has_radios: bool


def new_search(tables: ActionTables, fallback: Floats, weights: Floats) -> Search:
    """A search in which all tasks take the last action. `weights` (K, A) say how often to propose each."""
    n_tasks, n_actions = weights.shape
    shares = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
    quantiles = (np.arange(_N_PROPOSALS) + 0.5) / _N_PROPOSALS
    proposals = np.column_stack([(shares < quantile).sum(axis=1) for quantile in quantiles])
    is_proposed = np.zeros(weights.shape, np.bool_)
    np.put_along_axis(is_proposed, proposals, True, axis=1)
    task, action = np.nonzero(is_proposed[:, :-1])

    # Keys sort the candidates by queue and then by task, and each queue ends with the task K. The list starts
    # with three such ends, and the last action stands at the middle one, where it has no neighbours.
    queue = np.where(action == DEVICE, tables.n_servers + tables.user[task], tables.server[action])
    key = queue * (n_tasks + 1) + task
    keys = np.union1d(key, np.append(queue, [-3, -2, -1]) * (n_tasks + 1) + n_tasks)
    position = np.ones(weights.shape, np.uint32)
    position[task, action] = np.searchsorted(keys, key)

    links = np.full((n_tasks + 1, 4), n_tasks, np.uint32)
    by_user = np.argsort(tables.user, kind="stable")
    same_user = np.diff(tables.user[by_user]) == 0
    earlier, later = by_user[:-1][same_user], by_user[1:][same_user]
    links[later, _USER_BEFORE], links[earlier, _USER_AFTER] = earlier, later
    return Search(
        action=np.full(n_tasks, n_actions - 1, np.uint32),
        fallback=fallback,
        proposals=proposals.astype(np.uint32),
        candidates=(keys % (n_tasks + 1)).astype(np.uint32),
        position=position,
        is_queued=np.zeros(len(keys), np.bool_),
        links=links,
        outcomes=np.zeros((2 * n_tasks + 2, _UNITS_FREE_S + tables.server_units)),
        current_row=2 * np.arange(n_tasks + 1, dtype=np.uint32),
        to_serve=np.zeros(n_tasks + 1, np.uint32),
        no_task=np.uint32(n_tasks),
        has_radios=bool(tables.radio_s.any()),
    )


def rewards_of(search: Search) -> Floats:
    """(K,), what each task earns in the plan."""
    return search.fallback + search.outcomes[search.current_row[:-1], _GAIN]


def actions_of(search: Search) -> Ints:
    """The plan, in which a task that would be late, or would earn no more, takes the last action."""
    gains = search.outcomes[search.current_row[:-1], _GAIN]
    return np.where(gains > 0, search.action, search.position.shape[1] - 1).astype(np.int64)


@compiled_no_refcount
def sweep(tables: ActionTables, search: Search, temperature: float, key: int) -> None:
    """Try a move for each task, and keep it if it loses less than -temperature * log(a uniform number).

    A move gives the task another action. It may also give one to a task that is near it in the new queue, to
    make room, or if it leaves for the last action, to a task that could take its place in the old queue.
    """
    stream, no_task = stream_of(np.uint64(key), 0), search.no_task
    for index in range(no_task):
        task, draws = np.uint32(index), _N_DRAWS * index
        action = search.proposals[task, int(uniform(stream, draws + _ACTION) * _N_PROPOSALS)]
        old_action = search.action[task]
        if action == old_action:
            continue
        other = no_task
        if uniform(stream, draws + _IS_PAIRED) < _PAIRED_SHARE:
            joins_queue = tables.units[action] > 0
            position = search.position[task, action if joins_queue else old_action]
            places = int((2 * uniform(stream, draws + _PLACES) - 1) * _MAX_PLACES)
            other = _neighbour(search, position, places + (places >= 0), joins_queue)

        search.to_serve[0] = no_task
        _reassign(search, task, action)
        if other != no_task:
            other_old_action = search.action[other]
            proposal = int(uniform(stream, draws + _OTHER_ACTION) * _N_PROPOSALS)
            _reassign(search, other, search.proposals[other, proposal])
        if not _keep_if_better(tables, search, temperature * math.log(uniform(stream, draws + _THRESHOLD))):
            if other != no_task:
                _relink(search, other, other_old_action)
            _relink(search, task, old_action)


@inlined
def _neighbour(search: Search, position: int, places: int, is_queued: bool) -> int:
    """The task so many places away among the candidates in the queue, or among those outside it; else K."""
    direction, left = 1 if places > 0 else -1, abs(places)
    while True:
        position += direction
        left -= search.is_queued[position] == is_queued
        if not left or search.candidates[position] == search.no_task:
            return search.candidates[position]


@inlined
def _reassign(search: Search, task: int, action: int) -> None:
    """Give the task the action, and list it to be served with the tasks behind it in both queues."""
    behind_in_old_queue = search.links[task, _AFTER]
    _relink(search, task, action)
    for changed in (task, behind_in_old_queue, search.links[task, _AFTER]):
        _insert(search.to_serve, 0, changed, search.no_task)


@inlined
def _relink(search: Search, task: int, action: int) -> None:
    """Take the task out of its queue, and put it into that of the action."""
    links = search.links
    before, after = links[task, _BEFORE], links[task, _AFTER]
    links[before, _AFTER], links[after, _BEFORE] = after, before
    search.is_queued[search.position[task, search.action[task]]] = False

    position = search.position[task, action]
    search.action[task], search.is_queued[position] = action, True
    before = _neighbour(search, position, -1, True)
    after = _neighbour(search, position, 1, True) if before == search.no_task else links[before, _AFTER]
    links[task, _BEFORE], links[task, _AFTER] = before, after
    links[before, _AFTER] = links[after, _BEFORE] = task


@inlined
def _insert(tasks: Indices, place: int, task: int, no_task: int) -> None:
    """Add a task, at `place` or later, to an ascending list that ends with `no_task`, unless it is there."""
    while tasks[place] < task:
        place += 1
    if tasks[place] == task:
        return
    while task != no_task:
        tasks[place], task = task, tasks[place]
        place += 1
    tasks[place] = no_task


@inlined
def _keep_if_better(tables: ActionTables, search: Search, threshold: float) -> bool:
    """Serve the listed tasks and all that they affect. Undo that unless they gain more than `threshold`."""
    to_serve, links, no_task = search.to_serve, search.links, search.no_task
    # Tasks up to this one may still gain. Those after it only find their queues and radios busier.
    last_to_gain = n_served = 0
    while to_serve[n_served] != no_task:
        last_to_gain, n_served = to_serve[n_served], n_served + 1

    gain, n_served = 0.0, 0
    while to_serve[n_served] != no_task:
        task = to_serve[n_served]
        if gain <= threshold and (task > last_to_gain or n_served >= _HORIZON):
            break
        old = search.outcomes[search.current_row[task]]
        search.current_row[task] ^= 1
        new = search.outcomes[search.current_row[task]]
        end = _UNITS_FREE_S + (tables.server_units if search.action[task] != DEVICE else 1)
        _serve(tables, search, task, new, end)
        gain += new[_GAIN] - old[_GAIN]
        n_served += 1

        for link, first, stop in ((_AFTER, _UNITS_FREE_S, end), (_USER_AFTER, _RADIO_FREE_S, _UNITS_FREE_S)):
            follower = links[task, link]
            if follower == no_task or (link == _USER_AFTER and not search.has_radios):
                continue
            # All times before its arrival are the same to the follower.
            n_earlier, n_later, arrival_s = 0, 0, tables.arrival_s[follower]
            for column in range(np.uint64(first), np.uint64(stop)):
                n_earlier += max(new[column], arrival_s) < old[column]
                n_later += max(old[column], arrival_s) < new[column]
            if n_earlier or n_later:
                _insert(to_serve, n_served, follower, no_task)
            if n_earlier > n_later:
                last_to_gain = max(last_to_gain, follower)

    if gain > threshold:
        return True
    for place in range(n_served):
        search.current_row[to_serve[place]] ^= 1
    return False


@inlined
def _serve(tables: ActionTables, search: Search, task: int, outcome: Floats, end: int) -> None:
    """Write the task's outcome from those before it, by the rules of `queues.serve`."""
    action, arrival_s = np.uint64(search.action[task]), tables.arrival_s[task]
    queue = search.outcomes[search.current_row[search.links[task, _BEFORE]]][_UNITS_FREE_S:end]
    units, radio_s, radio_free_s = tables.units[action], 0.0, 0.0
    start_s = max(arrival_s, queue[units - 1]) if units else arrival_s
    if search.has_radios:
        radio_s = tables.radio_s[task, action]
        radio_free_s = search.outcomes[search.current_row[search.links[task, _USER_BEFORE]], _RADIO_FREE_S]
        if radio_s > 0:
            start_s = max(start_s, radio_free_s)
    _, reward = reward_after(tables, np.uint64(task), action, start_s - arrival_s)
    outcome[_GAIN] = max(reward - search.fallback[task], 0.0)
    runs = outcome[_GAIN] > 0
    outcome[_RADIO_FREE_S] = start_s + radio_s if runs and radio_s > 0 else radio_free_s
    occupy(queue, outcome[_UNITS_FREE_S:end], units * runs, start_s + tables.hold_s[task, action])
