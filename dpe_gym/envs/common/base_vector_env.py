"""The base class of the three vector envs: their arguments, seeds, resets and autoreset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.engine import BaseEngine, env_arguments
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.draws import episode_keys
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.threads import MAX_THREADS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Flags = NDArray[np.bool_]


class BaseVectorEnv(VectorEnv):
    """An engine as a Gymnasium vector env. A subclass adds the spaces, `step` and the picture."""

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _engine_class: type[BaseEngine]

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        *,
        threads: int = 1,
        **fields: Any,
    ) -> None:
        self.scenario, render_mode = env_arguments(self._engine_class.problem, scenario, render_mode, fields)
        if render_mode is not None:
            checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.one_of("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self._max_steps = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            self._max_steps = checks.integer("max_episode_steps (or -1 for no limit)", max_episode_steps)
        self.num_envs = checks.integer("num_envs", num_envs)
        self.render_mode = render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.engine = self._engine_class(self.scenario, self.num_envs)
        self.engine.threads = checks.integer("threads", threads, high=MAX_THREADS)
        self.single_observation_space, self.single_action_space = self._single_spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape: Any = self.action_space.shape
        self._started = False
        # Envs that were given a seed of their own. The others share `np_random`.
        self._own_generators: dict[int, np.random.Generator] = {}
        # By env, the past actions that `render` draws.
        self._last_moves: dict[int, Any] = {}

    @property
    def playing(self) -> Flags:
        """False for an env whose episode is over. With "NextStep", its next action is ignored."""
        return self.engine.steps < np.minimum(self.engine.lengths, self._max_steps)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        engine, options = self.engine, options or {}
        checks.all_of("reset option", options, [engine.option, "reset_mask"])
        rows, given = self._masked_rows(options.get("reset_mask")), self._given(options.get(engine.option))
        self._seed(seed, rows)
        self._begin(rows)
        engine.apply_reset_options(rows, given)
        self._started = True
        nothing_yet = np.zeros((len(engine.info_keys), self.num_envs))
        return engine.observe(), self._info(nothing_yet, np.isin(np.arange(self.num_envs), rows))

    def render(self) -> tuple[Any, ...] | None:
        """A picture for each env, as the single env draws it."""
        if self.render_mode is None:
            env_id = self.scenario.problem.env_id
            gym.logger.warn(f'render() needs a mode, as in gym.make_vec("{env_id}", render_mode="rgb_array")')
            return None
        from dpe_gym.envs.common.rendering import Viewer

        viewer, frames = Viewer(window=False, fps=self.metadata["render_fps"]), []
        for row in range(self.num_envs):
            self._draw(viewer.figure, row)
            frames.append(viewer.frame())
        return tuple(frames)

    def _single_spaces(self) -> tuple[gym.Space, gym.Space]:
        """The observation space and the action space of one env."""
        raise NotImplementedError

    def _draw(self, figure: "Figure", row: int) -> None:
        """Draw the picture of one env."""
        raise NotImplementedError

    def _check_may_step(self, all_playing: bool | np.bool_) -> None:
        if not self._started or (
            not all_playing and self.metadata["autoreset_mode"] is AutoresetMode.DISABLED
        ):
            raise gym.error.ResetNeeded(
                "call reset() before step(), and after an episode if autoreset is off"
            )

    def _autoreset(
        self, observations: Floats32, terms: Floats, playing: Flags, finished: Flags
    ) -> tuple[Floats32, dict[str, Any]]:
        """Reset the envs that are due, and return the step's observations and info.

        `playing` marks the envs that had an episode running before the step, and `finished` those it ended.
        """
        info = self._info(terms, playing)
        same_step = self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
        ended = finished if same_step else ~playing
        if not ended.any():
            return observations, info
        rows = np.flatnonzero(ended)
        if same_step:
            final = np.full(self.num_envs, None, dtype=object)
            for row in rows:
                final[row] = observations[row].copy()
            info["final_obs"], info["_final_obs"] = final, ended.copy()
            info["final_info"], info["_final_info"] = self._info(terms * ended, ended), ended.copy()
        self._begin(rows)
        return self.engine.refresh(observations, rows), info

    def _seed(self, seed: Any, rows: Ints) -> None:
        """One seed starts a generator for all envs. With a list, each plays as a single env of its seed."""
        if seed is None:
            return
        if not isinstance(seed, list | tuple) and np.ndim(seed) == 0:
            super().reset(seed=checks.integer("seed", seed, low=0, high=2**128))
            self._own_generators = {}
            return
        seeds = self._one_each("seed", seed)
        self._own_generators |= {
            row: np.random.default_rng(checks.integer(f"seed[{row}]", seeds[row], low=0, high=2**128))
            for row in rows.tolist()
            if seeds[row] is not None
        }

    def _begin(self, rows: Ints) -> None:
        """Draw new episodes in `rows`."""
        if self._own_generators:
            generators = (self._own_generators.get(row, self.np_random) for row in rows.tolist())
            keys = np.array([episode_keys(generator, 1)[0] for generator in generators], np.uint64)
        else:
            keys = episode_keys(self.np_random, len(rows))
        self.engine.begin(rows, keys)
        if self._last_moves:
            for row in rows.tolist():
                self._last_moves.pop(row, None)

    def _masked_rows(self, mask: Any) -> Ints:
        if mask is None:
            return np.arange(self.num_envs)
        mask = np.asarray(mask)
        if mask.dtype != np.bool_ or mask.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask has shape {mask.shape} and dtype {mask.dtype}; "
                f"it must be {self.num_envs} booleans"
            )
        if not self._started and not mask.all():
            raise gym.error.ResetNeeded("reset every env once before using reset_mask")
        return np.flatnonzero(mask)

    def _given(self, option: Any) -> list[Any]:
        """The reset option of each env, or None."""
        listed = option if isinstance(option, list | tuple) else [option] * self.num_envs
        given = self._one_each(f"options[{self.engine.option!r}]", listed)
        for one in given:
            if one is not None:
                self.engine.check_fits(one)
        return given

    def _one_each(self, name: str, values: Sequence[Any]) -> list[Any]:
        if len(values) != self.num_envs:
            raise ValueError(f"{name} has {len(values)} entries; it must have {self.num_envs}")
        return list(values)

    def _info(self, terms: Floats, valid: Flags) -> dict[str, Any]:
        """The info dict in Gymnasium's vector form, where `_name` marks the envs that have `name`."""
        info: dict[str, Any] = {}
        for name, values in zip(self.engine.info_keys, terms, strict=True):
            info[name], info[f"_{name}"] = values, valid.copy()
        return info
