"""The random scenarios that gnn_mobile trains on."""

import functools
from typing import Any

import numpy as np

from agents.gnn.sampling import log_uniform
from agents.gnn_mobile.training_worlds import drifting_shadowing, leaving_and_returning, trips_with_pauses
from dpe_gym import Scenario, load_scenario

MAX_USERS, MAX_SERVERS = 180, 14
# Not metro: it is the test of a size that gnn_mobile has never met.
TRAINING_PRESETS = ("commute", "festival")
_PRESET_SHARE = 0.4
_MEGABYTE = 8e6
_LARGEST_RATIOS = {"server_cpu_hz": 30, "bandwidth_hz": 25, "link_bps": 20}
# Each is drawn as often as it is listed. None is the default: random waypoints, and plain path loss.
_MOVEMENTS = (
    None,
    None,
    "street_grid",
    "gauss_markov",
    *[trips_with_pauses] * 2,
    *[leaving_and_returning] * 2,
)
_CHANNELS = (None, None, None, None, "shadowing", "shadowing", drifting_shadowing)


def random_world(episode_length: int, rng: np.random.Generator) -> Scenario:
    """A small preset, or any movement and channel, with any size, speeds, weights, servers and links."""
    between = functools.partial(log_uniform, rng)

    def sometimes(chance: float) -> bool:
        return rng.random() < chance

    def unequal(chance: float, factor: float) -> Any:
        """With this chance a factor for each server, and otherwise 1."""
        return between(1 / factor, factor, n_servers) ** rng.uniform(0.4, 1) if sometimes(chance) else 1.0

    if sometimes(0.2):
        preset = rng.choice([*TRAINING_PRESETS, "streets"], p=[0.4, 0.45, 0.15])
        return load_scenario(str(preset), episode_length=episode_length)
    n_servers = int(rng.integers(7, MAX_SERVERS + 1) if sometimes(0.22) else rng.integers(2, 7))
    cpu_hz, size = between(3e9, 3e10), unequal(0.3, 2.5)
    speed_mps, slot_s = between(0.8, 16), between(8, 60) if sometimes(0.25) else 30.0
    # On the presets, a move takes 7 slots.
    move_slots = between(2.5, 16) if sometimes(0.75) else between(0.1, 3) * sometimes(0.85)
    users_differ = sometimes(0.15)
    n_users = min(round(n_servers * between(3.5, 16)), MAX_USERS)
    delay_weight = rng.uniform(0.1, 0.95) if sometimes(0.3) else 0.5
    data_bits: Any = 1e7 * (between(0.2, 5) if sometimes(0.25) else 1.0)
    return Scenario(
        name="random",
        episode_length=episode_length,
        n_servers=n_servers,
        n_users=n_users,
        radius_m=between(300, 1400) * n_servers**0.5,
        server_cpu_hz=cpu_hz * size * unequal(0.35, 2.2),
        bandwidth_hz=cpu_hz / between(700, 5000) * size ** rng.integers(2) * unequal(0.3, 2),
        link_bps=15e6 * unequal(0.35, 4.5),
        state_bits=15e6 * move_slots * slot_s * (between(1 / 3, 2, n_users) if users_differ else 1.0),
        min_data_bits=0.4 * data_bits,
        max_data_bits=1.6 * data_bits,
        delay_weight=delay_weight,
        energy_weight=1 - delay_weight,
        fading=not sometimes(0.1),
        slot_s=slot_s,
        min_speed_mps=rng.uniform(0.1, 0.8) * speed_mps,
        max_speed_mps=1.5 * speed_mps,
        active_share=rng.uniform(0.3, 0.9) if sometimes(0.45) else 1.0,
        session_slots=between(10, 40),
        **_movement_and_channel(rng),
    )


def _movement_and_channel(rng: np.random.Generator) -> dict[str, Any]:
    movement, channel = (choices[rng.integers(len(choices))] for choices in (_MOVEMENTS, _CHANNELS))
    fields: dict[str, Any] = {"movement": movement, "channel": channel}
    if movement is None:
        fields["crowd_share"] = rng.uniform(0, 0.8) * (rng.random() < 0.6)
    if movement == "street_grid":
        fields |= {"block_m": 100 * 8 ** rng.random(), "max_stop_s": rng.uniform(0, 180)}
    if movement == "gauss_markov":
        fields["memory_s"] = 15 * 60 ** rng.random()
    if channel == "shadowing":
        fields |= {"shadowing_db": rng.uniform(2, 10), "shadowing_distance_m": 20 * 50 ** rng.random()}
    return fields


def random_waypoint_scenario(episode_length: int, rng: np.random.Generator) -> Scenario:
    """A scenario with random waypoints: a small preset, or any size, speed, state, crowd and servers."""
    between = functools.partial(log_uniform, rng)

    def sometimes(chance: float) -> bool:
        return rng.random() < chance

    if sometimes(_PRESET_SHARE):
        return load_scenario(str(rng.choice(TRAINING_PRESETS)), episode_length=episode_length)
    n_servers = int(rng.integers(2, MAX_SERVERS + 1))
    each = n_servers if sometimes(0.25) else None
    cpu_hz, speed_mps = between(3e9, 2e10, each), between(1.2, 12)
    state_mb = between(200, 800) if sometimes(0.7) else between(5, 300) * sometimes(0.85)
    return Scenario(
        name="random",
        episode_length=episode_length,
        n_servers=n_servers,
        n_users=min(round(n_servers * between(5, 18)), MAX_USERS),
        radius_m=between(400, 1000) * n_servers**0.5,
        server_cpu_hz=cpu_hz,
        bandwidth_hz=cpu_hz / between(1000, 4000, each),
        state_bits=state_mb * _MEGABYTE,
        slot_s=between(8, 60) if sometimes(0.15) else 30.0,
        min_speed_mps=0.5 * speed_mps,
        max_speed_mps=1.5 * speed_mps,
        crowd_share=rng.uniform(0, 0.8) * sometimes(0.6),
        active_share=rng.uniform(0.3, 0.9) if sometimes(0.7) else 1.0,
        session_slots=between(10, 26),
    )


def with_unequal_servers(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Draws each server's hardware over the whole ranges, whose ends `random_world` seldom meets."""
    fields = {}
    for field, ratio in _LARGEST_RATIOS.items():
        typical = np.exp(np.mean(np.log(getattr(scenario, field))))
        fields[field] = typical * ratio ** rng.uniform(-0.5, 0.5, scenario.n_servers)
    return load_scenario(scenario, **fields)
