"""A scenario as a commented TOML file to edit."""

import json
from typing import Any

import numpy as np

from dpe_gym import Scenario, load_scenario
from dpe_gym.model.network import specs
from dpe_gym.readers.units import UNITS
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.support import checks

_SHOWN_UNITS = {
    "Hz": ("GHz", "MHz"),
    "W": ("W",),
    "bit": ("MB", "KB"),
    "bps": ("Mbps",),
    "m": ("m",),
    "s": ("s",),
    "m/s": ("m/s",),
    "dB": ("dB",),
    "dBm/Hz": ("dBm/Hz",),
}
_SECTIONS = {
    "user": "Users. One value for all, or a list with one for each user.",
    "server": "Servers. One value for all, or a list with one for each server.",
    "link": "Links. One value for all, or a list of lists, users x servers.",
    "one": "The whole network.",
}
_HEAD = """\
# A dpe-gym scenario. Its path works wherever a preset's name does.
# Remove the # before a line to change it; the rest comes from the preset.
# Numbers are in SI units, or in quotes with a unit: "10 MHz", "23 dBm", "2 MB".
preset = "{name}"

# n_users = {scenario.n_users}
# n_servers = {scenario.n_servers}
# episode_length = {scenario.episode_length}  # steps on one placement
# fading = true  # new Rayleigh fading at each step; off by default with measured gains

# Your own sites and gains, in files relative to this one. A smaller n_users or n_servers samples from them.
# servers_file = "servers.csv"  # latitude and longitude, or x and y in metres; name; any server field
# users_file = "users.csv"  # likewise, with any user field
# gain_file = "gains.csv"  # or .npy; a row for each user, a column for each server
# gain_unit = "dB"  # or "linear"
"""


def scenario_text(name: str) -> str:
    checks.one_of("preset", name, PRESETS)
    scenario = load_scenario(name)
    lines = [_HEAD.format(name=name, scenario=scenario).rstrip()]
    for per, heading in _SECTIONS.items():
        lines += ["", f"# {heading}"]
        for field, spec in specs(Scenario).items():
            value = 8e6 if field == "data_bits" else getattr(scenario, field)
            if spec.per == per and value is not None:
                lines.append(f"# {field} = {json.dumps(_shown(value, spec.unit))}  # {spec.meaning}")
    return "\n".join(lines) + "\n"


def _shown(value: Any, kind: str) -> Any:
    if np.ndim(value):
        return [_shown(entry, kind) for entry in value.tolist()]
    if not kind:
        return value
    unit = next((unit for unit in _SHOWN_UNITS[kind] if value >= UNITS[kind][unit]), _SHOWN_UNITS[kind][-1])
    return f"{value / UNITS[kind][unit]:g} {unit}"
