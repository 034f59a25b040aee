"""The named scenarios."""

from typing import Any

from dpe_gym.scenarios.scenario import Scenario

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
}


def preset_of(scenario: Scenario) -> str | None:
    """The preset that `scenario` is, under whatever name."""
    size = scenario.n_users, scenario.n_servers
    for name, fields in PRESETS.items():
        preset = Scenario(name=scenario.name, **fields)
        if (preset.n_users, preset.n_servers) == size and preset == scenario:
            return name
    return None
