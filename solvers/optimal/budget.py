"""The work and time that the search may still spend, in a form that compiled code can update."""

import math
import time

import numpy as np

from dpe_gym.support.checks import Floats
from dpe_gym.support.interrupts import deliver_interrupt
from dpe_gym.support.jit import compiled, compiled_no_refcount
from dpe_gym.support.numba_internals import python_callback

_WORK_LEFT, _DEADLINE, _SINCE_CLOCK, _TIMED_OUT = range(4)
_WORK_BETWEEN_CLOCKS = 20_000
# Less than 2**53, so that work is subtracted exactly.
_PLENTY = 1e15


def new_budget(work: float, seconds: float) -> Floats:
    """A budget that starts now. A unit of work is one link's response to prices."""
    return np.array([work, time.perf_counter() + seconds, 0.0, 0.0])


@compiled
def unlimited() -> Floats:
    """A budget for a task that must run to its end. `spent` tells afterwards how much work it took."""
    budget = np.zeros(4)
    budget[_WORK_LEFT], budget[_DEADLINE] = _PLENTY, math.inf
    return budget


@compiled_no_refcount
def spent(budget: Floats) -> int:
    return int(_PLENTY - budget[_WORK_LEFT])


def limit_reached(budget: Floats) -> str | None:
    """The status that names the exhausted limit, if there is one."""
    if budget[_WORK_LEFT] <= 0:
        return "work_limit"
    return "time_limit" if time.perf_counter() > budget[_DEADLINE] else None


def _check_deadline(budget_bytes: memoryview) -> None:
    deliver_interrupt()
    budget = budget_bytes.cast("d")
    budget[_SINCE_CLOCK], budget[_TIMED_OUT] = 0.0, float(time.perf_counter() > budget[_DEADLINE])


_check_deadline_in_python = python_callback(_check_deadline)


@compiled_no_refcount
def spend(budget: Floats, work: int) -> bool:
    """Book the work, and tell whether any budget is left."""
    budget[_WORK_LEFT] -= work
    budget[_SINCE_CLOCK] += work
    if budget[_SINCE_CLOCK] > _WORK_BETWEEN_CLOCKS:
        # This is also where Ctrl-C takes effect in a long compiled loop.
        _check_deadline_in_python((budget,))
    return budget[_WORK_LEFT] > 0 and not budget[_TIMED_OUT]
