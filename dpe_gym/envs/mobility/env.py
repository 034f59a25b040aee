"""DPEMobility-v0."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.mobility.engine import MobilityEngine
from dpe_gym.envs.mobility.kernel import MIGRATIONS
from dpe_gym.envs.static.env import DPEEnv
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support.checks import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DPEMobilityEnv(DPEEnv):
    """`DPEEnv` with users who move, and whose state has to follow them to a new server.

    The server that holds a user's state is its host. Choosing another is a migration, which adds the state's
    transfer time to the user's server delay, less one `slot_s` for each slot since. Another migration starts
    the transfer anew. So an action affects later rewards: train with gamma near 0.95.
    The episode is truncated after `episode_length` slots, and the time left is not observed. The last
    observation is a true next state, except that an episode passed to `reset` repeats its last slot.

    ## Observation

    `Box(-6, 6, (N * (5M + 5),), float32)`, clipped to those bounds: a block of 5M + 5 entries for each user.
    Gains are (gain in dB + 120) / 20. The mean gain ahead is a forecast from path loss and the present mean.

    | entry          | value                                                                              |
    |----------------|------------------------------------------------------------------------------------|
    | 5m             | the gain to server m                                                               |
    | 5m + 1         | its mean gain, without fading                                                      |
    | 5m + 2         | the mean gain where the user would be after the time that a migration to m takes   |
    | 5m + 3         | the migration delay / the scenario's longest migration (at least one slot)         |
    | 5m + 4         | the active users hosted on m / (N / M)                                             |
    | 5M             | data size / the middle of the scenario's data range - 1; an idle user has -1       |
    | 5M + 1, 5M + 2 | position, from the disc's centre, / `radius_m`                                     |
    | 5M + 3, 5M + 4 | velocity / `max_speed_mps`                                                         |

    ## Action

    As in `DPEEnv`, except that a tie keeps the host. The zero action never migrates.

    ## Reward

    The slot's DPE. `info` holds `local_dpe`, `server_dpe` and `migrations`, the number who changed host.

    ## Arguments

    Those of `DPEEnv`, with a mobility scenario: "commute" (the default), "festival", "metro", "streets" or
    your own, which may have its own `movement` and `channel`.
    `reset(options={"episode": episode})` plays a given Episode of the env's size, for its own length and
    with its own hardware, `state_bits` and `slot_s`. It warns as `DPEEnv` does.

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
        return super()._info(terms) | {"migrations": terms.item(MIGRATIONS)}

    def _draw(self, figure: "Figure") -> None:
        from dpe_gym.envs.mobility.rendering import steady_view
        from dpe_gym.envs.static.rendering import draw_last_step  # loads matplotlib

        draw_last_step(figure, self.instance, self._last_move, steady_view(self.scenario))
