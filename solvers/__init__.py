"""DAUR, the baselines, and certified bounds for an instance, an episode and a workload.

This registers `DPEAssociation-v0` and `DPEMobilityAssociation-v0`, the envs under `ExactResources`.
"""

from dpe_gym.support.shared_names import share_name
from solvers.exact_resources import ExactResources, register_association_envs
from solvers.methods import METHODS, solve
from solvers.optimal.sharing import share_exactly
from solvers.policies import Policy, policy
from solvers.reference import hindsight
from solvers.solution import Solution, Step
from solvers.wrapper import SolverInfo

__all__ = [
    "METHODS",
    "ExactResources",
    "Policy",
    "Solution",
    "SolverInfo",
    "Step",
    "hindsight",
    "policy",
    "share_exactly",
    "solve",
]

register_association_envs()
share_name(__name__)
