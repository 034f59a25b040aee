"""DAUR, the baselines, and certified bounds for an instance and for an episode."""

from dpe_gym.support.shared_names import share_name
from solvers.exact_resources import ExactResources
from solvers.methods import METHODS, solve
from solvers.planning.hindsight import hindsight
from solvers.policies import policy
from solvers.solution import Solution, Step
from solvers.wrapper import SolverInfo

__all__ = ["METHODS", "ExactResources", "Solution", "SolverInfo", "Step", "hindsight", "policy", "solve"]

share_name(__name__)
