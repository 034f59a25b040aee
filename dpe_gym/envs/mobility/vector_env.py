"""DPEMobility-v0 as a vector env."""

from typing import TYPE_CHECKING, Any

from dpe_gym.envs.mobility.engine import MobilityEngine
from dpe_gym.envs.static.vector_env import DPEVectorEnv
from dpe_gym.readers.loading import ScenarioLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DPEMobilityVectorEnv(DPEVectorEnv):
    """`num_envs` copies of `DPEMobilityEnv`. The reset option `episode` takes the place of `instance`."""

    engine: MobilityEngine
    _engine_class = MobilityEngine

    def __init__(
        self, num_envs: int = 1, scenario: ScenarioLike = "commute", *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(num_envs, scenario, *args, **kwargs)

    def _draw(self, figure: "Figure", row: int) -> None:
        from dpe_gym.envs.mobility.rendering import steady_view
        from dpe_gym.envs.static.rendering import draw_last_step  # loads matplotlib

        draw_last_step(figure, self.instance_at(row), self._last_moves.get(row), steady_view(self.scenario))
