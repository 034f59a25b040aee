"""DPETasks-v0 with an agent for each device, in PettingZoo's AEC API."""

import copy
from collections.abc import Iterator, MutableMapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

from dpe_gym.envs.common.engine import known_reset_options
from dpe_gym.envs.tasks.env import DPETasksEnv
from dpe_gym.model.decision import Decision
from dpe_gym.readers.loading import ScenarioLike, load_scenario
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import require_problem
from dpe_gym.support import checks

REWARDS = ("team", "own")


def aec_env(
    scenario: ScenarioLike = "factory", reward: str = "team", render_mode: str | None = None, **fields: Any
) -> "DPETasksAECEnv":
    """A PettingZoo AEC env with the agents user_0, user_1, ..., on a task scenario.

    `reward` is "team" or "own"; see `DPETasksAECEnv`. The other arguments are the single env's.
    """
    loaded = load_scenario(scenario, **fields)
    require_problem(loaded, [TASKS], "aec_env (for the other problems, see parallel_env)")
    return DPETasksAECEnv(DPETasksEnv(loaded, render_mode), reward)


class _RewardSums(MutableMapping[str, float]):
    """A dict by agent whose values are in one array, so that a team reward is added without a loop."""

    def __init__(self, agents: list[str]) -> None:
        self.array = np.zeros(len(agents))
        self._index = {agent: index for index, agent in enumerate(agents)}

    def __getitem__(self, agent: str) -> float:
        return self.array.item(self._index[agent])

    def __setitem__(self, agent: str, value: float) -> None:
        self.array[self._index[agent]] = value

    def __delitem__(self, agent: str) -> None:
        del self._index[agent]

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)


class DPETasksAECEnv(AECEnv):
    """The single env `env`, in which the agent whose task arrives acts. All terminate after the last task.

    ## Observation

    A dict of the single env's `observation` and its `action_mask`, as int8. An agent that is not about to act
    is shown what it saw at its latest task, or zeros before its first.

    ## Action

    The single env's.

    ## Reward

    | `reward` | who gets a task's reward          |
    |----------|-----------------------------------|
    | "team"   | every agent                       |
    | "own"    | the agent whose task it is, alone |

    `last()` gives the sum since the agent's previous action. The team's sum tells of other devices' tasks, so
    it is a signal for training, and no input for a decentralised policy. An agent's `info` holds the
    `delay_s`, `energy_j` and `dropped` of its own latest task.
    """

    metadata: dict[str, Any] = {**DPETasksEnv.metadata, "name": "dpe_tasks_v0", "is_parallelizable": False}  # noqa: RUF012

    def __init__(self, env: DPETasksEnv, reward: str = "team") -> None:
        checks.one_of("reward", reward, REWARDS)
        self.env, self.reward, self.scenario, self.render_mode = env, reward, env.scenario, env.render_mode
        self.possible_agents = [f"user_{user}" for user in range(self.scenario.n_users)]
        self.agents: list[str] = []
        masks = spaces.Box(0, 1, (env.engine.layout.n_actions,), np.int8)
        observations = spaces.Dict({"observation": env.observation_space, "action_mask": masks})
        self.observation_spaces = {agent: copy.deepcopy(observations) for agent in self.possible_agents}
        self.action_spaces = {agent: copy.deepcopy(env.action_space) for agent in self.possible_agents}
        self._latest: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # each agent's observation and mask

    @property
    def decision(self) -> Decision:
        """The task of `agent_selection`, and the queues as its device knows them."""
        return self.env.decision

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        observation, info = self.env.reset(seed=seed, options=known_reset_options(options, self.env.engine))
        self.agents = self.possible_agents.copy()
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = _RewardSums(self.agents)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos = {agent: info.copy() for agent in self.agents}
        only_rejection = np.zeros(self.env.engine.layout.n_actions, np.int8)
        only_rejection[-1] = 1
        self._latest = dict.fromkeys(self.agents, (np.zeros_like(observation), only_rejection))
        self._select_next(observation)

    def observe(self, agent: str) -> dict[str, np.ndarray]:
        if not self._latest:
            raise gym.error.ResetNeeded("call reset() first: there is no task yet")
        observation, mask = self._latest[agent]
        return {"observation": observation.copy(), "action_mask": mask.astype(np.int8)}

    def step(self, action: Any) -> None:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() before step(), and after each episode")
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            self._was_dead_step(action)
            return
        observation, reward, terminated, _, self.infos[agent] = self.env.step(action)
        self._cumulative_rewards[agent] = 0.0
        if self.reward == "team":
            self.rewards = dict.fromkeys(self.rewards, reward)
            self._cumulative_rewards.array += reward
        else:
            self.rewards = dict.fromkeys(self.rewards, 0.0)
            self.rewards[agent] = self._cumulative_rewards[agent] = reward
        if terminated:
            self.terminations = dict.fromkeys(self.agents, True)
        else:
            self._select_next(observation)

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _select_next(self, observation: np.ndarray) -> None:
        engine = self.env.engine
        self.agent_selection = self.possible_agents[engine.present_user(0)]
        self._latest[self.agent_selection] = observation, engine.masks[0]
