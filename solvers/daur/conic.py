"""Running SCS on a cvxpy problem, with a starting point, and with every failure and Ctrl-C reported."""

import ctypes
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scs
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

from dpe_gym.support.checks import Floats

_SOLVED, _INACCURATE, _INTERRUPTED = 1, 2, -5
# Compiled problems are shared between calls, and their parameters with them.
_LOCK = threading.Lock()
_INTERRUPT_STATE = "scs_interrupt_state_v1"
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_int), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class Failure(Exception):
    """SCS returned no solution."""


class Program(NamedTuple):
    """SCS's form: minimise c x, with b - A x in a cone. Its rows: equalities, inequalities, other cones."""

    A: Any
    b: Floats
    c: Floats
    n_equalities: int
    n_inequalities: int


class Point(NamedTuple):
    primal: Floats
    dual: Floats


class Run(NamedTuple):
    values: Any  # the variables, by name
    accurate: bool
    iterations: int
    point: Point | None = None


def run_scs(
    problem: cp.Problem,
    parameters: dict[str, Any],
    accuracy: float,
    max_iterations: int,
    *,
    reuse: bool = True,
    start: Callable[[Program], Point] | None = None,
) -> Run:
    """Set the parameters by name, and solve from `start` or else from nothing, never from an earlier call.

    With `reuse`, the problem is compiled once for all values of its parameters.
    """
    # Not through `problem.solve`, which takes no starting point and reports Ctrl-C as a solver error.
    with _LOCK:
        for name, value in parameters.items():
            problem.param_dict[name].value = value
        data, _, _ = problem.get_problem_data(cp.SCS, ignore_dpp=not reuse, solver_opts={})
        cone = dims_to_solver_dict(data["dims"])
        solver = scs.SCS(
            {name: data.get(name) for name in "PAbc"},
            cone,
            max_iters=max_iterations,
            eps_abs=accuracy,
            eps_rel=accuracy,
            verbose=False,
            # QDLDL is on every platform, and on problems this small it beats the default, MKL.
            linear_solver="qdldl",
        )
        _pass_on_ctrl_c()
        if start is None:
            raw = solver.solve(warm_start=False)
        else:
            primal, dual = start(Program(data["A"], data["b"], data["c"], cone["z"], cone["l"]))
            raw = solver.solve(x=primal, y=dual, s=data["b"] - data["A"] @ primal)
        _pass_on_ctrl_c()
        info = raw["info"]
        if info["status_val"] == _INTERRUPTED:
            raise KeyboardInterrupt
        if info["status_val"] not in (_SOLVED, _INACCURATE) or not np.isfinite(raw["x"]).all():
            raise Failure(f"SCS reports {info['status']}")
        found = data["param_prob"].split_solution(raw["x"])
        values = {name: found[variable.id] for name, variable in problem.var_dict.items()}
    return Run(values, info["status_val"] == _SOLVED, info["iter"], Point(raw["x"], raw["y"]))


def _pass_on_ctrl_c() -> None:
    """Raise the KeyboardInterrupt for a Ctrl-C that SCS has caught and not acted on.

    SCS looks for one only between its iterations. One that came before or after them is still in its flag:
    the first integer of the state that SCS's extension modules share.
    """
    state = getattr(sys.modules.get("_scs_interrupt_registry"), _INTERRUPT_STATE, None)
    if state is not None and _capsule_pointer(state, _INTERRUPT_STATE.encode())[0]:
        raise KeyboardInterrupt
