"""Every solver behind one function."""

import importlib
import inspect
import time
from collections.abc import Callable, Sequence
from typing import Any

from dpe_gym import Instance, checks, evaluate
from solvers.solution import Outcome, Solution, Step

# Each method is the function of its name in this module. Modules load on first use: cvxpy takes a second.
_MODULES = {
    "random": "solvers.baselines",
    "rucaa": "solvers.baselines",
    "gucaa": "solvers.baselines",
    "aauco": "solvers.daur.algorithm",
    "gucro": "solvers.daur.algorithm",
    "heuristic": "solvers.baselines",
    "daur": "solvers.daur.algorithm",
    "optimal": "solvers.optimal.search",
}
METHODS = tuple(_MODULES)


def solve(instance: Instance, method: str = "optimal", **options: Any) -> Solution:
    """Run one of `METHODS` and score its allocation with `dpe_gym.evaluate`.

    Options, with their defaults:

    - `optimal`: `gap=1e-3`, `work_limit=None` (one that grows with the size), `time_limit=None` (seconds).
    - `daur`, `aauco`: `rounding="rank_one"`, `rank_constraint=True`, `penalty=175`, `weights="corrected"`,
      `matrix="blocks"`, `start="round_robin"`, `seed=0`.
    - `daur`, `aauco`, `gucro`: `max_rounds=20`, `tolerance=1e-4`, `max_scs_iterations=20000`.
    - `random`, `rucaa`: `seed=0`.
    """
    if not isinstance(instance, Instance):
        raise ValueError(f"instance is a {type(instance).__name__}; it must be a dpe_gym.Instance")
    checks.all_of(f"{method} option", options, option_names(method))
    function = _function(method)
    began = time.perf_counter()
    allocation, status, upper_bound, history = function(instance, **options)
    seconds = time.perf_counter() - began
    result = evaluate(instance, allocation)
    history = history or (Step("result", result.dpe, result.server_dpe, seconds),)
    return Solution(
        allocation, result.dpe, result.local_dpe, result.server_dpe, upper_bound, status, history, seconds
    )


def option_names(method: str) -> Sequence[str]:
    function = _function(method)
    declared = getattr(inspect.getmodule(function), "OPTION_NAMES", {})
    return declared.get(method) or list(inspect.signature(function).parameters)[1:]


def _function(method: str) -> Callable[..., Outcome]:
    checks.one_of("method", method, METHODS)
    return getattr(importlib.import_module(_MODULES[method]), method)
