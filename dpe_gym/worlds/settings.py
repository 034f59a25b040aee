"""What the built-in models read from a scenario."""

import dataclasses
from typing import Protocol

from dpe_gym.support.checks import Floats


@dataclasses.dataclass(frozen=True, kw_only=True)
class WorldSettings(Protocol):
    """A `Scenario` has all of these, and the manual's page on scenarios describes them."""

    n_users: int
    radius_m: float
    slot_s: float
    min_speed_mps: float
    max_speed_mps: float
    block_m: float
    max_stop_s: float
    memory_s: float
    min_distance_m: float
    path_loss_db_at_1km: float
    path_loss_db_per_decade: float
    shadowing_db: float
    shadowing_distance_m: float
    active_share: float
    task_rate_hz: Floats | None
    burst_factor: float
    burst_share: float
    burst_s: float

    @property
    def centre_m(self) -> Floats: ...
