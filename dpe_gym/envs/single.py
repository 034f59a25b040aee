"""DPE-v0."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from dpe_gym.envs import coding
from dpe_gym.envs.coding import Floats32
from dpe_gym.envs.engine import Engine
from dpe_gym.model.allocation import Allocation
from dpe_gym.model.instance import Instance
from dpe_gym.readers.loading import load_scenario
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support import checks
from dpe_gym.support.files import PathLike

if TYPE_CHECKING:
    from dpe_gym.envs.rendering import Viewer

_ONLY_ROW = np.zeros(1, np.int64)


class DPEEnv(gym.Env[Floats32, Floats32]):
    """Share M edge servers among N users for the highest data processing efficiency (DPE).

    An episode is one placement of users and servers. Each step draws new fading and data sizes, and the
    episode is truncated after `episode_length` steps. Actions do not affect later states: train with
    gamma = 0.

    ## Observation

    `Box(-6, 6, (N * M + N,), float32)`, clipped to those bounds.

    | entries       | value                                                      |
    |---------------|------------------------------------------------------------|
    | first N * M   | (gain in dB + 120) / 20, user by user                      |
    | last N        | data size / the middle of the scenario's data range - 1    |

    ## Action

    `Box(-1, 1, (N * (M + 6),), float32)`: a block of M + 6 entries for each user. Values out of range
    are clipped; NaN and inf are refused. Below, u = (entry + 1) / 2 and S = max(N, 10) ** 2.

    | entry     | sets       | to                                                   |
    |-----------|------------|------------------------------------------------------|
    | 0 .. M-1  | server     | the largest score; among ties, the best gain         |
    | M         | offload    | u * max_offload                                      |
    | M+1       | split      | u                                                    |
    | M+2       | bandwidth  | (S**u - 1) / (S - 1), scaled down on a full server   |
    | M+3       | power      | u                                                    |
    | M+4       | server_cpu | (S**u - 1) / (S - 1), scaled down on a full server   |
    | M+5       | user_cpu   | u                                                    |

    ## Reward

    The DPE of the action. `info` holds its two terms, `local_dpe` and `server_dpe`.

    ## Arguments

    - `scenario`: a preset's name, the path of a TOML file, or a `Scenario`.
    - `render_mode`: None, "rgb_array" or "human".
    - Any scenario field, such as `n_users=50` or `bandwidth_hz="5 MHz"`.

    `reset(options={"instance": instance})` starts from a given instance of the env's size.

    ## Versions

    - v0: the first.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, scenario: Scenario | PathLike = "paper", render_mode: str | None = None, **fields: Any
    ) -> None:
        if render_mode is not None:
            checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.scenario = load_scenario(scenario, **fields)
        size = self.scenario.n_users, self.scenario.n_servers
        self.observation_space = coding.observation_space(*size)
        self.action_space = coding.action_space(*size)
        self._action_shape = coding.action_space(*size).shape
        self._engine = Engine(self.scenario, 1)
        self._started = False
        self._instance: Instance | None = None
        self._last_move: tuple[dict[str, Any], Floats32] | None = None
        self._viewer: Viewer | None = None

    @property
    def instance(self) -> Instance:
        """The problem that the latest observation describes."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first: there is no instance yet")
        if self._instance is None:
            self._instance = self._engine.instance(0)
        return self._instance

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        checks.all_of("reset option", options or {}, ["instance"])
        given = (options or {}).get("instance")
        if given is not None:
            self._engine.check_fits(given)
        super().reset(seed=seed)
        self._engine.begin(_ONLY_ROW, self.np_random)
        if given is not None:
            self._engine.start_from(0, given)
        self._started, self._instance, self._last_move = True, given, None
        if self.render_mode == "human":
            self.render()
        return self._engine.observe()[0], {}

    def step(self, action: Floats32) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        action = coding.as_action(action, self._action_shape)
        # SB3 sets "rgb_array" without ever rendering, so the picture's instance is only built on demand.
        before = self._engine.snapshot(0) if self.render_mode else None
        observations, terms = self._engine.step(action[None])
        self._instance = None
        self._last_move = (before, action.copy()) if before else None
        if self.render_mode == "human":
            self.render()
        local, remote = terms.item(0), terms.item(1)
        truncated = self._engine.steps.item() >= self.scenario.episode_length
        return observations[0], local + remote, False, truncated, {"local_dpe": local, "server_dpe": remote}

    def encode(self, allocation: Allocation) -> Floats32:
        """The action that plays `allocation` on the current instance."""
        return coding.encode(self.instance, allocation)

    def decode(self, action: Floats32) -> Allocation:
        """The allocation that `action` stands for on the current instance."""
        return coding.decode(self.instance, action)

    def render(self) -> Any:
        """A map of the sites, with the links and server loads of the last action."""
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode, as in gym.make("DPE-v0", render_mode="rgb_array")')
            return None
        if self._viewer is None:
            from dpe_gym.envs.rendering import Viewer

            self._viewer = Viewer(window=self.render_mode == "human", fps=self.metadata["render_fps"])
        return self._viewer.show_move(self.instance, self._last_move)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}
