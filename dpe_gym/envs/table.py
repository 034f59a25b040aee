"""One record for each problem, with all that differs between their envs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gymnasium import spaces

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.mobility import observation as mobility
from dpe_gym.envs.mobility.env import DPEMobilityEnv
from dpe_gym.envs.mobility.vector_env import DPEMobilityVectorEnv
from dpe_gym.envs.static import observation as static
from dpe_gym.envs.static.env import DPEEnv
from dpe_gym.envs.static.vector_env import DPEVectorEnv
from dpe_gym.envs.tasks import observation as tasks
from dpe_gym.envs.tasks import scales as task_scales
from dpe_gym.envs.tasks.env import DPETasksEnv, DPETasksVectorEnv
from dpe_gym.model.episode import Episode
from dpe_gym.model.instance import Instance
from dpe_gym.model.workload import Workload
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS, ProblemKind
from dpe_gym.scenarios.scenario import Scenario


class ProblemEnvs(NamedTuple):
    """A problem's envs and its observation. A test is an Instance, an Episode or a Workload.

    Attributes:
        observe: the observation of an Instance or a Decision, on a scenario's scales.
        user_blocks: splits observations among N users; None if the problem has no agent for each user.
        fitted_scales: the scenario fields under which some tests are observed as numbers of order 1.
        saturated_shares: for each quantity of a test that a scenario's observations clip, the clipped share.
    """

    env: Any
    vector_env: Any
    test_type: type[Instance | Episode | Workload]
    observation_space: Callable[[Scenario], "spaces.Box[Any]"]
    observe: Callable[[Any, Scenario], Floats32]
    fitted_scales: Callable[[Sequence[Any]], dict[str, Any]]
    saturated_shares: Callable[[Any, Scenario], dict[str, float]]
    user_blocks: Callable[[Floats32, int], Floats32] | None = None


ENVS: dict[ProblemKind, ProblemEnvs] = {
    STATIC: ProblemEnvs(
        env=DPEEnv,
        vector_env=DPEVectorEnv,
        test_type=Instance,
        observation_space=static.observation_space,
        observe=static.observe,
        user_blocks=static.user_blocks,
        fitted_scales=static.fitted_scales,
        saturated_shares=static.saturated_shares,
    ),
    MOBILITY: ProblemEnvs(
        env=DPEMobilityEnv,
        vector_env=DPEMobilityVectorEnv,
        test_type=Episode,
        observation_space=mobility.observation_space,
        observe=mobility.observe,
        user_blocks=mobility.user_blocks,
        fitted_scales=mobility.fitted_scales,
        saturated_shares=mobility.saturated_shares,
    ),
    TASKS: ProblemEnvs(
        env=DPETasksEnv,
        vector_env=DPETasksVectorEnv,
        test_type=Workload,
        observation_space=tasks.observation_space,
        observe=tasks.observe,
        fitted_scales=task_scales.fitted_scales,
        saturated_shares=task_scales.saturated_shares,
    ),
}


def observe(state: Any, scenario: Scenario) -> Floats32:
    """The observation that the scenario's env gives for an Instance or, with tasks, a Decision."""
    return ENVS[scenario.problem].observe(state, scenario)


def user_blocks(observations: Floats32, scenario: Scenario) -> Floats32:
    """Each user's own part, (..., N, entries), of the observations of a static or a mobility scenario."""
    split = ENVS[scenario.problem].user_blocks
    if split is None:
        raise ValueError(f"scenario {scenario.name!r} {scenario.problem.trait}, and no observation by user")
    return split(observations, scenario.n_users)
