"""`dpe scenario`: a scenario as a commented TOML file to edit."""

import json
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from typer import Argument

from dpe_bench.problems import PROBLEMS
from dpe_gym import Scenario, load_scenario
from dpe_gym.model.network import specs
from dpe_gym.readers.cells.units import UNITS
from dpe_gym.scenarios.parameters import MOBILITY_FIELDS, TASK_FIELDS
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.support import checks

_EXAMPLE_DATA_BITS = 8e6
# For each SI unit, the units to print in, largest first. Any other is printed as it is.
_SHOWN_UNITS = {"Hz": ("GHz", "MHz", "Hz"), "bit": ("MB", "KB"), "bps": ("Mbps",)}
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
# fading = {fading}  # new Rayleigh fading at each step; off by default with measured gains

# channel = "{channel}"  # path_loss, shadowing, or the name of a model that you register

# Your own sites and gains, in files relative to this one. A smaller n_users or n_servers samples from them.
# servers_file = "servers.csv"  # latitude and longitude, or x and y in metres; name; any server field
# users_file = "users.csv"  # likewise, with any user field
"""


def print_scenario(name: Annotated[str, Argument(help=f"{', '.join(PRESETS)}.")] = "paper") -> None:
    """Print a commented scenario file to edit."""
    print(scenario_text(name), end="")


def scenario_text(name: str) -> str:
    checks.one_of("preset", name, PRESETS)
    scenario = load_scenario(name)
    problem = PROBLEMS[scenario.problem]
    channel, fading = scenario.channel or "path_loss", json.dumps(scenario.fading)
    head = _HEAD.format(name=name, scenario=scenario, channel=channel, fading=fading)
    lines = [head + problem.scenario_file_lines(scenario).rstrip()]
    for heading, own_fields in problem.scenario_sections.items():
        lines += _section(heading, [field for field in own_fields if field in specs(Scenario)], scenario)
    of_one_problem = {*MOBILITY_FIELDS, *TASK_FIELDS}
    for per, heading in _SECTIONS.items():
        fields = [field for field, spec in specs(Scenario).items() if spec.per == per]
        lines += _section(heading, [field for field in fields if field not in of_one_problem], scenario)
    return "\n".join(lines) + "\n"


def _section(heading: str, fields: Iterable[str], scenario: Scenario) -> list[str]:
    lines = ["", f"# {heading}"]
    for field in fields:
        spec = specs(Scenario)[field]
        value = _EXAMPLE_DATA_BITS if field == "data_bits" else getattr(scenario, field)
        if value is not None:
            lines.append(f"# {field} = {json.dumps(_shown(value, spec.unit))}  # {spec.meaning}")
    return lines


def _shown(value: Any, kind: str) -> Any:
    if np.ndim(value):
        return [_shown(entry, kind) for entry in value.tolist()]
    if not kind:
        return value
    choices = _SHOWN_UNITS.get(kind, (kind,))
    unit = next((unit for unit in choices if value >= UNITS[kind][unit]), choices[-1])
    return f"{value / UNITS[kind][unit]:g} {unit}"
