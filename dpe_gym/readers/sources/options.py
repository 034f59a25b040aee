"""The settings that say how to read site files, traces and task logs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.readers.cells import coordinates, units
from dpe_gym.readers.sources.geography import Area
from dpe_gym.readers.sources.sites import SPECS, field_names
from dpe_gym.readers.text.columns import TIME_NAMES, USER_NAMES, Stated, parse_columns
from dpe_gym.readers.text.headings import DEGREES, LENGTHS
from dpe_gym.readers.text.log_headings import HEADINGS
from dpe_gym.support import checks, files
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE

_PLACE_FILES = ("servers_file", "users_file", "traces_file")
# Each setting, and the files that it describes.
READING_KEYS = {
    "columns": (*_PLACE_FILES, "tasks_file"),
    "xy_unit": _PLACE_FILES,
    "centre": _PLACE_FILES,
    "merge_within_m": ("servers_file",),
    "day_first": ("traces_file", "tasks_file"),
    "size_unit": ("tasks_file",),
    "gain_unit": ("gain_file",),
    "gain_variable": ("gain_file",),
}


class Options(NamedTuple):
    columns: dict[str, Stated]
    xy_unit: str | None
    centre: Any
    merge_within_m: float | None
    day_first: bool | None
    max_gap_s: float
    slot_s: float
    log_columns: Stated
    size_unit: str | None

    @property
    def fine_step_s(self) -> float:
        """The time between points that leaves neither a gap nor a slot without a point."""
        return min(self.max_gap_s, self.slot_s)


def options_from(stated: Mapping[str, Any], settings: Mapping[str, Any]) -> Options:
    """Check the reading keys among `stated`. One without its file is refused, as it would do nothing."""
    for key, file_keys in READING_KEYS.items():
        if stated.get(key) is not None and not stated.keys() & file_keys:
            wanted = " or ".join(file_keys)
            raise ValueError(f"{key} is {stated[key]!r}, but there is no {wanted} for it to describe")
    columns, xy_unit = stated.get("columns"), stated.get("xy_unit")
    merge_within_m, day_first = stated.get("merge_within_m"), stated.get("day_first")
    if xy_unit is not None and str(xy_unit) not in LENGTHS:
        checks.one_of("xy_unit", xy_unit, coordinates.XY_UNITS)
    if merge_within_m is not None:
        merge_within_m = units.in_si("merge_within_m", merge_within_m, "m")
        merge_within_m = checks.number("merge_within_m", merge_within_m, NON_NEGATIVE)
    if day_first is not None:
        day_first = checks.flag("day_first", day_first)
    names = dict.fromkeys([*USER_NAMES, *TIME_NAMES, "date", *field_names("server"), *field_names("user")])
    by_file = {} if columns is None else parse_columns(columns, names | HEADINGS)
    log_columns = _take_log_columns(by_file, stated) if "tasks_file" in stated else {}
    if (size_unit := stated.get("size_unit")) is not None:
        units.factor_of(str(size_unit), "bit", f"size_unit is {size_unit!r}, which is unknown or ambiguous")
    max_gap_s = checks.number("max_gap_s", settings["max_gap_s"], SPECS["max_gap_s"].allowed)
    slot_s = checks.number("slot_s", settings["slot_s"], SPECS["slot_s"].allowed)
    centre = stated.get("centre")
    return Options(
        by_file, xy_unit, centre, merge_within_m, day_first, max_gap_s, slot_s, log_columns, size_unit
    )


def _take_log_columns(by_file: dict[str, Stated], stated: Mapping[str, Any]) -> Stated:
    """Remove and return the columns for the task log: its own, or those that fit no other file."""
    own, shared = by_file.pop("tasks", {}), by_file.get("", {})
    fits_traces = "traces_file" in stated and shared.keys() <= {"time", "user"}
    is_only_file = not stated.keys() & _PLACE_FILES
    if is_only_file or (shared.keys() <= HEADINGS.keys() and not fits_traces):
        own = by_file.pop("", {}) | own
    for role in by_file if is_only_file else ():
        raise ValueError(f"columns.{role} is set, but there is no {role}_file for it to describe")
    return own


def area_of(centre: Any, radius_m: Any, unit: str) -> Area:
    """The disc round `centre`, which is two numbers or one text, in the `unit` of the files' coordinates."""
    radius_m = checks.number("radius_m", radius_m, POSITIVE)
    in_degrees = unit == DEGREES
    parts = centre.tolist() if isinstance(centre, np.ndarray) else centre
    if isinstance(centre, str) and (east_north := coordinates.split_point(centre, east_first=not in_degrees)):
        parts = east_north[::-1] if in_degrees else east_north
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        wanted = 'latitude and longitude, as [48.2, 16.36] or "48.2,16.36"' if in_degrees else "x and y"
        raise ValueError(f"centre is {centre!r}; it must be {wanted}")
    with files.located("centre"):
        names = coordinates.axis_names(unit)
        values = [
            coordinates.read_cell(name, str(part), unit, ".") for name, part in zip(names, parts, strict=True)
        ]
    return Area(np.array(values), radius_m, in_degrees)
