"""The DPE model of Qian and Zhao as Gymnasium environments: `DPE-v0`, `DPEMobility-v0`, `DPETasks-v0`."""

from typing import TYPE_CHECKING

import gymnasium

from dpe_gym.envs.mobility.env import DPEMobilityEnv
from dpe_gym.envs.mobility.vector_env import DPEMobilityVectorEnv
from dpe_gym.envs.parallel import parallel_env
from dpe_gym.envs.static.env import DPEEnv
from dpe_gym.envs.static.vector_env import DPEVectorEnv
from dpe_gym.envs.table import ENVS
from dpe_gym.envs.tasks.aec import aec_env
from dpe_gym.envs.tasks.env import DPETasksEnv, DPETasksVectorEnv
from dpe_gym.model.allocation import Allocation, check_feasible
from dpe_gym.model.decision import Decision
from dpe_gym.model.dispatching import evaluate_workload
from dpe_gym.model.episode import Episode
from dpe_gym.model.formulas import Evaluation, evaluate
from dpe_gym.model.instance import Instance
from dpe_gym.model.rollout import evaluate_episode, rollout
from dpe_gym.model.workload import Workload
from dpe_gym.readers.loading import load_scenario
from dpe_gym.scenarios.models import register_arrivals, register_channel, register_movement
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.moved import old_names
from dpe_gym.support.versions import VERSION

__version__ = VERSION

__all__ = [
    "Allocation",
    "DPEEnv",
    "DPEMobilityEnv",
    "DPEMobilityVectorEnv",
    "DPETasksEnv",
    "DPETasksVectorEnv",
    "DPEVectorEnv",
    "Decision",
    "Episode",
    "Evaluation",
    "Instance",
    "Scenario",
    "Workload",
    "aec_env",
    "check_feasible",
    "evaluate",
    "evaluate_episode",
    "evaluate_workload",
    "load_scenario",
    "parallel_env",
    "register_arrivals",
    "register_channel",
    "register_movement",
    "rollout",
]

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name
    __getattr__ = old_names(__name__)

for _kind, _envs in ENVS.items():
    gymnasium.register(
        _kind.env_id,
        entry_point=f"dpe_gym:{_envs.env.__name__}",
        vector_entry_point=f"dpe_gym:{_envs.vector_env.__name__}",
    )
