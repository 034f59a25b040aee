"""The base class of the three single envs: their arguments, the reset and the viewer."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.engine import BaseEngine, env_arguments
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.draws import episode_keys
from dpe_gym.support import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dpe_gym.envs.common.rendering import Viewer

_ONLY_ROW = np.zeros(1, np.int64)


class BaseEnv(gym.Env[Floats32, Any]):
    """An engine with one row, as a Gymnasium env. A subclass adds the spaces, `step` and the picture."""

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 4}  # noqa: RUF012
    _engine_class: type[BaseEngine]

    def __init__(self, scenario: ScenarioLike, render_mode: str | None, fields: dict[str, Any]) -> None:
        self.scenario, render_mode = env_arguments(self._engine_class.problem, scenario, render_mode, fields)
        if render_mode is not None:
            checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.engine = self._engine_class(self.scenario, 1)
        self._started = False
        self._length = self.scenario.episode_length
        self._viewer: Viewer | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        engine = self.engine
        checks.all_of("reset option", options or {}, [engine.option])
        given = (options or {}).get(engine.option)
        if given is not None:
            engine.check_fits(given)
        super().reset(seed=seed)
        engine.begin(_ONLY_ROW, episode_keys(self.np_random, 1))
        engine.apply_reset_options(_ONLY_ROW, [given])
        self._started, self._length = True, engine.lengths.item()
        self._clear_history()
        if self.render_mode == "human":
            self.render()
        return engine.observe()[0], dict.fromkeys(engine.info_keys, 0.0)

    def render(self) -> Any:
        if self.render_mode is None:
            env_id = self.scenario.problem.env_id
            gym.logger.warn(f'render() needs a mode, as in gym.make("{env_id}", render_mode="rgb_array")')
            return None
        if self._viewer is None:
            from dpe_gym.envs.common.rendering import Viewer

            self._viewer = Viewer(window=self.render_mode == "human", fps=self.metadata["render_fps"])
        self._draw(self._viewer.figure)
        return self._viewer.frame()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_viewer": None}

    def _clear_history(self) -> None:
        """Drop what is kept of the previous episode, such as its actions."""
        raise NotImplementedError

    def _draw(self, figure: "Figure") -> None:
        """Draw the picture that `render` gives."""
        raise NotImplementedError
