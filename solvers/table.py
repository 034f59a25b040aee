"""The table of solvers and rules. To add one, write its function and give it a row."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS, ProblemKind


class Method(NamedTuple):
    """How a method is run on one problem. `module` has a function with the method's name:

        name(instance, scenario, *, option=...) -> Outcome    for an instance or a slot
        name(scenario, *, option=...) -> Rule                 for tasks

    Attributes:
        module: it loads on first use, as cvxpy takes a second, and may have a function
            `check_size(n_users, n_servers)` that refuses networks past the method's limit.
        only_when_named: the benchmark leaves it out by default, as it is slow on this problem.
        reads_scenario: its decisions depend on the scenario, and not only on the state that it is given.
        centralised: it needs every device's tasks, so it refuses a `status_interval_s`.
        learns: it is made as `name(scenario, fitted)` from the cached result of the module's `fit(scenario)`,
            and is then an object with `reset()` and `decide(instance) -> Outcome`.
        cached: `solve` takes longer than reading its solution from a file.
        warm_up_preset: an instance that is hard enough to reach all its compiled code, if a small one is not.
        grids: for each option that `dpe tune` fits, the values to try besides the default.
    """

    module: str
    only_when_named: bool = False
    reads_scenario: bool = False
    cached: bool = False
    warm_up_preset: str | None = None
    grids: Mapping[str, Sequence[Any]] = {}
    centralised: bool = False
    learns: bool = False


Row = dict[ProblemKind, Method]


def _solver(method: Method, *, slow_on_episodes: bool = False) -> Row:
    """A solver of instances also plays episodes, slot by slot."""
    return {STATIC: method, MOBILITY: method._replace(only_when_named=slow_on_episodes)}


def _mobility_rule(**grids: Sequence[Any]) -> Row:
    rule = Method("solvers.mobility.rules", reads_scenario=True, warm_up_preset="commute", grids=grids)
    return {MOBILITY: rule}


_DAUR = Method("solvers.daur.algorithm", cached=True)
_BASELINE = _solver(Method("solvers.baselines"))
_TASK_RULE: Row = {TASKS: Method("solvers.tasks.rules.simple")}
_TASK_DAUR = Method("solvers.tasks.rules.daur_dispatcher", reads_scenario=True, centralised=True)
_BID_PRICE = Method("solvers.tasks.rules.bid_price", reads_scenario=True, grids={"fit": (False,)})

TABLE: dict[str, Row] = {
    "random": _BASELINE | _TASK_RULE,
    "zero": _BASELINE,
    # The next four are the baselines of the paper; docs/solvers.md describes them.
    "rucaa": _BASELINE,
    "gucaa": _BASELINE,
    "aauco": _solver(_DAUR, slow_on_episodes=True),
    "gucro": _solver(_DAUR, slow_on_episodes=True),
    "heuristic": _BASELINE,
    "local": _TASK_RULE,
    "least_delay": _TASK_RULE,
    "power_of_two": _TASK_RULE,
    "greedy": _BASELINE | _TASK_RULE,
    "daur": _solver(_DAUR) | {TASKS: _TASK_DAUR},
    "daur_tuned": _solver(_DAUR, slow_on_episodes=True),
    "market": _solver(Method("solvers.market.rounds"), slow_on_episodes=True),
    "optimal": _solver(Method("solvers.optimal.search", cached=True, warm_up_preset="mixed")),
    "stay": _mobility_rule(),
    "a3": _mobility_rule(margin_db=(0, 3, 6, 10, 14, 20, 26, 34, 45)),
    "hysteresis": _mobility_rule(margin=(0, 0.2, 0.4, 0.7, 1, 1.5, 2.5, 4, 6, 10, 16, 30)),
    "bid_price": {TASKS: _BID_PRICE},
    "lookahead": _mobility_rule(
        margin=(0, 0.05, 0.15, 0.3, 0.5, 0.8, 1.3), discount=(0.8, 0.86, 0.92, 0.96, 1)
    )
    | {TASKS: _BID_PRICE._replace(module="solvers.tasks.rules.lookahead", centralised=True)},
    "learned_mpc": {MOBILITY: Method("solvers.mobility.learned_mpc", reads_scenario=True, learns=True)},
}


def first_problem(name: str) -> ProblemKind:
    """The problem that a name stands for when none is stated."""
    return next(iter(TABLE[name]))
