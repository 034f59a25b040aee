"""How dqn and ppo play and learn the task problem."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn, VecEnvWrapper
from torch import Tensor

from agents.sb3.agent import SB3Agent, SB3Problem
from agents.sb3.tasks_networks import LIVE_MOMENTS, POLICIES, REWARD_SCALE, Advantages, TasksLayout, masked
from agents.sb3.training_env import TrainingEnv, TrainingSetup
from agents.settings import Settings
from agents.table import ACTION_MASKS, LIVE_CRITIC
from dpe_gym import Decision, Scenario
from dpe_gym.envs.tasks.observation import HIGH, observation_shape, observe, scales_of
from dpe_gym.scenarios.problems import TASKS

# About the part of its unqueued reward that a task earns under a good policy.
_EARNED_SHARE = {"dpe": 0.75, "cost": 0.95}


class LiveQueues(VecEnvWrapper):
    """Appends each server's true backlog, and the moments of all devices' and radios', to the observation.

    An old status does not show what an action has just booked, and the next task's device does not see this
    one's radio. A value function without these entries would see no cost in either.
    """

    def __init__(self, venv: TrainingEnv, scenario: Scenario) -> None:
        length = observation_shape(scenario)[0] + scenario.n_servers + LIVE_MOMENTS
        super().__init__(venv, spaces.Box(-HIGH, HIGH, (length,), np.float32))
        (self._engine,) = venv.get_attr("engine", indices=0)
        self._per_second = scales_of(scenario).per_second

    def reset(self) -> np.ndarray:
        return self._extended(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        return self._extended(observations), rewards, ended, infos

    def _extended(self, observations: Any) -> np.ndarray:
        queues, now_s = self._engine.network_state.queues, self._engine.arrival_s[:, None, None]
        user_free_s = np.stack([queues.device_free_s, queues.radio_free_s], axis=1)
        servers = np.maximum(queues.server_free_s - now_s, 0) * self._per_second  # (B, M, U)
        users = np.maximum(user_free_s - now_s, 0) * self._per_second  # (B, 2, N)
        entries = [observations, servers.mean(axis=2), users.mean(axis=2), (users**2).mean(axis=2)]
        return np.concatenate(entries, axis=1, dtype=np.float32).clip(max=HIGH)


def _given(agent: SB3Agent) -> tuple[str, ...]:
    critic = (LIVE_CRITIC,) if agent.layout.live_critic else ()
    return ACTION_MASKS, *critic


def _actions(agent: SB3Agent, observations: Tensor) -> np.ndarray:
    return masked(agent.network(observations), observations).argmax(dim=1).numpy()


def _dispatch(agent: SB3Agent, decision: Decision) -> int:
    agent.check_size(decision.network.n_users, decision.network.n_servers)
    if decision.network.objective != agent.scenario.objective:
        raise ValueError(
            f"the workload's objective is {decision.network.objective!r}, but this {agent.algo} agent scales "
            f"rewards for {agent.scenario.objective!r}; give agents.load the workload's scenario"
        )
    return agent.actions(observe(decision, agent.scenario)[None]).item()


def _set_up_training(algo: str, scenario: Scenario, settings: Settings) -> TrainingSetup:
    is_stale = scenario.status_interval_s > 0
    live_critic = is_stale or scenario.serial_uploads
    layout = TasksLayout(scenario.n_users, scenario.n_servers, settings.width, is_stale, live_critic)
    batch = TrainingEnv(settings.n_envs, scenario)
    env = LiveQueues(batch, scenario) if live_critic else batch
    (engine,) = batch.get_attr("engine", indices=0)
    reward_scale = REWARD_SCALE * scales_of(scenario).per_reward

    def adjust_rewards(rewards: np.ndarray, policy: Any) -> None:
        """Subtract a control variate: most of what the next task would earn if nothing queued.

        No action changes that, so policies keep their order, and the noise of the arrivals drops out.
        """
        rewards[:] = (rewards - _EARNED_SHARE[scenario.objective] * engine.unqueued_rewards()) * reward_scale

    policy_kwargs = {"layout": layout, "n_sizes": len(scenario.unit_sizes)}
    return TrainingSetup(layout, batch, env, POLICIES[algo], policy_kwargs, adjust_rewards)


PROBLEM = SB3Problem(
    layout=TasksLayout,
    actor=lambda algo, layout: Advantages(layout),
    given=_given,
    observation_length=lambda agent: observation_shape(agent.scenario)[0],
    actions=_actions,
    method="dispatch",
    decide=_dispatch,
    set_up_training=_set_up_training,
    any_size_agent="gnn_tasks",
    observable=(TASKS,),
)
