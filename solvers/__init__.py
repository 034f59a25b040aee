"""DAUR, the paper's baselines and a certified optimum."""

from solvers.methods import METHODS, solve
from solvers.policies import policy
from solvers.solution import Solution, Step
from solvers.wrapper import SolverInfo

__all__ = ["METHODS", "Solution", "SolverInfo", "Step", "policy", "solve"]
