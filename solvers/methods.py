"""Every solver behind one function."""

import functools
import importlib
import inspect
import time
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from dpe_gym import Instance, Scenario, evaluate, load_scenario
from dpe_gym.model.instance import check_instance
from dpe_gym.scenarios.problems import MOBILITY, STATIC, ProblemKind
from dpe_gym.support import checks
from solvers.solution import Outcome, Solution, Status, solution_of
from solvers.table import TABLE, first_problem
from solvers.tasks.rules.rule import Rule

METHODS = tuple(name for name, row in TABLE.items() if STATIC in row)
"""The names that `solve` takes."""
_WARMED_UP: set[tuple[Any, ...]] = set()
# Options that run all of a method's code and end it soon, where it has them.
_WARM_UP_OPTIONS = {
    "rounds": 1,
    "max_rounds": 1,
    "tolerance": 1e9,
    "max_scs_iterations": 50,
    "gap": 0,
    "work_limit": 30_000,
}
_preset = functools.cache(load_scenario)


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
    if STATIC not in TABLE[method]:
        played = "episodes" if MOBILITY in TABLE[method] else "tasks"
        raise ValueError(
            f"method {method!r} is a rule for {played}; use solvers.policy({method!r}, scenario)"
        )
    scenario = _preset(STATIC.preset)
    began = time.perf_counter()
    outcome = answer(instance, scenario, method, options)
    seconds = time.perf_counter() - began
    return solution_of(outcome, evaluate(instance, outcome.allocation), seconds)


def answer(instance: Instance, scenario: Scenario, method: str, options: dict[str, Any]) -> Outcome:
    """Check the arguments and run the method, without scoring its allocation."""
    check_instance(instance)
    checks.all_of(f"{method} option", options, option_names(method))
    outcome = getattr(_module(method), method)(instance, scenario, **options)
    return outcome._replace(status=Status(outcome.status))


@functools.cache
def option_names(method: str, problem: ProblemKind | None = None) -> Sequence[str]:
    module = _module(method, problem)
    parameters = inspect.signature(getattr(module, method)).parameters.values()
    keywords = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    return getattr(module, "OPTION_NAMES", {}).get(method) or keywords


def fit(method: str, scenario: Scenario) -> dict[str, Any]:
    """What a method that `learns` learns from the scenario."""
    return _module(method).fit(scenario)


def fitted_rule(method: str, scenario: Scenario, fitted: dict[str, Any]) -> Any:
    return getattr(_module(method), method)(scenario, fitted)


def rule_for_tasks(method: str, scenario: Scenario, options: dict[str, Any]) -> Rule:
    return getattr(_module(method, scenario.problem), method)(scenario, **options)


def check_size(method: str, n_users: int, n_servers: int, problem: ProblemKind | None = None) -> None:
    """Refuse a size that is past the method's limit, under its default options."""
    if check := getattr(_module(method, problem), "check_size", None):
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
    if (key := (method, instance.gain.shape, repr(sorted(options.items())))) in _WARMED_UP:
        return
    problem = first_problem(method)
    if TABLE[method][problem].learns:
        method = "lookahead"  # which has the same compiled code, and needs no fit
    warm_up_preset = TABLE[method][problem].warm_up_preset
    scenario = _preset(warm_up_preset or problem.preset)
    if warm_up_preset:
        instance, options = scenario.sample(0), {}
    shortest_run = {name: value for name, value in _WARM_UP_OPTIONS.items() if name in names}
    answer(instance, scenario, method, options | shortest_run)
    _WARMED_UP.add(key)


def _module(method: str, problem: ProblemKind | None = None) -> ModuleType:
    checks.one_of("method", method, TABLE)
    return importlib.import_module(TABLE[method][problem or first_problem(method)].module)
