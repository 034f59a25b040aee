"""DPE-v0, natively batched."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from dpe_gym.envs import coding
from dpe_gym.envs.coding import Floats32
from dpe_gym.envs.engine import Engine
from dpe_gym.model.instance import Instance
from dpe_gym.readers.loading import load_scenario
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.files import PathLike

Flags = NDArray[np.bool_]


class DPEVectorEnv(VectorEnv):
    """`num_envs` copies of `DPEEnv`, stepped by one call of the same kernel.

    Takes the arguments of `DPEEnv`, and:

    - `autoreset_mode`: an `AutoresetMode` or its value ("NextStep", "SameStep", "Disabled").
    - `max_episode_steps`: Gymnasium's name for `episode_length`.

    `reset` takes the options `instance` (one for all envs, or a list with one each) and `reset_mask`.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | PathLike = "paper",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **fields: Any,
    ) -> None:
        if render_mode is not None:
            checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.one_of("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        if max_episode_steps is not None:
            fields["episode_length"] = max_episode_steps
        self.num_envs = checks.integer("num_envs", num_envs)
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "autoreset_mode": AutoresetMode(autoreset_mode)}
        self.scenario = load_scenario(scenario, **fields)
        self._engine = Engine(self.scenario, self.num_envs)
        size = self.scenario.n_users, self.scenario.n_servers
        self.single_observation_space = coding.observation_space(*size)
        self.single_action_space = coding.action_space(*size)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, *coding.action_space(*size).shape)
        self._started = False
        self._last_moves: dict[int, tuple[dict[str, Any], Floats32]] = {}

    @property
    def instances(self) -> tuple[Instance, ...]:
        """The problems that the latest observations describe."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first: there are no instances yet")
        return tuple(self._engine.instance(row) for row in range(self.num_envs))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        options = options or {}
        checks.all_of("reset option", options, ["instance", "reset_mask"])
        rows, given = self._masked_rows(options.get("reset_mask")), self._given(options.get("instance"))
        super().reset(seed=None if seed is None else checks.integer("seed", seed, low=0, high=2**128))
        self._begin(rows)
        for row in rows.tolist() if given else ():
            self._engine.start_from(row, given[row])
        self._started = True
        return self._engine.observe(), {}

    def step(self, actions: Floats32) -> tuple[Floats32, Floats, Flags, Flags, dict[str, Any]]:
        engine, mode = self._engine, self.metadata["autoreset_mode"]
        playing = engine.steps < self.scenario.episode_length
        all_playing = playing.all()
        if not self._started or (mode is AutoresetMode.DISABLED and not all_playing):
            raise gym.error.ResetNeeded(
                "call reset() before step(), and after an episode if autoreset is off"
            )
        actions = coding.as_action(actions, self._action_shape)
        drawn = range(self.num_envs if self.render_mode else 0)
        moves = {row: (engine.snapshot(row), actions[row].copy()) for row in drawn}
        observations, terms = engine.step(actions)
        local, remote = terms if all_playing else terms * playing
        self._last_moves = moves
        truncated = playing & (engine.steps >= self.scenario.episode_length)
        rewards, info = local + remote, _info(local, remote, playing)

        ended = truncated if mode is AutoresetMode.SAME_STEP else ~playing
        if ended.any():
            rows = np.flatnonzero(ended)
            if mode is AutoresetMode.SAME_STEP:
                final = np.full(self.num_envs, None, dtype=object)
                for row in rows:
                    final[row] = observations[row].copy()
                info["final_obs"], info["_final_obs"] = final, ended.copy()
                info["final_info"], info["_final_info"] = (
                    _info(local * ended, remote * ended, ended),
                    ended.copy(),
                )
            self._begin(rows)
            observations = engine.observe()
        return observations, rewards, np.zeros(self.num_envs, np.bool_), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        """A picture for each env, as `DPEEnv.render` draws it."""
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode, as in gym.make_vec("DPE-v0", render_mode="rgb_array")')
            return None
        from dpe_gym.envs.rendering import Viewer

        viewer = Viewer(window=False, fps=self.metadata["render_fps"])
        return tuple(
            viewer.show_move(now, self._last_moves.get(row)) for row, now in enumerate(self.instances)
        )

    def _begin(self, rows: Ints) -> None:
        self._engine.begin(rows, self.np_random)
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

    def _given(self, option: Any) -> list[Instance]:
        if option is None:
            return []
        given = list(option) if isinstance(option, list | tuple) else [option] * self.num_envs
        if len(given) != self.num_envs:
            raise ValueError(f"options['instance'] has {len(given)} entries; it must have {self.num_envs}")
        for instance in given:
            self._engine.check_fits(instance)
        return given


def _info(local: Floats, remote: Floats, valid: Flags) -> dict[str, Any]:
    return {"local_dpe": local, "_local_dpe": valid.copy(), "server_dpe": remote, "_server_dpe": valid.copy()}
