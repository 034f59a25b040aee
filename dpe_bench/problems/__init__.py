"""How each problem's tests are drawn, played and bounded, and which columns it reports."""

from dpe_bench.problems import mobility, static, tasks
from dpe_bench.problems.playing import Test
from dpe_bench.problems.problem import Problem

PROBLEMS = {problem.kind: problem for problem in (static.PROBLEM, mobility.PROBLEM, tasks.PROBLEM)}


def problem_of(test: Test) -> Problem:
    for problem in PROBLEMS.values():
        if isinstance(test, problem.test_type):
            return problem
    allowed = " or ".join(f"dpe_gym.{problem.test_type.__name__}" for problem in PROBLEMS.values())
    raise ValueError(f"it is a {type(test).__name__}; it must be a {allowed}")
