"""Which tasks each device should run, given what they could earn elsewhere: a dynamic programme."""

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import DEVICE
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined

# A state is a time at which the device is free, the most that can be gained by then, and its origin: twice
# the index of the state before the task, plus 1 if the device runs the task.
_FREE_S, _GAINED, _ORIGIN = range(3)
_MAX_STATES = 128


def schedule_devices(
    tables: ActionTables, by_user: Ints, elsewhere: Floats
) -> tuple[float, NDArray[np.bool_]]:
    """At least the most that the devices can add to `elsewhere` (K,), and which tasks they run for that.

        gain = the largest sum of (reward on the device - elsewhere) over a set of tasks that all run in time

    `by_user` lists the tasks user by user. A state is kept unless another is free no later and has gained no
    less. The result is exact while the states fit, and otherwise too high.
    """
    states, extended = np.zeros((2, 2 * _MAX_STATES, 3))
    origins, on_device = np.empty((len(by_user), _MAX_STATES), np.uint8), np.empty(len(by_user), np.bool_)
    return _schedule(tables, by_user, elsewhere, states, extended, origins, on_device), on_device


@compiled_no_refcount
def _schedule(
    tables: ActionTables,
    by_user: Ints,
    elsewhere: Floats,
    states: Floats,
    extended: Floats,
    origins: NDArray[np.uint8],
    on_device: NDArray[np.bool_],
) -> float:
    n_states = 1
    for place in range(len(by_user)):
        task = np.uint64(by_user[place])
        if place and tables.user[task] != tables.user[by_user[place - 1]]:
            # The next device starts idle, so only the best state survives.
            for state in range(n_states):
                states[state, _FREE_S] = 0.0
        n_extended = _extend(tables, task, elsewhere[task], states[:n_states], extended)
        # Too many states are joined in pairs, each with the earlier time and the larger gain.
        group = 2 if n_extended > _MAX_STATES else 1
        n_states = 0
        for first in range(0, n_extended, group):
            last = min(first + group, n_extended) - 1
            states[n_states, _FREE_S] = extended[first, _FREE_S]
            states[n_states, _GAINED] = extended[last, _GAINED]
            origins[place, n_states] = int(extended[last, _ORIGIN])
            n_states += 1
    state = n_states - 1
    for place in range(len(by_user) - 1, -1, -1):
        on_device[by_user[place]] = origins[place, state] % 2
        state = origins[place, state] // 2
    return states[n_states - 1, _GAINED]


@inlined
def _extend(tables: ActionTables, task: int, elsewhere: float, states: Floats, extended: Floats) -> int:
    """Merge the states that skip the task with those that run it, and return their number.

    Times and gains both rise along a list of states.
    """
    arrival_s, hold_s = tables.arrival_s[task], tables.hold_s[task, DEVICE]
    skips = runs = count = 0
    while skips < len(states) or runs < len(states):
        start_s, gain = np.inf, 0.0
        if runs < len(states):
            start_s = max(states[runs, _FREE_S], arrival_s)
            _, reward = reward_after(tables, task, np.uint64(DEVICE), start_s - arrival_s)
            gain = reward - elsewhere
            if not gain > 0:
                runs = len(states)  # the later states would wait longer still
                continue
        if skips < len(states) and states[skips, _FREE_S] <= start_s + hold_s:
            free_s, gained, origin = max(states[skips, _FREE_S], arrival_s), states[skips, _GAINED], 2 * skips
            skips += 1
        else:
            free_s, gained, origin = start_s + hold_s, states[runs, _GAINED] + gain, 2 * runs + 1
            runs += 1
        if count and gained <= extended[count - 1, _GAINED]:
            continue
        if count and free_s <= extended[count - 1, _FREE_S]:
            count -= 1
        extended[count, _FREE_S], extended[count, _GAINED], extended[count, _ORIGIN] = free_s, gained, origin
        count += 1
    return count
