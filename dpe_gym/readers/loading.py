"""Scenarios from a preset's name or a TOML file, with overrides."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dpe_gym.model.network import specs
from dpe_gym.readers.cells import units
from dpe_gym.readers.sources.coverage import warn_of_unusable_links
from dpe_gym.readers.sources.gains import read_gains
from dpe_gym.readers.sources.options import READING_KEYS, Options, options_from
from dpe_gym.readers.sources.position_fields import Reading, read_positions
from dpe_gym.readers.sources.task_fields import implied_by_log, unread_task_fields
from dpe_gym.readers.text.delimited import read_toml
from dpe_gym.readers.text.messages import warn
from dpe_gym.scenarios.models import ARRIVALS, CHANNEL, MOVEMENT, ModelKind
from dpe_gym.scenarios.parameters import MOBILITY_FIELDS, TASK_FIELDS, state_bits_error
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.scenario import Scenario, refuse_own_draws
from dpe_gym.scenarios.task_classes import class_tables
from dpe_gym.scenarios.traces import Traces
from dpe_gym.scenarios.windows import most_users
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats
from dpe_gym.support.files import PathLike

_FILE_KEYS = ("servers_file", "users_file", "traces_file", "gain_file", "tasks_file")
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Scenario)}
_KEYS = [*(name for name in _DEFAULTS if name != "problem"), *_FILE_KEYS, *READING_KEYS]
_SPECS = specs(Scenario)
_CLASS_UNITS = {"deadline_s": "s", "cycles_per_bit": "", "data_bits": "bit"}
# The fields that only some of the built-in models read.
_READ_BY: dict[ModelKind, dict[str, tuple[str, ...]]] = {
    MOVEMENT: {
        "min_speed_mps": ("waypoints", "street_grid", "gauss_markov"),
        **dict.fromkeys(("crowd_share", "venue_radius_m", "venue_slots"), ("waypoints",)),
        **dict.fromkeys(("hotspot_radius_m", "user_position_m"), ("waypoints",)),
        **dict.fromkeys(("block_m", "max_stop_s"), ("street_grid",)),
        "memory_s": ("gauss_markov",),
    },
    CHANNEL: dict.fromkeys(("shadowing_db", "shadowing_distance_m"), ("shadowing",)),
    ARRIVALS: dict.fromkeys(("burst_factor", "burst_share", "burst_s"), ("bursts",)),
}

ScenarioLike = Scenario | PathLike | Mapping[str, Any]
# A scenario, and for each file that was read a line with its counts, extent and unit.
Loaded = tuple[Scenario, list[str]]


def load_scenario(scenario: ScenarioLike = "paper", **fields: Any) -> Scenario:
    """A preset's name, a TOML file, a dict with such a file's keys, or a Scenario, with `fields` overridden.

    Values may carry units, as in `bandwidth_hz="5 MHz"`. Sites come from `servers_file` and `users_file`,
    recorded movement from `traces_file`, and measured gains from `gain_file` with `gain_unit` ("linear" or
    "dB"). `columns` names the columns of a file with an odd header or none, and `centre` with `radius_m`
    keeps one area. `tasks_file` replays a log of tasks, whose sizes are in `size_unit` unless it states one.
    `movement`, `channel` and `arrivals` take a function, or the name of a built-in or registered one.
    """
    return read_scenario(scenario, **fields)[0]


def read_scenario(scenario: ScenarioLike = "paper", **fields: Any) -> Loaded:
    """As `load_scenario`, but also return a line for each file that says what was read."""
    checks.keywords("scenario field", fields, _KEYS)
    overrides = _in_si(fields)
    if isinstance(scenario, Scenario):
        refuse_own_draws(scenario)
        base = scenario._values() | {"problem": scenario.problem}
        return _build(base, overrides, overrides, type(scenario)) if fields else (scenario, [])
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


def _from_document(stated: dict[str, Any], overrides: dict[str, Any], path: Path | None) -> Loaded:
    """Build the scenario of a dict or of the TOML file at `path`, beside which its other files lie."""
    preset = stated.pop("preset", "paper")
    checks.one_of("preset", preset, PRESETS)
    stated = _in_si(stated)
    if _has_tasks(overrides) and not _has_tasks(PRESETS[preset] | stated):
        stated.pop("state_bits", None)  # the keywords turn a mobility scenario into a task scenario
    if path is not None:
        stated |= {key: path.parent / stated[key] for key in stated.keys() & _FILE_KEYS}
    name = preset if path is None else path.stem
    return _build({"name": name, **PRESETS[preset]}, stated | overrides, overrides)


def _in_si(fields: dict[str, Any]) -> dict[str, Any]:
    checks.all_of("scenario field", fields, [*_KEYS, "preset"] if "preset" not in fields else _KEYS)
    for key in fields.keys() & _FILE_KEYS:
        if not isinstance(fields[key], str | os.PathLike):
            raise ValueError(f"{key} is {fields[key]!r}; it must be the path of a file")
    converted = {
        name: units.in_si(name, value, _SPECS[name].unit) if name in _SPECS else value
        for name, value in fields.items()
    }
    if fields.get("task_classes") is not None:
        converted["task_classes"] = [
            table | {name: units.in_si(name, table.get(name), unit) for name, unit in _CLASS_UNITS.items()}
            for table in class_tables(fields["task_classes"])
        ]
    return converted


def _has_tasks(fields: dict[str, Any]) -> bool:
    return any(fields.get(name) is not None for name in (*TASK_FIELDS, "tasks_file"))


def _check_task_fields(stated: dict[str, Any]) -> None:
    if "state_bits" in stated:
        raise state_bits_error(stated["state_bits"])
    for name in stated.keys() & TASK_FIELDS.keys():
        if stated[name] is None and TASK_FIELDS[name] is not None:
            raise ValueError(f"{name} is None, but a task scenario needs it; give a value or leave it out")


def _build(
    base: dict[str, Any], stated: dict[str, Any], overrides: dict[str, Any], cls: type[Scenario] = Scenario
) -> Loaded:
    """Merge the fields. From the strongest down: keywords, site files' columns, `stated`, `base`."""
    if _has_tasks(base) or _has_tasks(stated):
        _check_task_fields(stated)
    if stated.get("state_bits", 0) is None:
        _refuse_mobility_fields(overrides if "state_bits" in overrides else stated)
    if "traces_file" in stated:
        for key in stated.keys() & {"users_file", "gain_file", "traces"}:
            raise ValueError(f"traces_file and {key} are both set; the traces give the users and their gains")
    roles = [role for role in ("servers", "users", "traces") if f"{role}_file" in stated]
    paths = {role: Path(stated[f"{role}_file"]) for role in roles}
    given = {name: value for name, value in stated.items() if name not in (*_FILE_KEYS, *READING_KEYS)}
    settings = _DEFAULTS | base | given
    options = options_from(stated, settings)
    reading = read_positions(paths, options, settings)
    given |= reading.fields | {name: value for name, value in overrides.items() if name in given}
    if "gain_file" in stated:
        given["gain"] = _measured_gains(stated, given, reading)
    implied = _implied_by_sites(given)
    if "traces" in paths:
        implied |= _implied_by_traces(reading, options, _DEFAULTS | base, given)
    if "tasks_file" in stated:
        if "task_log" in stated:
            raise ValueError("tasks_file and task_log are both set; give one of them")
        settings = _DEFAULTS | base | implied | given
        implied |= implied_by_log(Path(stated["tasks_file"]), options, reading, settings, given)
    scenario = cls(**(base | implied | given))
    _warn_of_unread_fields(scenario, _DEFAULTS | base, given)
    if paths:
        warn_of_unusable_links(scenario, paths.values(), reading.middle)
    return scenario, reading.notes


def _warn_of_unread_fields(scenario: Scenario, base: dict[str, Any], given: dict[str, Any]) -> None:
    """Warn of a field that the chosen built-in model ignores. A user's own function may read any."""
    reasons = {}
    for role, readers in _READ_BY.items():
        model = getattr(scenario, role.name) or role.defaults[0]
        if role is MOVEMENT and scenario.traces is not None:
            model = "traces"
        for name, models in readers.items():
            if model == "traces" and isinstance(model, str):
                reasons[name] = "the traces replace the mobility model"
            elif isinstance(model, str) and model not in models:
                reasons[name] = f"the {role.name} {'are' if role is ARRIVALS else 'is'} {model}"
    if scenario.problem is TASKS and "task_log" not in given:  # a stored log comes with all other fields
        reasons |= unread_task_fields(scenario)
    for name, reason in reasons.items():
        if name in given and not np.array_equal(given[name], base[name]):
            warn(f"{name} has no effect, as {reason}")


def _refuse_mobility_fields(stated: dict[str, Any]) -> None:
    for name in (*MOBILITY_FIELDS, "traces_file"):
        if stated.get(name) is not None and np.any(stated[name] != getattr(Scenario, name, None)):
            raise ValueError(f"state_bits is None, which makes the scenario static; leave out {name}")


def _measured_gains(stated: dict[str, Any], given: dict[str, Any], reading: Reading) -> Floats:
    if "gain" in stated:
        raise ValueError("gain and gain_file are both set; give one of them")

    def known(kind: str) -> list[list[str]] | None:
        names = given.get(f"{kind}_names")
        if isinstance(names, list | tuple):
            return [list(names), *reading.labels.get(kind, [])]
        return reading.labels.get(kind)

    path = Path(stated["gain_file"])
    unit, variable = stated.get("gain_unit"), stated.get("gain_variable")
    gain = read_gains(path, unit, variable, known("user"), known("server"))
    implied = _implied_by_sites(given | {"gain": gain})
    if gain.shape != (implied["n_users"], implied["n_servers"]):
        raise ValueError(
            f"{path}: it has {gain.shape[0]} rows and {gain.shape[1]} columns; it must have a row for each "
            f"of the {implied['n_users']} users and a column for each of the {implied['n_servers']} servers"
        )
    levels_db = 10 * np.log10(gain[gain > 0])
    span = f"from {levels_db.min():.0f} to {levels_db.max():.0f} dB" if levels_db.size else "all 0"
    reading.notes.append(f"{path}: gains for {gain.shape[0]:,} x {gain.shape[1]:,} users x servers, {span}")
    return gain


def _implied_by_sites(given: dict[str, Any]) -> dict[str, Any]:
    """The fields that sites and gains imply: the network's size, and no fading on measured gains."""
    implied: dict[str, Any] = {}
    if given.get("gain") is not None:
        implied["fading"] = False
        if (gain := checks.floats("gain", given["gain"])).ndim == 2:
            implied["n_users"], implied["n_servers"] = gain.shape
    for kind in ("user", "server"):
        name = f"{kind}_position_m"
        if given.get(name) is not None and np.ndim(position := checks.floats(name, given[name])) == 2:
            implied[f"n_{kind}s"] = len(position)
    return implied


def _implied_by_traces(
    reading: Reading, options: Options, base: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    """The fields that follow the traces: the episode's size, the radius, top speed and longest gap."""
    traces: Traces = reading.fields["traces"]
    max_gap_s = options.max_gap_s
    implied: dict[str, Any] = {"movement": None}
    if reading.states_absences and "max_gap_s" not in given:
        implied["max_gap_s"] = max_gap_s = options.fine_step_s  # a longer one would bridge the absences
    spells = traces.spells(options.slot_s, max_gap_s)
    implied["episode_length"] = min(base["episode_length"], int(spells.last.max()) + 1)
    n_slots = checks.integer("episode_length", (implied | given)["episode_length"])
    implied["n_users"] = min(base["n_users"], most_users(spells, n_slots))
    implied["max_speed_mps"] = max(base["max_speed_mps"], traces.top_speed_mps())
    if options.centre is None:
        implied["radius_m"] = traces.radius_m()
    return implied
