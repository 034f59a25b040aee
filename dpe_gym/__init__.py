"""The DPE model of Qian and Zhao as a Gymnasium environment. Importing this package registers `DPE-v0`."""

import gymnasium

from dpe_gym.allocation import Allocation, check_feasible
from dpe_gym.env import DPEEnv
from dpe_gym.instance import Instance
from dpe_gym.loading import load_scenario
from dpe_gym.model import Evaluation, evaluate
from dpe_gym.scenario import Scenario
from dpe_gym.vector_env import DPEVectorEnv

__version__ = "1.0.0"

__all__ = [
    "Allocation",
    "DPEEnv",
    "DPEVectorEnv",
    "Evaluation",
    "Instance",
    "Scenario",
    "check_feasible",
    "evaluate",
    "load_scenario",
]

gymnasium.register("DPE-v0", entry_point="dpe_gym:DPEEnv", vector_entry_point="dpe_gym:DPEVectorEnv")
