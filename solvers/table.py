"""The table of solvers and rules. To add one, write its function and give it a row."""

from typing import NamedTuple

from dpe_gym.scenarios.problems import MOBILITY, STATIC, ProblemKind

_BOTH = (STATIC, MOBILITY)


class Method(NamedTuple):
    """A method is the function of its name, `name(instance, scenario, *, option=...) -> Outcome`.

    Attributes:
        module: where it is. That loads on first use, as cvxpy takes a second, and may have a function
            `check_size(n_users, n_servers)` that refuses networks past the method's limit.
        problems: those that it can play.
        only_when_named: the problems whose benchmark leaves it out by default, as it is slow there.
        reads_scenario: its decisions depend on the scenario, and not on the instance alone.
        cached: it takes longer than reading its solution from a file.
        warm_up_preset: an instance that is hard enough to reach all its compiled code, if a small one is not.
    """

    module: str
    problems: tuple[ProblemKind, ...] = _BOTH
    only_when_named: tuple[ProblemKind, ...] = ()
    reads_scenario: bool = False
    cached: bool = False
    warm_up_preset: str | None = None


_BASELINE = Method("solvers.baselines")
_PART_OF_DAUR = Method("solvers.daur.algorithm", only_when_named=(MOBILITY,), cached=True)
_RULE = Method("solvers.planning.rules", problems=(MOBILITY,), reads_scenario=True, warm_up_preset="commute")

TABLE = {
    "random": _BASELINE,
    "zero": _BASELINE,
    "rucaa": _BASELINE,
    "gucaa": _BASELINE,
    "aauco": _PART_OF_DAUR,
    "gucro": _PART_OF_DAUR,
    "heuristic": _BASELINE,
    "greedy": _BASELINE,
    "daur": Method("solvers.daur.algorithm", cached=True),
    "daur_tuned": Method("solvers.daur.algorithm", only_when_named=(MOBILITY,), cached=True),
    "market": Method("solvers.market.rounds", only_when_named=(MOBILITY,)),
    "optimal": Method("solvers.optimal.search", cached=True, warm_up_preset="mixed"),
    "stay": _RULE,
    "a3": _RULE,
    "hysteresis": _RULE,
    "lookahead": _RULE,
}
