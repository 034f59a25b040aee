"""The work and time that the search may still spend, in a form that compiled code can update."""

import time

import numpy as np
from numba import objmode

from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled

_WORK_LEFT, _DEADLINE, _SINCE_CLOCK, _TIMED_OUT = range(4)
_WORK_BETWEEN_CLOCKS = 20_000


def new_budget(work: float, seconds: float) -> Floats:
    """A unit of work is one link's response to prices."""
    return np.array([work, time.perf_counter() + seconds, 0.0, 0.0])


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
