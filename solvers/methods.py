"""Every solver behind one function."""

import functools
import importlib
import inspect
import time
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

from dpe_gym import Instance, evaluate, load_scenario
from dpe_gym.support import checks
from dpe_gym.support.jit import interruptible
from solvers.solution import Outcome, Solution, Step

# Each method is the function of its name in this module. Modules load on first use: cvxpy takes a second.
_MODULES = {
    "random": "solvers.baselines",
    "zero": "solvers.baselines",
    "rucaa": "solvers.baselines",
    "gucaa": "solvers.baselines",
    "aauco": "solvers.daur.algorithm",
    "gucro": "solvers.daur.algorithm",
    "heuristic": "solvers.baselines",
    "greedy": "solvers.baselines",
    "daur": "solvers.daur.algorithm",
    "daur_tuned": "solvers.daur.algorithm",
    "market": "solvers.market.rounds",
    "optimal": "solvers.optimal.search",
}
METHODS = tuple(_MODULES)
_WARM: set[tuple[Any, ...]] = set()


def solve(instance: Instance, method: str = "optimal", **options: Any) -> Solution:
    """Run one of `METHODS` and score its allocation with `dpe_gym.evaluate`.

    Options, with their defaults:

    - `optimal`: `gap=1e-3`, `work_limit=None` (one that grows with the size), `time_limit=None` (seconds).
    - `daur`, `aauco`: `rounding="rank_one"`, `rank_constraint=True`, `penalty=175`, `weights="corrected"`,
      `matrix="blocks"`, `start="round_robin"`, `seed=0`. `daur_tuned` takes all but `start`.
    - `daur`, `daur_tuned`, `aauco`, `gucro`: `max_rounds=20`, `tolerance=1e-4`, `max_scs_iterations=20000`.
    - `market`: `rounds=100`, `message_loss=0`, `seed=0`.
    - `random`, `rucaa`: `seed=0`.
    """
    _module(method)  # loaded before the clock starts
    return timed_and_scored(instance, lambda: answer(instance, method, options))


@interruptible()
def answer(instance: Instance, method: str, options: dict[str, Any]) -> Outcome:
    """What the method returns, not yet scored."""
    if not isinstance(instance, Instance):
        raise ValueError(f"instance is a {type(instance).__name__}; it must be a dpe_gym.Instance")
    checks.all_of(f"{method} option", options, option_names(method))
    return getattr(_module(method), method)(instance, **options)


@interruptible()
def timed_and_scored(instance: Instance, decide: Callable[[], Outcome]) -> Solution:
    """How every method, solver or policy, gets its time and its DPE."""
    began = time.perf_counter()
    allocation, status, upper_bound, history = decide()
    seconds = time.perf_counter() - began
    result = evaluate(instance, allocation)
    history = history or (Step("result", result.dpe, result.server_dpe, seconds),)
    return Solution(
        allocation, result.dpe, result.local_dpe, result.server_dpe, upper_bound, status, history, seconds
    )


@functools.cache
def option_names(method: str) -> Sequence[str]:
    module = _module(method)
    declared = getattr(module, "OPTION_NAMES", {})
    return declared.get(method) or list(inspect.signature(getattr(module, method)).parameters)[1:]


def check_size(method: str, n_users: int, n_servers: int) -> None:
    """Refuse a size that is past the method's limit, under its default options."""
    if check := getattr(_module(method), "check_size", None):
        check(n_users, n_servers)


def within_limits(method: str, n_users: int, n_servers: int) -> bool:
    try:
        check_size(method, n_users, n_servers)
    except ValueError:
        return False
    return True


def warm_up(instance: Instance, method: str, **options: Any) -> None:
    """Load and compile what `solve` needs for these arguments, so that `Solution.seconds` leaves that out."""
    names = option_names(method)
    checks.all_of(f"{method} option", options, names)
    if (key := (method, instance.gain.shape, repr(sorted(options.items())))) in _WARM:
        return
    if method == "optimal":
        # Hard enough to reach every compiled function.
        solve(load_scenario("mixed").sample(0), method, gap=0, work_limit=30_000)
    else:
        briefest = {"rounds": 1, "max_rounds": 1, "tolerance": 1e9, "max_scs_iterations": 50}
        solve(instance, method, **options | {name: briefest[name] for name in briefest if name in names})
    _WARM.add(key)


def _module(method: str) -> ModuleType:
    checks.one_of("method", method, METHODS)
    return importlib.import_module(_MODULES[method])
