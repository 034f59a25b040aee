"""A distribution over instances."""

import dataclasses

import numpy as np

from dpe_gym import checks, draws
from dpe_gym.checks import DECIBELS, NON_NEGATIVE, POSITIVE, Floats
from dpe_gym.instance import Instance
from dpe_gym.network import Network, quantity
from dpe_gym.placement import place


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(Network):
    """How instances are drawn. Get one from `load_scenario`; the defaults are the paper's setting.

    Positions and `gain` are optional and fix the sites. Where they have more rows than `n_users` or
    `n_servers`, each episode takes a random subset, and per-site fields have one value for each row.
    """

    name: str = "paper"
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

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"name is {self.name!r}; it must be a string")
        for name in ("n_users", "n_servers", "episode_length"):
            self._set(name, checks.integer(name, getattr(self, name)))
        self._set("fading", checks.flag("fading", self.fading))
        for name in ("user_position_m", "server_position_m", "gain"):
            if getattr(self, name) is not None:
                self._set(name, checks.floats(name, getattr(self, name)))
        pool = self._pool()
        for name, available in zip(("n_users", "n_servers"), pool, strict=True):
            if getattr(self, name) > available:
                raise ValueError(
                    f"{name} is {getattr(self, name)}; it must be at most the {available} sites given"
                )
        self._check_fields(*pool, broadcast=False)
        if np.any(self.min_data_bits > self.max_data_bits):
            raise ValueError(
                f"min_data_bits reaches {np.max(self.min_data_bits):g}; it must be at most max_data_bits "
                f"({np.min(self.max_data_bits):g})"
            )

    def sample(self, seed: int = 0) -> Instance:
        """Draw an instance: the one that a single env shows after `reset(seed=seed)`.

        Seeds from 2**40 upwards are held out instead: no env draws their instances, whatever its seed.
        """
        keys = draws.seed_key(seed)
        placement = place(self, keys)
        gain, data_bits = placement.first_state(keys, self.fading)
        return placement.instance(0, gain[0], data_bits[0])

    def _pool(self) -> tuple[int, int]:
        """How many users and servers there are to choose from."""
        pool = [self.n_users, self.n_servers]
        if self.gain is not None and np.ndim(self.gain) == 2:
            pool = list(self.gain.shape)
        for axis, position in enumerate((self.user_position_m, self.server_position_m)):
            if position is not None and position.ndim == 2:
                pool[axis] = len(position)
        return pool[0], pool[1]
