"""Scenarios from a preset's name or a TOML file, with overrides."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dpe_gym.model.network import specs
from dpe_gym.readers import units
from dpe_gym.readers.delimited import read_toml
from dpe_gym.readers.gains import read_gains
from dpe_gym.readers.sites import site_fields
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike

_FILE_KEYS = ("servers_file", "users_file", "gain_file")
_KEYS = [*(field.name for field in dataclasses.fields(Scenario)), *_FILE_KEYS, "gain_unit"]
_SPECS = specs(Scenario)

ScenarioLike = Scenario | PathLike | Mapping[str, Any]


def load_scenario(scenario: ScenarioLike = "paper", **fields: Any) -> Scenario:
    """A preset's name, a TOML file, a dict with such a file's keys, or a Scenario, with `fields` overridden.

    Values may carry units, as in `bandwidth_hz="5 MHz"`. Sites come from `servers_file` and `users_file`,
    and measured gains from `gain_file` with `gain_unit` ("linear" or "dB").
    """
    checks.keywords("scenario field", fields, _KEYS)
    overrides = _in_si(fields)
    if isinstance(scenario, Scenario):
        return _build(scenario._values(), overrides, overrides) if fields else scenario
    if isinstance(scenario, str) and scenario in PRESETS:
        return _build({"name": scenario, **PRESETS[scenario]}, overrides, overrides)
    if isinstance(scenario, Mapping):
        return _from_document(files.without_format(scenario), overrides, None)
    if not isinstance(scenario, str | os.PathLike):
        raise ValueError(
            f"scenario is {scenario!r}; it must be a preset's name, a TOML file, a dict or a Scenario"
        )
    path = Path(scenario)
    if not path.suffix and not path.is_file():
        checks.one_of("scenario", str(scenario), [*PRESETS, "a .toml file"])
    stated = read_toml(path)
    with files.located(path):
        return _from_document(stated, overrides, path)


def _from_document(stated: dict[str, Any], overrides: dict[str, Any], path: Path | None) -> Scenario:
    """`path` is the file that stated this, if any. It names the scenario, and other files are beside it."""
    preset = stated.pop("preset", "paper")
    checks.one_of("preset", preset, PRESETS)
    stated = _in_si(stated)
    if path is not None:
        stated |= {key: path.parent / stated[key] for key in stated.keys() & _FILE_KEYS}
    name = preset if path is None else path.stem
    return _build({"name": name, **PRESETS[preset]}, stated | overrides, overrides)


def _in_si(fields: dict[str, Any]) -> dict[str, Any]:
    checks.all_of("scenario field", fields, [*_KEYS, "preset"] if "preset" not in fields else _KEYS)
    for key in fields.keys() & _FILE_KEYS:
        if not isinstance(fields[key], str | os.PathLike):
            raise ValueError(f"{key} is {fields[key]!r}; it must be the path of a file")
    return {
        name: units.in_si(name, value, _SPECS[name].unit) if name in _SPECS else value
        for name, value in fields.items()
    }


def _build(base: dict[str, Any], stated: dict[str, Any], overrides: dict[str, Any]) -> Scenario:
    """Later wins: the base, what was stated, the columns of site files, and keyword overrides."""
    stated = dict(stated)
    servers, users, gains = (Path(stated.pop(key)) if key in stated else None for key in _FILE_KEYS)
    unit = stated.pop("gain_unit", None)
    given = stated | site_fields(servers, users, base | stated)
    given |= {name: value for name, value in overrides.items() if name in stated}
    if gains is not None:
        if "gain" in stated:
            raise ValueError("gain and gain_file are both set; give one of them")
        given["gain"] = read_gains(gains, unit, given.get("user_names"), given.get("server_names"))
    elif unit is not None:
        raise ValueError(f"gain_unit is {unit!r}, but there is no gain_file for it to describe")

    # Given sites set the size unless it is stated, and measured gains are used as they are.
    implied: dict[str, Any] = {}
    if given.get("gain") is not None:
        implied["fading"] = False
        if (gain := checks.floats("gain", given["gain"])).ndim == 2:
            implied["n_users"], implied["n_servers"] = gain.shape
    for kind in ("user", "server"):
        name = f"{kind}_position_m"
        if given.get(name) is not None and np.ndim(position := checks.floats(name, given[name])) == 2:
            implied[f"n_{kind}s"] = len(position)
    size = implied.get("n_users"), implied.get("n_servers")
    if gains is not None and given["gain"].shape != size:
        raise ValueError(
            f"{gains}: it has {len(given['gain'])} rows and {given['gain'].shape[1]} columns; it must have "
            f"a row for each of the {size[0]} users and a column for each of the {size[1]} servers"
        )
    return Scenario(**(base | implied | given))
