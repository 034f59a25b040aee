"""The random scenarios that gnn_mobile trains on."""

import math
from typing import Any

import numpy as np

from dpe_gym import Scenario, load_scenario

MAX_USERS, MAX_SERVERS = 180, 14
# Not metro: it is the test of a size that gnn_mobile has never met.
TRAINING_PRESETS = ("commute", "festival")
_PRESET_SHARE = 0.4
_MEGABYTE = 8e6


def random_scenario(episode_length: int, rng: np.random.Generator) -> Scenario:
    """One of the small presets, or any size, speed, state size, crowd and capacities."""

    def spread(low: float, high: float, size: int | None = None) -> Any:
        return np.exp(rng.uniform(math.log(low), math.log(high), size))

    def sometimes(chance: float) -> bool:
        return rng.random() < chance

    if sometimes(_PRESET_SHARE):
        return load_scenario(str(rng.choice(TRAINING_PRESETS)), episode_length=episode_length)
    n_servers = int(rng.integers(2, MAX_SERVERS + 1))
    each = n_servers if sometimes(0.25) else None
    cpu_hz, speed_mps = spread(3e9, 2e10, each), spread(1.2, 12)
    state_mb = spread(200, 800) if sometimes(0.7) else spread(5, 300) * sometimes(0.85)
    return Scenario(
        name="random",
        episode_length=episode_length,
        n_servers=n_servers,
        n_users=min(round(n_servers * spread(5, 18)), MAX_USERS),
        radius_m=spread(400, 1000) * n_servers**0.5,
        server_cpu_hz=cpu_hz,
        bandwidth_hz=cpu_hz / spread(1000, 4000, each),
        state_bits=state_mb * _MEGABYTE,
        slot_s=spread(8, 60) if sometimes(0.15) else 30.0,
        min_speed_mps=0.5 * speed_mps,
        max_speed_mps=1.5 * speed_mps,
        crowd_share=rng.uniform(0, 0.8) * sometimes(0.6),
        active_share=rng.uniform(0.3, 0.9) if sometimes(0.7) else 1.0,
        session_slots=spread(10, 26),
    )
