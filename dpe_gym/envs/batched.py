"""DPE-v0 and DPEMobility-v0, natively batched."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from dpe_gym.envs import coding
from dpe_gym.envs.coding import Floats32
from dpe_gym.envs.engine import Engine, env_arguments
from dpe_gym.envs.mobile_engine import MobileEngine
from dpe_gym.envs.observations import observation_space
from dpe_gym.envs.static_engine import StaticEngine
from dpe_gym.model.allocation import Allocation
from dpe_gym.model.instance import Instance
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.draws import episode_keys
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints

Flags = NDArray[np.bool_]


class DPEVectorEnv(VectorEnv):
    """`num_envs` copies of `DPEEnv`, stepped by one call of the same kernel.

    Takes the arguments of `DPEEnv`, and:

    - `autoreset_mode`: an `AutoresetMode` or its value ("NextStep", "SameStep", "Disabled").
    - `max_episode_steps`: as in `gym.make`, a limit that can only shorten an episode; -1 for none.

    `reset` takes one seed or a list of them, and the options `reset_mask` and `instance` (one for all envs,
    or a list). In a list, None leaves that env to its own draws.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _engine_class: type[Engine] = StaticEngine

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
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
        size = self.scenario.n_users, self.scenario.n_servers
        self.single_observation_space = observation_space(self.scenario)
        self.single_action_space = coding.action_space(*size)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, *coding.action_space(*size).shape)
        self._started = False
        # Envs that were given a seed of their own. The others share `np_random`.
        self._own_generators: dict[int, np.random.Generator] = {}
        self._last_moves: dict[int, tuple[dict[str, Any], Floats32]] = {}

    @property
    def instances(self) -> tuple[Instance, ...]:
        """The problems that the latest observations describe."""
        return tuple(self.instance_at(row) for row in range(self.num_envs))

    @property
    def playing(self) -> Flags:
        """False for an env whose episode is over. With "NextStep", its next action is ignored."""
        return self.engine.steps < np.minimum(self.engine.lengths, self._max_steps)

    def instance_at(self, row: int) -> Instance:
        """One of `instances`."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first: there are no instances yet")
        return self.engine.instance(range(self.num_envs)[row])

    def encode(self, allocations: Sequence[Allocation]) -> Floats32:
        """The actions that play an allocation on each of the current instances."""
        pairs = zip(self.instances, self._one_each("allocations", allocations), strict=True)
        return np.stack([coding.encode(instance, allocation) for instance, allocation in pairs])

    def decode(self, actions: Floats32) -> tuple[Allocation, ...]:
        """The allocations that `actions` stand for on the current instances."""
        return tuple(map(coding.decode, self.instances, coding.as_action(actions, self._action_shape)))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        engine, options = self.engine, options or {}
        checks.all_of("reset option", options, [engine.option, "reset_mask"])
        rows, given = self._masked_rows(options.get("reset_mask")), self._given(options.get(engine.option))
        self._seed(seed, rows)
        self._begin(rows)
        for row in rows.tolist():
            if given[row] is not None:
                engine.start_from(row, given[row])
        self._started = True
        nothing_yet = np.zeros((len(engine.info_keys), self.num_envs))
        return engine.observe(), self._info(nothing_yet, np.isin(np.arange(self.num_envs), rows))

    def step(self, actions: Floats32) -> tuple[Floats32, Floats, Flags, Flags, dict[str, Any]]:
        engine, mode = self.engine, self.metadata["autoreset_mode"]
        playing = self.playing
        all_playing = playing.all()
        if not self._started or (mode is AutoresetMode.DISABLED and not all_playing):
            raise gym.error.ResetNeeded(
                "call reset() before step(), and after an episode if autoreset is off"
            )
        actions = coding.as_action(actions, self._action_shape)
        if not all_playing:
            # The action of an env that is only being reset is ignored, so it may be NaN.
            actions = np.where(playing[:, None], actions, np.float32(0))
        drawn = range(self.num_envs if self.render_mode else 0)
        moves = {row: (engine.snapshot(row), actions[row].copy()) for row in drawn}
        observations, terms = engine.step(actions)
        if not all_playing:
            terms *= playing
        self._last_moves = moves
        truncated = playing & ~self.playing
        rewards, info = terms[0] + terms[1], self._info(terms, playing)

        ended = truncated if mode is AutoresetMode.SAME_STEP else ~playing
        if ended.any():
            rows = np.flatnonzero(ended)
            if mode is AutoresetMode.SAME_STEP:
                final = np.full(self.num_envs, None, dtype=object)
                for row in rows:
                    final[row] = observations[row].copy()
                info["final_obs"], info["_final_obs"] = final, ended.copy()
                info["final_info"], info["_final_info"] = self._info(terms * ended, ended), ended.copy()
            self._begin(rows)
            observations = engine.observe()
        return observations, rewards, np.zeros(self.num_envs, np.bool_), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        """A picture for each env, as `DPEEnv.render` draws it."""
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode, as in gym.make_vec("DPE-v0", render_mode="rgb_array")')
            return None
        from dpe_gym.envs.rendering import Viewer

        viewer = Viewer(window=False, fps=self.metadata["render_fps"], scenario=self.scenario)
        return tuple(
            viewer.show_move(now, self._last_moves.get(row)) for row, now in enumerate(self.instances)
        )

    def _seed(self, seed: Any, rows: Ints) -> None:
        """One seed starts one stream for all. In a list, each gives its env the single env's episodes."""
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
        if self._own_generators:
            generators = (self._own_generators.get(row, self.np_random) for row in rows.tolist())
            keys = np.array([episode_keys(generator, 1)[0] for generator in generators], np.uint64)
        else:
            keys = episode_keys(self.np_random, len(rows))
        self.engine.begin(rows, keys)
        for row in rows.tolist() if self._last_moves else ():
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
        """An instance or episode for each env, or None."""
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
        info: dict[str, Any] = {}
        for name, values in zip(self.engine.info_keys, terms, strict=True):
            info[name], info[f"_{name}"] = values, valid.copy()
        return info


class DPEMobilityVectorEnv(DPEVectorEnv):
    """`num_envs` copies of `DPEMobilityEnv`. The reset option `episode` takes the place of `instance`."""

    engine: MobileEngine
    _engine_class = MobileEngine

    def __init__(
        self, num_envs: int = 1, scenario: ScenarioLike = "commute", *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(num_envs, scenario, *args, **kwargs)
