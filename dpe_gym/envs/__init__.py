"""The environments, as faces on an engine, with their action coding and rendering."""

from typing import Any

from dpe_gym.envs.static.env import DPEEnv, DPEMobilityEnv
from dpe_gym.envs.static.vector_env import DPEMobilityVectorEnv, DPEVectorEnv
from dpe_gym.envs.tasks.env import DPETasksEnv, DPETasksVectorEnv
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS, ProblemKind

SINGLE_ENVS: dict[ProblemKind, Any] = {STATIC: DPEEnv, MOBILITY: DPEMobilityEnv, TASKS: DPETasksEnv}
BATCHED_ENVS: dict[ProblemKind, Any] = {
    STATIC: DPEVectorEnv,
    MOBILITY: DPEMobilityVectorEnv,
    TASKS: DPETasksVectorEnv,
}
