"""DPE-v0 as a vector env."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from dpe_gym.envs.common import action_encoding
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.allocation_engine import AllocationEngine
from dpe_gym.envs.common.base_vector_env import BaseVectorEnv, Flags
from dpe_gym.envs.common.engine import BaseEngine
from dpe_gym.envs.static.engine import StaticEngine
from dpe_gym.model.allocation import Allocation
from dpe_gym.model.formulas import LOCAL_TERM, SERVER_TERM
from dpe_gym.model.instance import Instance
from dpe_gym.support.checks import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DPEVectorEnv(BaseVectorEnv):
    """`num_envs` copies of `DPEEnv`, stepped by one call of the same kernel.

    Takes the arguments of `DPEEnv`, and:

    - `autoreset_mode`: an `AutoresetMode` or its value ("NextStep", "SameStep", "Disabled").
    - `max_episode_steps`: as in `gym.make`, a limit that can only shorten an episode; -1 for none.
    - `threads`: how many share each step, 1 by default. The results are the same for any number.

    `reset` takes one seed or a list of them, and the options `reset_mask` and `instance` (one for all envs,
    or a list). In a list, None leaves that env to its own draws.
    """

    engine: AllocationEngine
    _engine_class: type[BaseEngine] = StaticEngine

    @property
    def instances(self) -> tuple[Instance, ...]:
        """The problems that the latest observations describe."""
        return tuple(self.instance_at(row) for row in range(self.num_envs))

    def instance_at(self, row: int) -> Instance:
        """The instance of one env, without building those of the others."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() first: there are no instances yet")
        return self.engine.instance(range(self.num_envs)[row])

    def encode(self, allocations: Sequence[Allocation]) -> Floats32:
        """The actions that play an allocation on each of the current instances."""
        pairs = zip(self.instances, self._one_each("allocations", allocations), strict=True)
        return np.stack([action_encoding.encode(instance, allocation) for instance, allocation in pairs])

    def decode(self, actions: Floats32) -> tuple[Allocation, ...]:
        """The allocations that `actions` stand for on the current instances."""
        checked = action_encoding.as_action(actions, self._action_shape)
        return tuple(map(action_encoding.decode, self.instances, checked))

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
        rewards = terms[LOCAL_TERM] + terms[SERVER_TERM]
        return observations, rewards, np.zeros(self.num_envs, np.bool_), truncated, info

    def _single_spaces(self) -> tuple[gym.Space, gym.Space]:
        scenario = self.scenario
        return self.engine.observation_space(), action_encoding.action_space(
            scenario.n_users, scenario.n_servers
        )

    def _draw(self, figure: "Figure", row: int) -> None:
        from dpe_gym.envs.static.rendering import draw_last_step  # loads matplotlib

        draw_last_step(figure, self.instance_at(row), self._last_moves.get(row))
