"""The work and time that the search may still spend, in a form that compiled code can update."""

import math
import time

import numpy as np
from numba import objmode

from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled

_WORK_LEFT, _DEADLINE, _SINCE_CLOCK, _TIMED_OUT = range(4)
_WORK_BETWEEN_CLOCKS = 20_000
# Less than 2**53, so that work is subtracted exactly.
_PLENTY = 1e15


def new_budget(work: float, seconds: float) -> Floats:
    """A unit of work is one link's response to prices."""
    return np.array([work, time.perf_counter() + seconds, 0.0, 0.0])


@compiled
def unlimited() -> Floats:
    """For a task that must run to its end, and is charged afterwards with what it has `spent`."""
    budget = np.zeros(4)
    budget[_WORK_LEFT], budget[_DEADLINE] = _PLENTY, math.inf
    return budget


@compiled
def spent(budget: Floats) -> int:
    return int(_PLENTY - budget[_WORK_LEFT])


def limit_reached(budget: Floats) -> str | None:
    if budget[_WORK_LEFT] <= 0:
        return "work_limit"
    return "time_limit" if time.perf_counter() > budget[_DEADLINE] else None


@compiled
def spend(budget: Floats, work: int) -> bool:
    """Book the work, and tell whether any budget is left."""
    budget[_WORK_LEFT] -= work
    budget[_SINCE_CLOCK] += work
    if budget[_SINCE_CLOCK] > _WORK_BETWEEN_CLOCKS:
        # A visit to the interpreter, which is also where Ctrl-C takes effect.
        with objmode(now="float64"):
            now = time.perf_counter()
        budget[_SINCE_CLOCK], budget[_TIMED_OUT] = 0.0, now > budget[_DEADLINE]
    return budget[_WORK_LEFT] > 0 and not budget[_TIMED_OUT]
