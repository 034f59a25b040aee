"""Running SCS on a cvxpy problem, with nothing hidden."""

import threading
from typing import Any, NamedTuple

import cvxpy as cp

_SOLVED, _INACCURATE, _INTERRUPTED = 1, 2, -5
# Compiled problems are shared between calls, and their parameters with them.
_LOCK = threading.Lock()


class Failure(Exception):
    """SCS returned no solution."""


class Run(NamedTuple):
    values: Any
    accurate: bool
    iterations: int


def run_scs(
    problem: cp.Problem,
    parameters: dict[str, Any],
    accuracy: float,
    max_iterations: int,
    *,
    reuse: bool = True,
) -> Run:
    """Set the parameters by name and solve from a cold start. `values` holds the variables by name.

    With `reuse`, the problem is compiled once for all values of its parameters.
    """
    with _LOCK:
        for name, value in parameters.items():
            problem.param_dict[name].value = value
        # In three calls, because `problem.solve` reports Ctrl-C as a solver error.
        data, chain, inverse = problem.get_problem_data(cp.SCS, ignore_dpp=not reuse, solver_opts={})
        # QDLDL is on every platform, and on problems this small it beats the default, MKL.
        settings = {
            "max_iters": max_iterations,
            "eps_abs": accuracy,
            "eps_rel": accuracy,
            "linear_solver": "qdldl",
        }
        raw = chain.solve_via_data(problem, data, warm_start=False, solver_opts=settings)
        info = raw["info"]
        if info["status_val"] == _INTERRUPTED:
            raise KeyboardInterrupt
        if info["status_val"] not in (_SOLVED, _INACCURATE) or not abs(raw["x"].sum()) < float("inf"):
            raise Failure(f"SCS reports {info['status']}")
        found = chain.invert(raw, inverse).primal_vars
        values = {name: found[variable.id] for name, variable in problem.var_dict.items()}
    return Run(values, info["status_val"] == _SOLVED, info["iter"])
