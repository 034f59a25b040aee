"""DPE-v0 and DPEMobility-v0, natively batched."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.base_vector_env import BaseVectorEnv, Flags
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


class DPEVectorEnv(BaseVectorEnv):
    """`num_envs` copies of `DPEEnv`, stepped by one call of the same kernel.

    Takes the arguments of `DPEEnv`, and:

    - `autoreset_mode`: an `AutoresetMode` or its value ("NextStep", "SameStep", "Disabled").
    - `max_episode_steps`: as in `gym.make`, a limit that can only shorten an episode; -1 for none.
    - `threads`: how many share each step, 1 by default. The results are the same for any number.

    `reset` takes one seed or a list of them, and the options `reset_mask` and `instance` (one for all envs,
    or a list). In a list, None leaves that env to its own draws.
    """

    engine: Engine
    _engine_class: type[Engine] = StaticEngine

    @property
    def instances(self) -> tuple[Instance, ...]:
        """The problems that the latest observations describe."""
        return tuple(self.instance_at(row) for row in range(self.num_envs))

    def instance_at(self, row: int) -> Instance:
        """One of `instances`."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first: there are no instances yet")
        return self.engine.instance(range(self.num_envs)[row])

    def encode(self, allocations: Sequence[Allocation]) -> Floats32:
        """The actions that play an allocation on each of the current instances."""
        pairs = zip(self.instances, self._one_each("allocations", allocations), strict=True)
        return np.stack([action_encoding.encode(instance, allocation) for instance, allocation in pairs])

    def decode(self, actions: Floats32) -> tuple[Allocation, ...]:
        """The allocations that `actions` stand for on the current instances."""
        return tuple(
            map(
                action_encoding.decode, self.instances, action_encoding.as_action(actions, self._action_shape)
            )
        )

    def step(self, actions: Floats32) -> tuple[Floats32, Floats, Flags, Flags, dict[str, Any]]:
        engine, playing = self.engine, self.playing
        all_playing = playing.all()
        self._check_may_step(all_playing)
        actions = action_encoding.as_action(actions, self._action_shape)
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
        observations, info = self._autoreset(observations, terms, playing, truncated)
        return observations, terms[0] + terms[1], np.zeros(self.num_envs, np.bool_), truncated, info

    def _single_spaces(self) -> tuple[gym.Space, gym.Space]:
        scenario = self.scenario
        return observation_space(scenario), action_encoding.action_space(scenario.n_users, scenario.n_servers)

    def _show(self, viewer: "Viewer", row: int) -> Any:
        return viewer.show_move(self.instance_at(row), self._last_moves.get(row))


class DPEMobilityVectorEnv(DPEVectorEnv):
    """`num_envs` copies of `DPEMobilityEnv`. The reset option `episode` takes the place of `instance`."""

    engine: MobilityEngine
    _engine_class = MobilityEngine

    def __init__(
        self, num_envs: int = 1, scenario: ScenarioLike = "commute", *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(num_envs, scenario, *args, **kwargs)
