"""The named scenarios."""

from typing import Any

from dpe_gym.scenarios.fields.mobility import STATE_BITS
from dpe_gym.scenarios.problems import MOBILITY, TASKS
from dpe_gym.scenarios.scenario import Scenario

_MOBILE = {
    "problem": MOBILITY,
    "state_bits": STATE_BITS,
    "episode_length": 64,
    "server_cpu_hz": 1e10,
    "bandwidth_hz": 5e6,
}

_COMMUTE = _MOBILE | {"n_users": 30, "n_servers": 4, "radius_m": 1500}
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "hotspot": {
        "n_users": 30,
        "n_servers": 4,
        "server_cpu_hz": 4e9,
        "bandwidth_hz": 2e6,
        "hotspot_radius_m": 300,
    },
    "mixed": {
        "n_users": 30,
        "n_servers": 4,
        "server_cpu_hz": [2e9, 2e9, 5e9, 20e9],
        "bandwidth_hz": [1e6, 10e6, 2e6, 20e6],
    },
    "city": {"n_users": 200, "n_servers": 16, "radius_m": 2000},
    "commute": _COMMUTE,
    "festival": _MOBILE
    | {
        "n_users": 40,
        "n_servers": 4,
        "min_speed_mps": 0.75,
        "max_speed_mps": 2.25,
        "server_cpu_hz": 4e9,
        "bandwidth_hz": 2e6,
        "crowd_share": 0.6,
        "active_share": 0.5,
    },
    "metro": _MOBILE
    | {"n_users": 200, "n_servers": 16, "radius_m": 3000, "crowd_share": 0.3, "active_share": 0.7},
    "streets": _COMMUTE | {"movement": "street_grid", "channel": "shadowing"},
}

# With the paper's 1 GHz, a device would finish a task sooner and more cheaply than any server.
_TASKS = {"problem": TASKS, "state_bits": None, "episode_length": 16, "user_cpu_hz": 1e8}
PRESETS |= {
    "sensors": PRESETS["commute"] | _TASKS | {"task_rate_hz": 0.075},
    "stadium": PRESETS["festival"]
    | _TASKS
    | {"task_rate_hz": 0.1, "server_cpu_hz": 1e10, "bandwidth_hz": 5e6},
    "district": PRESETS["metro"] | _TASKS | {"task_rate_hz": 0.065},
}
# The scale of Tang and Wong's experiments. docs/decentralised.md says how their queues differ from ours.
PRESETS["factory"] = _TASKS | {
    "n_users": 50,
    "n_servers": 5,
    "user_cpu_hz": 2.5e9,
    "server_cpu_hz": 41.8e9,
    "episode_length": 10,
    "slot_s": 1.0,
    "task_rate_hz": 3.0,
    "task_classes": [("all", 1.0, 1.0, 1.0)],
    "min_data_bits": 2e6,
    "max_data_bits": 5e6,
    "user_cycles_per_bit": 297,
    "server_cycles_per_bit": 297,
    "block_cycles_per_bit": 0,
    "block_bits": 0,
    "validation_cycles": 0,
    "objective": "cost",
    "delay_weight": 1.0,
    "energy_weight": 0.0,
    "serial_uploads": True,
    "status_interval_s": 0.5,
    # Our radio is limited by power, so that a good link runs at 10 to 15 Mbps with any number of units.
    "radius_m": 50,
    "min_distance_m": 25,
    "path_loss_db_at_1km": 125,
    "path_loss_db_per_decade": 20,
    "max_power_w": 1e-3,
    "bandwidth_hz": 100e6,
    "fading": False,
    "min_speed_mps": 0,
    "max_speed_mps": 0,
}


def preset_of(scenario: Scenario) -> str | None:
    """The name of the preset that has the same fields as `scenario`, if there is one."""
    size = scenario.n_users, scenario.n_servers
    for name, fields in PRESETS.items():
        preset = Scenario(name=scenario.name, **fields)
        if (preset.n_users, preset.n_servers) == size and preset == scenario:
            return name
    return None
