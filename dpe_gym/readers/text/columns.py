"""The `columns` setting, which names the columns of a file with no header or an odd one."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

from dpe_gym.readers.text import headings
from dpe_gym.support import checks

POSITION_NAMES = {*headings.AXES, "position", "lat_lon", "lon_lat", "polyline"}
TIME_NAMES = ("time", "end_time", "duration")
USER_NAMES = ("user", "id", "name")
FILES = ("servers", "users", "traces", "tasks")

# For each name, its columns: a heading, or a number counted from 1.
Stated = dict[str, tuple[int | str, ...]]

_POSITIONS = ({"latitude", "longitude"}, {"x", "y"}, {"position"}, {"lat_lon"}, {"lon_lat"}, {"polyline"})
_EXAMPLE = '{ latitude = 8, longitude = 7 } or "latitude=8,longitude=7"'


def parse_columns(setting: Any, names: Collection[str]) -> dict[str, Stated]:
    """The columns that are stated for each of FILES, and under "" those that are tied to no one file."""
    if isinstance(setting, str):
        setting = _from_text(setting)
    if not isinstance(setting, Mapping):
        raise ValueError(f"columns is {setting!r}; it must be like {_EXAMPLE}")
    tables = {"": {name: value for name, value in setting.items() if name not in FILES}}
    for file in setting.keys() & FILES:
        if not isinstance(setting[file], Mapping):
            raise ValueError(f"columns.{file} is {setting[file]!r}; it must be like {_EXAMPLE}")
        tables[file] = setting[file]
    return {file: _checked(table, names) for file, table in tables.items() if table}


def _from_text(text: str) -> dict[str, Any]:
    """Turn a flag's text, such as "servers.latitude=8,time=6+7", into the dict that a TOML file has."""
    setting: dict[str, Any] = {}
    for entry in filter(str.strip, text.split(",")):
        target, equals, value = map(str.strip, entry.partition("="))
        if not equals:
            raise ValueError(f"columns is {text!r}; it must be like {_EXAMPLE}")
        file, _, name = target.rpartition(".")
        if file:
            checks.one_of("file in columns", file, FILES)
        table = setting.setdefault(file, {}) if file else setting
        table[name] = [part.strip() for part in value.split("+")]
    return setting


def _checked(table: Mapping[str, Any], names: Collection[str]) -> Stated:
    stated: Stated = {}
    for given_name, value in table.items():
        name = headings.key(str(given_name))
        checks.one_of("name in columns", name, [*sorted(POSITION_NAMES), *names])
        entries = value if isinstance(value, list | tuple) and value else [value]
        stated[name] = tuple(_entry(name, entry) for entry in entries)
    if "date" in stated:
        stated["time"] = stated.pop("date") + stated.get("time", ())
    position = stated.keys() & POSITION_NAMES
    if position and position not in _POSITIONS:
        raise ValueError(
            f"columns names {' and '.join(sorted(position))}; the position must be latitude and longitude, "
            "x and y, or one column as position, lat_lon, lon_lat or polyline"
        )
    if len(position) == 2 and len({stated[name] for name in position}) == 1:  # both in one column
        first, second = sorted(position)
        stated["position" if first == "latitude" else "lon_lat"] = stated.pop(first)
        del stated[second]
    return stated


def _entry(name: str, entry: Any) -> int | str:
    if isinstance(entry, str) and entry.isdecimal():
        entry = int(entry)
    if isinstance(entry, str) and entry:
        return entry
    if isinstance(entry, bool) or not isinstance(entry, numbers.Integral) or int(entry) < 1:
        raise ValueError(f"columns.{name} is {entry!r}; it must be a heading, or a number counted from 1")
    return int(entry)
