"""A good plan for a known workload, by simulated annealing on the actions of one or two tasks at a time.

Each task has a shortlist of options. A seat is a task's place in one queue that is on its shortlist; seats
are sorted by queue, and within it by arrival. A move replays a queue from the first seat that it changes
until the queue is as it was before, so its cost does not grow with the length of the workload.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined
from dpe_gym.support.streams import stream_of, uniform
from solvers.tasks.offers import DEVICE, Offers

# The columns of `Board.terms`.
_ARRIVAL_S, _HOLD_S, _PATIENCE_S, _WORTH, _COST = range(5)
# The first option and the first seat stand for rejection.
_NONE = 0
# A trial looks this many tasks ahead at most, as a queue that is never idle never forgets a change.
_HORIZON = 60
_PAIRED_SHARE = 0.7
_NEIGHBOURS = 8


class Board(NamedTuple):
    """A plan with its shortlists: K tasks, O options and S seats."""

    terms: Floats  # (O, 5)
    action: Ints  # (O,)
    units: Ints  # (O,)
    seat: Ints  # (O,)
    proposals: Ints  # (K, P) options, the more often the better they look
    choice: Ints  # (K,) the option that each task has
    task: Ints  # (S,); -1 marks the head of a queue, which holds its empty state, and the end of the last
    queue: Ints  # (S,)
    capacity: Ints  # (S,) the units of the seat's queue
    taken: Ints  # (S,) the option with which the task sits there, or _NONE
    free_s: Floats  # (S + 2, width) when each unit is free after the seat, ascending; two rows are for trials
    reward: Floats  # (S,)
    delay_weight: float


def board_of(offers: Offers, appeal: Floats, n_proposals: int = 32) -> Board:
    """The plan that rejects all. Each action (K, A + 1) is proposed in proportion to its `appeal`."""
    n_tasks, n_actions = offers.hold_s.shape
    shares = np.cumsum(appeal, axis=1) / appeal.sum(axis=1, keepdims=True)
    quantiles = (np.arange(n_proposals) + 0.5) / n_proposals
    proposed = np.column_stack([(shares < quantile).sum(axis=1) for quantile in quantiles])
    listed = np.zeros((n_tasks, n_actions + 1), dtype=np.bool_)
    np.put_along_axis(listed, proposed, True, axis=1)
    task, action = np.nonzero(listed[:, :-1])
    option_of = np.zeros(listed.shape, dtype=np.int64)
    option_of[task, action] = np.arange(len(task)) + 1

    # A seat's key is its queue and then its task, where task -1 is the head of the queue.
    queue = np.where(action == DEVICE, offers.n_servers + offers.user[task], offers.server[action])
    key = queue * (n_tasks + 1) + task + 1
    heads = np.append(queue, [-1, queue.max(initial=0) + 1]) * (n_tasks + 1)
    keys = np.unique(np.append(key, heads))
    seat_queue, seat_task = np.divmod(keys, n_tasks + 1)
    capacity = np.where(seat_queue < offers.n_servers, offers.server_units, 1)

    # Past its capacity, a queue has units that are never free.
    width = offers.server_units + offers.units.max()
    free_s = np.where(np.arange(width) < capacity[:, None], 0.0, np.inf)
    tables = offers.hold_s, offers.patience_s, offers.worth, offers.cost
    terms = np.column_stack([offers.arrival_s[task], *(table[task, action] for table in tables)])
    return Board(
        terms=np.vstack([np.zeros(5), terms]),
        action=np.append(n_actions, action),
        units=np.append(0, offers.units[action]),
        seat=np.append(_NONE, np.searchsorted(keys, key)),
        proposals=np.take_along_axis(option_of, proposed, axis=1),
        choice=np.zeros(n_tasks, dtype=np.int64),
        task=seat_task - 1,
        queue=seat_queue,
        capacity=capacity,
        taken=np.zeros(len(keys), dtype=np.int64),
        free_s=np.vstack([free_s, np.full((2, width), np.inf)]),
        reward=np.zeros(len(keys)),
        delay_weight=offers.delay_weight,
    )


def actions_of(board: Board) -> Ints:
    """The plan, in which a task that would be late is rejected."""
    earns = board.reward[board.seat[board.choice]] > 0
    return board.action[np.where(earns, board.choice, _NONE)]


@compiled_no_refcount
def sweep(board: Board, temperature: float, key: int, spans: Ints) -> None:
    """Try a move for each task, and take it if it loses less than -temperature * log(a uniform number).

    A move gives the task another option. It may also move a neighbour in that option's queue, to make room.
    `spans` (4, 2) is scratch space.
    """
    stream, n_proposals = stream_of(np.uint64(key), 0), board.proposals.shape[1]
    for task in range(len(board.choice)):
        draw = 6 * task
        option = board.proposals[task, int(uniform(stream, draw) * n_proposals)]
        old = board.choice[task]
        if option == old:
            continue
        other, other_option, other_old = task, option, old
        if uniform(stream, draw + 1) < _PAIRED_SHARE:
            seat = board.seat[option] if option != _NONE else board.seat[old]
            steps = int((2 * uniform(stream, draw + 2) - 1) * _NEIGHBOURS)
            other = _neighbour(board, seat, steps, option != _NONE)
            if other < 0:
                other = task
            else:
                other_old = board.choice[other]
                other_option = board.proposals[other, int(uniform(stream, draw + 3) * n_proposals)]
        least = temperature * math.log(uniform(stream, draw + 4))

        _assign(board, task, option)
        _assign(board, other, other_option)
        count = 0
        # The queue that gains the task comes last, where a trial that is lost can end early.
        for changed in (old, other_old, other_option, option):
            count = _note(board, spans, count, board.seat[changed])
        gain = 0.0
        for span in range(count):
            floor = least - gain if span == count - 1 else -np.inf
            gain += _replay(board, spans[span, 0], spans[span, 1], floor, False)
        if gain > least:
            for span in range(count):
                _replay(board, spans[span, 0], spans[span, 1], -np.inf, True)
        else:
            _assign(board, other, other_old)
            _assign(board, task, old)


@inlined
def _neighbour(board: Board, seat: int, steps: int, seated: bool) -> int:
    """The task so many taken, or so many empty, seats away in the same queue; -1 if there is none."""
    direction, left = (1, steps + 1) if steps >= 0 else (-1, -steps)
    for _ in range(_HORIZON):
        seat += direction
        if board.task[seat] < 0:
            break
        left -= (board.taken[seat] != _NONE) == seated
        if not left:
            return board.task[seat]
    return -1


@inlined
def _assign(board: Board, task: int, option: int) -> None:
    board.taken[board.seat[board.choice[task]]] = _NONE
    board.taken[board.seat[option]] = board.choice[task] = option


@compiled_no_refcount
def _note(board: Board, spans: Ints, count: int, seat: int) -> int:
    """Add a changed seat to `spans`, the first and last changed seat of each queue. Returns their count."""
    if seat == _NONE:
        return count
    for span in range(count):
        if board.queue[spans[span, 0]] == board.queue[seat]:
            spans[span, 0], spans[span, 1] = min(spans[span, 0], seat), max(spans[span, 1], seat)
            return count
    spans[count, 0] = spans[count, 1] = seat
    return count + 1


@compiled_no_refcount
def _replay(board: Board, first: int, last: int, floor: float, keep: bool) -> float:
    """What a queue gains from its changed seats `first` to `last`, or -inf once that is below `floor`.

    With the times f at which its units are free in ascending order, a task of k units that ends at e leaves

        start = max(arrival, f[k - 1]),   f[i] = min(max(f[i], e), f[i + k])

    Nobody overtakes, so times before `start` count as `start`. That lets two histories meet sooner.
    """
    free_s, capacity, spare = board.free_s, np.uint64(board.capacity[first]), len(board.task)
    before = first - 1
    while board.taken[before] == _NONE and board.task[before] >= 0:
        before -= 1
    # A device's row is shorter than a server's, which may have used the spare rows last.
    free_s[spare, capacity] = free_s[spare + 1, capacity] = np.inf
    gain, seat, beyond = 0.0, first - 1, 0
    while board.task[seat + 1] >= 0:
        seat += 1
        option = board.taken[seat]
        if option == _NONE:
            if seat <= last:
                gain -= board.reward[seat]
                if keep:
                    board.reward[seat] = 0.0
            continue
        terms, units = board.terms[option], np.uint64(board.units[option])
        source, known = np.uint64(before), np.uint64(seat)
        start_s = max(terms[_ARRIVAL_S], free_s[source, units - np.uint64(1)])
        wait_s, end_s = start_s - terms[_ARRIVAL_S], start_s + terms[_HOLD_S]
        reward = terms[_WORTH] / (terms[_COST] + board.delay_weight * wait_s)
        if wait_s > terms[_PATIENCE_S]:
            reward, units, start_s, end_s = 0.0, np.uint64(0), terms[_ARRIVAL_S], 0.0
        gain += reward - board.reward[seat]
        before = seat if keep else spare + (before == spare)
        target, differs = np.uint64(before), False
        for unit in range(capacity):
            time_s = max(min(max(free_s[source, unit], end_s), free_s[source, unit + units]), start_s)
            differs |= time_s != free_s[known, unit]
            free_s[target, unit] = time_s
        if keep:
            board.reward[seat] = reward
        if seat > last:
            beyond += 1
            if not differs or (beyond > _HORIZON and not keep):
                break
            if gain < floor:
                return -np.inf
    return gain
