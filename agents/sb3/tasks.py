"""How dqn and ppo play and learn the task problem."""

from typing import Any

import numpy as np
from torch import Tensor

from agents.sb3.agent import SB3Agent, SB3Problem
from agents.sb3.tasks_networks import POLICIES, REWARD_SCALE, Advantages, TasksLayout, masked
from agents.sb3.training_env import TrainingEnv, TrainingSetup
from agents.settings import Settings
from agents.table import ACTION_MASKS
from dpe_gym import Decision, Scenario
from dpe_gym.envs.tasks.observation import observation_shape, observe, scales_of
from dpe_gym.scenarios.problems import TASKS

# About the part of its unqueued reward that a task earns under a good policy.
_EARNED_SHARE = 0.75


def _actions(agent: SB3Agent, observations: Tensor) -> np.ndarray:
    return masked(agent.network(observations), observations).argmax(dim=1).numpy()


def _dispatch(agent: SB3Agent, decision: Decision) -> int:
    agent.check_size(decision.network.n_users, decision.network.n_servers)
    return agent.actions(observe(decision, agent.scenario)[None]).item()


def _set_up_training(algo: str, scenario: Scenario, settings: Settings) -> TrainingSetup:
    layout = TasksLayout(scenario.n_users, scenario.n_servers, settings.width)
    batch = TrainingEnv(settings.n_envs, scenario)
    (engine,) = batch.get_attr("engine", indices=0)
    reward_scale = REWARD_SCALE * scales_of(scenario).per_reward

    def adjust_rewards(rewards: np.ndarray, policy: Any) -> None:
        """Subtract a control variate: most of what the next task would earn if nothing queued.

        No action changes that, so policies keep their order, and the noise of the arrivals drops out.
        """
        rewards[:] = (rewards - _EARNED_SHARE * engine.unqueued_rewards()) * reward_scale

    policy_kwargs = {"layout": layout, "n_sizes": len(scenario.unit_sizes)}
    return TrainingSetup(layout, batch, batch, POLICIES[algo], policy_kwargs, adjust_rewards)


PROBLEM = SB3Problem(
    layout=TasksLayout,
    actor=lambda algo, layout: Advantages(layout.width),
    given=lambda agent: (ACTION_MASKS,),
    observation_length=lambda agent: observation_shape(agent.scenario)[0],
    actions=_actions,
    method="dispatch",
    decide=_dispatch,
    set_up_training=_set_up_training,
    any_size_agent="gnn_tasks",
    observable=(TASKS,),
)
