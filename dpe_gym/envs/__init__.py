"""The environments, as faces on one engine, with their action coding and rendering."""

from dpe_gym.envs.batched import DPEMobilityVectorEnv, DPEVectorEnv
from dpe_gym.envs.single import DPEEnv, DPEMobilityEnv
from dpe_gym.scenarios.problems import MOBILITY, STATIC

SINGLE_ENVS = {STATIC: DPEEnv, MOBILITY: DPEMobilityEnv}
BATCHED_ENVS = {STATIC: DPEVectorEnv, MOBILITY: DPEMobilityVectorEnv}
