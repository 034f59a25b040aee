"""DPE-v0 or DPEMobility-v0 with an agent for each user, in PettingZoo's parallel API."""

import copy
from collections.abc import Mapping
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.engine import known_reset_options
from dpe_gym.envs.static.env import DPEEnv
from dpe_gym.envs.table import ENVS, user_blocks
from dpe_gym.model.allocation import BANDWIDTH, SERVER_CPU
from dpe_gym.model.formulas import evaluator
from dpe_gym.model.instance import Instance
from dpe_gym.readers.loading import ScenarioLike, load_scenario
from dpe_gym.scenarios.problems import MOBILITY, STATIC
from dpe_gym.scenarios.scenario import require_problem
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats

REWARDS = ("team", "own", "difference")
ByAgent = dict[str, Any]


def parallel_env(
    scenario: ScenarioLike | gym.Env = "commute",
    reward: str = "team",
    render_mode: str | None = None,
    **fields: Any,
) -> "DPEParallelEnv":
    """A PettingZoo env with the agents user_0, user_1, ..., on a static or a mobility scenario.

    `reward` is "team", "own" or "difference"; see `DPEParallelEnv`. The other arguments are the single env's.
    In place of a scenario it takes a single env, with wrappers that keep the observation's layout.
    """
    if isinstance(scenario, gym.Env):
        if fields or render_mode is not None:
            raise ValueError(
                f"scenario is an env, so {next(iter(fields), 'render_mode')} belongs in its gym.make"
            )
        return DPEParallelEnv(scenario, reward)
    loaded = load_scenario(scenario, **fields)
    require_problem(loaded, [STATIC, MOBILITY], "parallel_env (for tasks, see aec_env)")
    return DPEParallelEnv(ENVS[loaded.problem].env(loaded, render_mode), reward)


class DPEParallelEnv(ParallelEnv):
    """The single env `env`, with each user deciding for itself. Idle users stay in `agents`.

    ## Observation

    The user's own part of the single env's observation: its M gains and its data size, or with mobility its
    block of 5M + 5 entries. `state()` is the whole observation.

    ## Action

    The user's block of M + 6 entries. Under `solvers.ExactResources` it is `Discrete(M)`, the user's server.

    ## Reward

    | `reward`     | each agent gets                                                                      |
    |--------------|--------------------------------------------------------------------------------------|
    | "team"       | the DPE                                                                              |
    | "own"        | its local term plus its server term                                                  |
    | "difference" | the DPE, minus the DPE if this user were absent and the others acted as they did     |

    Each `info` has the single env's numbers, and the agent's `local_term` and `server_term`.
    """

    metadata: dict[str, Any] = {**DPEEnv.metadata, "name": "dpe_v0", "is_parallelizable": True}  # noqa: RUF012

    def __init__(self, env: gym.Env, reward: str = "team") -> None:
        checks.one_of("reward", reward, REWARDS)
        core = env.unwrapped
        if not isinstance(core, DPEEnv) or env.observation_space.shape != core.observation_space.shape:
            raise ValueError(f"env is {env}; it must be DPE-v0 or DPEMobility-v0, with its own observations")
        self.env, self.reward, self.scenario, self.render_mode = env, reward, core.scenario, env.render_mode
        self._core, self._picks_servers = core, isinstance(env.action_space, spaces.MultiDiscrete)
        core.engine.keep_user_terms()
        self.possible_agents = [f"user_{user}" for user in range(self.scenario.n_users)]
        self.agents: list[str] = []
        self.state_space = cast("spaces.Box[Any]", env.observation_space)
        lows, highs = self._blocks(self.state_space.low), self._blocks(self.state_space.high)
        self.observation_spaces = {
            agent: spaces.Box(low, high, dtype=self.state_space.dtype)
            for agent, low, high in zip(self.possible_agents, lows, highs, strict=True)
        }
        n_servers = self.scenario.n_servers
        agent_space = (
            spaces.Discrete(n_servers) if self._picks_servers else action_encoding.action_space(1, n_servers)
        )
        self.action_spaces = {agent: copy.deepcopy(agent_space) for agent in self.possible_agents}
        self._state: Floats32 | None = None

    @property
    def instance(self) -> Instance:
        """The problem that the latest observations describe."""
        return self._core.instance

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def state(self) -> Floats32:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() first: there is no state yet")
        return self._state.copy()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        known = known_reset_options(options, self._core.engine)
        self._state, info = self.env.reset(seed=seed, options=known)
        self.agents = self.possible_agents.copy()
        return self._observations(), self._infos(info, np.zeros((2, len(self.agents))))

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() before step(), and after each episode")
        action = self._joint_action(actions)
        played = self.instance if self.reward == "difference" and not self._picks_servers else None
        self._state, dpe, terminated, truncated, info = self.env.step(action)
        terms = self._core.engine.user_terms[:, 0]
        if self.reward == "team":
            rewards = np.full(len(self.agents), float(dpe))
        elif self.reward == "own":
            rewards = terms.sum(axis=0)
        else:
            rewards = info["contribution"] if played is None else contributions(played, action)
        ends = dict.fromkeys(self.agents, bool(terminated)), dict.fromkeys(self.agents, bool(truncated))
        if terminated or truncated:
            self.agents = []
        return self._observations(), self._by_agent(rewards.tolist()), *ends, self._infos(info, terms)

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _joint_action(self, actions: ByAgent) -> Any:
        """Check the agents' actions, and join them into the single env's action."""
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions is a {type(actions).__name__}; it must be a dict by agent")
        if actions.keys() != self.action_spaces.keys():
            for agent in actions.keys() - self.action_spaces.keys():
                raise ValueError(f"actions has the unknown agent {agent!r}; the last is {self.agents[-1]}")
            missing = next(agent for agent in self.agents if agent not in actions)
            raise ValueError(f"actions has none for {missing}; every agent needs one, idle or not")
        blocks = []
        for agent, space in self.action_spaces.items():
            with files.located(agent):
                blocks.append(_checked_action(actions[agent], space))
        return np.ravel(blocks)

    def _blocks(self, observation: Floats32) -> Floats32:
        return user_blocks(observation, self.scenario)

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))

    def _observations(self) -> ByAgent:
        return self._by_agent(self._blocks(self.state()))

    def _infos(self, info: dict[str, Any], terms: Floats) -> ByAgent:
        shared = {key: info[key] for key in self._core.engine.info_keys}
        return self._by_agent(
            shared | {"local_term": local, "server_term": remote} for local, remote in terms.T.tolist()
        )


def _checked_action(action: Any, space: Any) -> Any:
    if isinstance(space, spaces.Discrete):
        index = np.asarray(action)
        if index.size != 1 or index.dtype.kind not in "iuf" or index.item() not in range(space.n):
            raise ValueError(f"action is {action!r}; it must be a server's index from 0 to {space.n - 1}")
        return int(index.item())
    block = action_encoding.as_action(action, space.shape)
    if not action_encoding.all_finite(block):
        raise action_encoding.not_finite(block)
    return block


def contributions(instance: Instance, action: Floats32) -> Floats:
    """What each user adds to the DPE: its own terms, less what it takes from others on a full server."""
    n_users, n_servers = instance.gain.shape
    score = evaluator(instance)
    server, ratios = action_encoding.decode_arrays(instance, action)
    present = score(server, ratios)
    added = present.local_terms.copy()
    # Servers do not affect each other, so one user of each can be left out at a time.
    waiting = np.arange(n_users)
    while waiting.size:
        firsts = np.unique(server[waiting], return_index=True)[1]
        absent, waiting = waiting[firsts], np.delete(waiting, firsts)
        blocks = action.reshape(n_users, -1).copy()
        blocks[absent, n_servers + BANDWIDTH] = blocks[absent, n_servers + SERVER_CPU] = -1
        without = score(*action_encoding.decode_arrays(instance, blocks.ravel()))
        added[absent] += np.bincount(server, present.server_terms - without.server_terms)[server[absent]]
    return added
