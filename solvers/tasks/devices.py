"""The best use of each device, given what its tasks could earn elsewhere: an exact dynamic programme."""

import numpy as np
from numpy.typing import NDArray

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount
from solvers.tasks.offers import DEVICE, Offers

# A label is a time at which the device is free, with the most that can be gained by then.
_FREE_S, _GAINED = range(2)
_MAX_LABELS = 128


@compiled
def device_gains(offers: Offers, by_user: Ints, elsewhere: Floats, at_home: NDArray[np.bool_]) -> float:
    """At least the most that the devices can add to `elsewhere` (K,). `at_home` marks the tasks that do so.

        gain = the largest sum of (reward on the device - elsewhere) over a set of tasks that all run in time

    The tasks come user by user, in the order `by_user`. A label is kept unless another is free no later and
    has gained no less. The result is exact while the labels fit, and otherwise errs upwards.
    """
    count = len(by_user)
    labels, merged = np.zeros((_MAX_LABELS, 2)), np.zeros((2 * _MAX_LABELS, 2))
    # Twice a label's parent, plus 1 if it runs the task.
    origin, merged_origin = np.empty((count, _MAX_LABELS), np.uint8), np.empty(2 * _MAX_LABELS, np.uint8)
    n_labels = 1
    for place in range(count):
        task = by_user[place]
        if place and offers.user[task] != offers.user[by_user[place - 1]]:
            # The next device starts idle, so only the best label lives on.
            for label in range(n_labels):
                labels[label, _FREE_S] = 0.0
        n_merged = _extend(offers, task, elsewhere[task], labels, n_labels, merged, merged_origin)
        # Too many labels are joined in pairs, each with the earlier time and the larger gain.
        group = 2 if n_merged > _MAX_LABELS else 1
        n_labels = 0
        for first in range(0, n_merged, group):
            last = min(first + group, n_merged) - 1
            labels[n_labels, _FREE_S] = merged[first, _FREE_S]
            labels[n_labels, _GAINED] = merged[last, _GAINED]
            origin[place, n_labels] = merged_origin[last]
            n_labels += 1
    label = n_labels - 1
    for place in range(count - 1, -1, -1):
        at_home[by_user[place]] = origin[place, label] & 1
        label = origin[place, label] // 2
    return labels[n_labels - 1, _GAINED]


@compiled_no_refcount
def _extend(
    offers: Offers,
    task: int,
    elsewhere: float,
    labels: Floats,
    n_labels: int,
    merged: Floats,
    origin: NDArray[np.uint8],
) -> int:
    """Merge the labels that skip the task with those that run it. Times and gains both rise along a list."""
    arrival_s, hold_s = offers.arrival_s[task], offers.hold_s[task, DEVICE]
    worth, cost = offers.worth[task, DEVICE], offers.cost[task, DEVICE]
    skips = runs = count = 0
    while skips < n_labels or runs < n_labels:
        start_s, gain = np.inf, 0.0
        if runs < n_labels:
            start_s = max(labels[runs, _FREE_S], arrival_s)
            wait_s = start_s - arrival_s
            gain = worth / (cost + offers.delay_weight * wait_s) - elsewhere
            if wait_s > offers.patience_s[task, DEVICE] or not gain > 0:
                runs = n_labels  # the later labels would wait longer still
                continue
        if skips < n_labels and labels[skips, _FREE_S] <= start_s + hold_s:
            free_s, gained, source = max(labels[skips, _FREE_S], arrival_s), labels[skips, _GAINED], 2 * skips
            skips += 1
        else:
            free_s, gained, source = start_s + hold_s, labels[runs, _GAINED] + gain, 2 * runs + 1
            runs += 1
        if count and gained <= merged[count - 1, _GAINED]:
            continue
        if count and free_s <= merged[count - 1, _FREE_S]:
            count -= 1
        merged[count, _FREE_S], merged[count, _GAINED], origin[count] = free_s, gained, source
        count += 1
    return count
