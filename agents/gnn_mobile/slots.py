"""The current slot of a batch of episodes, as gnn_mobile reads it."""

from typing import NamedTuple

import numpy as np

from agents.gnn.agent import hosts
from dpe_gym import Instance
from dpe_gym.envs.mobility.engine import MobilityEngine
from dpe_gym.model.formulas import Tables, pack
from dpe_gym.support.checks import Floats, Ints


class Slots(NamedTuple):
    """The current slot of B episodes. Positions and velocities are (B, sites, 2)."""

    tables: Tables
    gain: Floats  # (B, N, M)
    data_bits: Floats  # (B, N)
    host: Ints  # (B, N)
    migration_delay_s: Floats  # (B, N, M)
    user_position_m: Floats | None
    user_velocity_mps: Floats | None
    server_position_m: Floats | None
    mean_gain: Floats | None  # (B, N, M); None where path loss gives it

    @classmethod
    def of(cls, instance: Instance) -> "Slots":
        fields = vars(instance) | {"host": hosts(instance)}
        _tables, *names = cls._fields
        arrays = [None if fields[name] is None else fields[name][None].copy() for name in names]
        return cls(pack(fields, 1, instance.n_users, instance.n_servers), *arrays)  # type: ignore[arg-type]

    @classmethod
    def of_engine(cls, engine: MobilityEngine) -> "Slots":
        """Views of the engine's arrays, which its next step overwrites."""
        state = engine.gain, engine.data_bits, engine.host, engine.migration_delay_s
        mean_gain = engine.mean_gain if len(engine.mean_gain) else None
        return cls(engine.tables, *state, engine.position, engine.velocity, engine.servers, mean_gain)

    def without_positions(self) -> "Slots":
        return self._replace(user_position_m=None, user_velocity_mps=None, server_position_m=None)


def as_complex(points: Floats) -> np.ndarray:
    """Points (B, sites, 2) as complex numbers (B, sites, 1)."""
    return points[..., :1] + 1j * points[..., 1:]
