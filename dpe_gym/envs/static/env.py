"""DPE-v0 and DPEMobility-v0."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.base_env import BaseEnv
from dpe_gym.envs.common.engine import Engine
from dpe_gym.envs.common.observations import observation_space
from dpe_gym.envs.mobility.engine import MobilityEngine
from dpe_gym.envs.static.engine import StaticEngine
from dpe_gym.model.allocation import Allocation
from dpe_gym.model.instance import Instance
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support.checks import Floats

if TYPE_CHECKING:
    from dpe_gym.envs.common.rendering import Viewer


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

    `reset(options={"instance": instance})` starts from a given instance of the env's size.

    ## Versions

    - v0: the first.
    """

    engine: Engine
    _engine_class: type[Engine] = StaticEngine

    def __init__(
        self, scenario: ScenarioLike = "paper", render_mode: str | None = None, **fields: Any
    ) -> None:
        super().__init__(scenario, render_mode, fields)
        size = self.scenario.n_users, self.scenario.n_servers
        self.observation_space = observation_space(self.scenario)
        self.action_space = action_encoding.action_space(*size)
        self._action_shape = action_encoding.action_space(*size).shape
        self._instance: Instance | None = None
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
        reward, truncated = terms.item(0) + terms.item(1), engine.steps.item() >= self._length
        return observations[0], reward, False, truncated, self._info(terms)

    def _info(self, terms: Floats) -> dict[str, Any]:
        return {"local_dpe": terms.item(0), "server_dpe": terms.item(1)}

    def encode(self, allocation: Allocation) -> Floats32:
        """The action that plays `allocation` on the current instance."""
        return action_encoding.encode(self.instance, allocation)

    def decode(self, action: Floats32) -> Allocation:
        """The allocation that `action` stands for on the current instance."""
        return action_encoding.decode(self.instance, action)

    def _forget_moves(self) -> None:
        self._instance, self._last_move = None, None

    def _show(self, viewer: "Viewer") -> Any:
        """A map of the sites, with the links and server loads of the last action."""
        return viewer.show_move(self.instance, self._last_move)


class DPEMobilityEnv(DPEEnv):
    """`DPEEnv` with users who move, and whose state has to follow them to a new server.

    A move adds the state's transfer time to the user's server delay, less one `slot_s` for each slot since,
    and another move starts the transfer anew. So today's choice matters tomorrow: train with gamma near 0.95.
    The episode is truncated after `episode_length` slots, and the time left is not observed. The last
    observation is a true next state; that of a given episode repeats its last slot.

    ## Observation

    `Box(-6, 6, (N * (5M + 5),), float32)`, clipped to those bounds: a block of 5M + 5 entries for each user.
    Gains are (gain in dB + 120) / 20. The mean gain ahead is a forecast from path loss and the present mean.

    | entry          | value                                                                              |
    |----------------|------------------------------------------------------------------------------------|
    | 5m             | the gain to server m                                                               |
    | 5m + 1         | its mean gain, without fading                                                      |
    | 5m + 2         | the mean gain where the user would be after the time that a move to m takes        |
    | 5m + 3         | the migration delay / the scenario's longest move (at least one slot)              |
    | 5m + 4         | the active users hosted on m / (N / M)                                             |
    | 5M             | data size / the middle of the scenario's data range - 1; an idle user has -1       |
    | 5M + 1, 5M + 2 | position, from the disc's centre, / `radius_m`                                     |
    | 5M + 3, 5M + 4 | velocity / `max_speed_mps`                                                         |

    ## Action

    As in `DPEEnv`, except that a tie keeps the host. The zero action never migrates.

    ## Reward

    The slot's DPE. `info` holds `local_dpe`, `server_dpe` and `migrations`, the number of users who moved.

    ## Arguments

    Those of `DPEEnv`, with a mobility scenario: "commute" (the default), "festival", "metro", "streets" or
    your own, which may have its own `movement` and `channel`.
    `reset(options={"episode": episode})` plays a given Episode of the env's size, for its own length.

    ## Versions

    - v0: the first.
    """

    _engine_class = MobilityEngine

    def __init__(
        self, scenario: ScenarioLike = "commute", render_mode: str | None = None, **fields: Any
    ) -> None:
        super().__init__(scenario, render_mode, **fields)

    def step(self, action: Floats32) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self._started and self.engine.steps.item() >= self._length:
            raise gym.error.ResetNeeded("the episode has no slots left; call reset()")
        return super().step(action)

    def _info(self, terms: Floats) -> dict[str, Any]:
        return super()._info(terms) | {"migrations": terms.item(2)}
