"""The fields that every scenario has: its size, where its sites are, its channel and its data sizes."""

import dataclasses
from typing import Any

import numpy as np

from dpe_gym.model.network import Network, quantity
from dpe_gym.model.record import ADDED
from dpe_gym.scenarios.problems import STATIC, ProblemKind
from dpe_gym.support import checks
from dpe_gym.support.checks import DECIBELS, NON_NEGATIVE, POSITIVE, Floats

_SPREAD_DB = checks.Range(0, 30, "from 0 to 30")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StaticFields(Network):
    """All that DPE-v0 needs. The hardware and the weights of the DPE are those of `Network`."""

    name: str = "paper"
    problem: ProblemKind = STATIC
    n_users: int = 10
    n_servers: int = 2
    episode_length: int = 32
    fading: bool = True

    radius_m: float = quantity(1000.0, "one", POSITIVE, "m", "radius of the disc that sites are drawn in")
    hotspot_radius_m: float = quantity(
        0.0, "one", NON_NEGATIVE, "m", "users are drawn this close to server 0; 0 is the whole disc"
    )
    min_distance_m: float = quantity(10.0, "one", POSITIVE, "m", "shorter distances count as this")
    path_loss_db_at_1km: float = quantity(128.1, "one", DECIBELS, "dB", "path loss at 1 km")
    path_loss_db_per_decade: float = quantity(37.6, "one", DECIBELS, "dB", "added for ten times the distance")
    min_data_bits: Floats = quantity(4e6, "user", NON_NEGATIVE, "bit", "smallest task")
    max_data_bits: Floats = quantity(16e6, "user", NON_NEGATIVE, "bit", "largest task")
    data_bits: Floats | None = quantity(None, "user", NON_NEGATIVE, "bit", "a fixed task size, not drawn")
    gain: Floats | None = quantity(None, "link", NON_NEGATIVE, "", "linear gains, in place of path loss")

    # A built-in or registered name, or a function. None is path loss.
    channel: Any = dataclasses.field(default=None, metadata=ADDED)
    # The defaults are those of 3GPP TR 38.901 for urban macro cells without line of sight.
    shadowing_db: float = quantity(
        6.0, "one", _SPREAD_DB, "dB", "standard deviation of shadowing", added=True
    )
    shadowing_distance_m: float = quantity(
        50.0, "one", POSITIVE, "m", "its correlation falls to 1/e over this", added=True
    )

    def _check_static(self) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"name is {self.name!r}; it must be a string")
        for name in ("n_users", "n_servers", "episode_length"):
            self._set(name, checks.integer(name, getattr(self, name)))
        self._set("fading", checks.flag("fading", self.fading))
        for name in ("user_position_m", "server_position_m", "gain"):
            if getattr(self, name) is not None:
                self._set(name, checks.floats(name, getattr(self, name)))
        pool = pool_size(self)
        for name, available in zip(("n_users", "n_servers"), pool, strict=True):
            if getattr(self, name) > available:
                raise ValueError(
                    f"{name} is {getattr(self, name)}; it must be at most the {available} sites given"
                )
        self._check_fields(*pool, broadcast=False)
        self._check_optional("user_position_m", (pool[0], 2))
        if np.any(self.min_data_bits > self.max_data_bits):
            raise ValueError(
                f"min_data_bits reaches {np.max(self.min_data_bits):g}; it must be at most max_data_bits "
                f"({np.min(self.max_data_bits):g})"
            )


def pool_size(scenario: StaticFields) -> tuple[int, int]:
    """How many users and servers the scenario lists, of which an episode takes n_users and n_servers."""
    pool = [scenario.n_users, scenario.n_servers]
    if scenario.gain is not None and np.ndim(scenario.gain) == 2:
        pool = list(scenario.gain.shape)
    for axis, position in enumerate((scenario.user_position_m, scenario.server_position_m)):
        if position is not None and position.ndim == 2:
            pool[axis] = len(position)
    return pool[0], pool[1]
