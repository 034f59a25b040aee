"""DPE-v0."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.allocation_engine import AllocationEngine
from dpe_gym.envs.common.base_env import BaseEnv
from dpe_gym.envs.common.engine import BaseEngine
from dpe_gym.envs.static.engine import StaticEngine
from dpe_gym.model.allocation import Allocation
from dpe_gym.model.formulas import LOCAL_TERM, SERVER_TERM
from dpe_gym.model.instance import Instance
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support.checks import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DPEEnv(BaseEnv):
    """Share M edge servers among N users for the highest data processing efficiency (DPE).

    An episode is one placement of users and servers. Each step draws new fading and data sizes, and the
    episode is truncated after `episode_length` steps. Actions do not affect later states: train with
    gamma = 0.

    ## Observation

    `Box(-6, 6, (N * M + N,), float32)`, clipped to those bounds.

    | entries       | value                                                      |
    |---------------|------------------------------------------------------------|
    | first N * M   | (gain in dB + 120) / 20, user by user; a dead link is -6   |
    | last N        | data size / the middle of the scenario's data range - 1    |

    ## Action

    `Box(-1, 1, (N * (M + 6),), float32)`: a block of M + 6 entries for each user. Values out of range
    are clipped; NaN and inf are refused. Below, u = (entry + 1) / 2 and S = max(N, 10)^2.
    The zero action takes the best gain, shares of about 1 / N, and one half of everything else.

    | entry     | sets       | to                                                   |
    |-----------|------------|------------------------------------------------------|
    | 0 .. M-1  | server     | the largest score; among ties, the best gain         |
    | M         | offload    | u * max_offload                                      |
    | M+1       | split      | u                                                    |
    | M+2       | bandwidth  | (S^u - 1) / (S - 1), scaled down on a full server    |
    | M+3       | power      | u                                                    |
    | M+4       | server_cpu | (S^u - 1) / (S - 1), scaled down on a full server    |
    | M+5       | user_cpu   | u                                                    |

    ## Reward

    The DPE of the action. `info` holds its two terms, `local_dpe` and `server_dpe`; after a reset they are 0.

    ## Arguments

    - `scenario`: a preset's name, the path of a TOML file, a dict of such a file's keys, or a `Scenario`.
    - `render_mode`: None, "rgb_array" or "human".
    - Any scenario field, such as `n_users=50` or `bandwidth_hz="5 MHz"`.

    `reset(options={"instance": instance})` starts from a given instance of the env's size. Its hardware and
    weights replace the env's for that episode, also where it left them at their defaults. The env warns if
    that overrides a value that you set, and if the instance's observation is clipped.

    ## Versions

    - v0: the first.
    """

    engine: AllocationEngine
    _engine_class: type[BaseEngine] = StaticEngine

    def __init__(
        self, scenario: ScenarioLike = "paper", render_mode: str | None = None, **fields: Any
    ) -> None:
        super().__init__(scenario, render_mode, fields)
        size = self.scenario.n_users, self.scenario.n_servers
        self.observation_space = self.engine.observation_space()
        self.action_space = action_encoding.action_space(*size)
        self._action_shape = action_encoding.action_space(*size).shape
        self._instance: Instance | None = None
        # The state before the last step, and its action, which `render` draws.
        self._last_move: tuple[dict[str, Any], Floats32] | None = None

    @property
    def instance(self) -> Instance:
        """The problem that the latest observation describes."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first: there is no instance yet")
        if self._instance is None:
            self._instance = self.engine.instance(0)
        return self._instance

    def step(self, action: Floats32) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        engine, action = self.engine, action_encoding.as_action(action, self._action_shape)
        # SB3 sets "rgb_array" without ever rendering, so the picture's instance is only built on demand.
        before = engine.snapshot(0) if self.render_mode else None
        observations, terms = engine.step(action[None])
        self._instance = None
        self._last_move = (before, action.copy()) if before else None
        if self.render_mode == "human":
            self.render()
        reward, truncated = (
            terms.item(LOCAL_TERM) + terms.item(SERVER_TERM),
            engine.steps.item() >= self._length,
        )
        return observations[0], reward, False, truncated, self._info(terms)

    def _info(self, terms: Floats) -> dict[str, Any]:
        return {"local_dpe": terms.item(LOCAL_TERM), "server_dpe": terms.item(SERVER_TERM)}

    def encode(self, allocation: Allocation) -> Floats32:
        """The action that plays `allocation` on the current instance."""
        return action_encoding.encode(self.instance, allocation)

    def decode(self, action: Floats32) -> Allocation:
        """The allocation that `action` stands for on the current instance."""
        return action_encoding.decode(self.instance, action)

    def _clear_history(self) -> None:
        self._instance, self._last_move = None, None

    def _draw(self, figure: "Figure") -> None:
        from dpe_gym.envs.static.rendering import draw_last_step  # loads matplotlib

        draw_last_step(figure, self.instance, self._last_move)
