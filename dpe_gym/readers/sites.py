"""Servers and users from CSV files."""

import difflib
import itertools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.model.network import Spec, check_size, specs
from dpe_gym.readers import delimited, units
from dpe_gym.readers.delimited import Row
from dpe_gym.readers.geography import Coordinates, in_metres
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Range

MAX_SITES = 1_000_000
_MAX_TITLE_ROWS = 50
_RESOURCE = re.compile(r"cpu|bandwidth|capacity|power|data_?size")

_ALIASES = {
    "latitude": ("lat", "lat_deg", "latitude_deg"),
    "longitude": ("lon", "lng", "long", "lon_deg", "longitude_deg"),
    "x": ("x_m", "east_m", "easting"),
    "y": ("y_m", "north_m", "northing"),
    "name": ("site_name", "server_name", "user_name"),
}
_CANONICAL = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
_COORDINATES = {
    "latitude": Range(-90, 90, "from -90 to 90; are latitude and longitude swapped?"),
    "longitude": Range(-180, 360, "from -180 to 360"),
    "x": checks.FINITE,
    "y": checks.FINITE,
}
_SPECS = {name: spec for name, spec in specs(Scenario).items() if name != "gain"}


class _Sites(NamedTuple):
    coordinates: Coordinates
    names: list[str] | None
    columns: dict[str, Floats]  # NaN where a cell is empty


def site_fields(servers: Path | None, users: Path | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario fields that the two files set. An empty cell takes its value from `settings`."""
    read = {kind: _read(path, kind) for kind, path in (("server", servers), ("user", users)) if path}
    if not read:
        return {}
    counts = {
        kind: settings.get(f"n_{kind}s", getattr(Scenario, f"n_{kind}s")) for kind in ("user", "server")
    }
    counts |= {kind: len(sites.coordinates.values) for kind, sites in read.items()}
    shape = checks.integer("n_users", counts["user"]), checks.integer("n_servers", counts["server"])
    check_size(*shape)
    fields: dict[str, Any] = {}
    positions = in_metres([sites.coordinates for sites in read.values()])
    for (kind, sites), position in zip(read.items(), positions, strict=True):
        fields[f"{kind}_position_m"] = position
        if sites.names is not None:
            fields[f"{kind}_names"] = sites.names
        for name, column in sites.columns.items():
            if name in fields:
                raise ValueError(f"{name} is a column of both {servers} and {users}; keep it in one")
            filled = _fill_gaps(name, column, sites.coordinates, settings)
            per_link = _SPECS[name].per == "link"
            fields[name] = (
                np.full(shape, filled[:, None] if kind == "user" else filled) if per_link else filled
            )
    return fields


def _fill_gaps(name: str, column: Floats, source: Coordinates, settings: Mapping[str, Any]) -> Floats:
    empty = np.isnan(column)
    if not empty.any():
        return column
    default = settings.get(name, getattr(Scenario, name))
    if default is None or np.ndim(default):
        raise ValueError(
            f"{source.path}, row {source.lines[empty.argmax()]}: {name} is empty, "
            "and the scenario has no single value to put there"
        )
    return np.where(empty, checks.number(name, default), column)


def _read(path: Path, kind: str) -> _Sites:
    text = delimited.read_text(path)
    if text.count("\n") > 2 * MAX_SITES:
        raise ValueError(f"{path}: it has more than the limit of {MAX_SITES:,} rows")
    separator, header, axes = _find_header(path, text)
    columns = _column_indices(path, header, axes, kind)
    body = [row for row in delimited.rows(path, text, separator) if row.line > header.line]
    if not 0 < len(body) <= MAX_SITES:
        raise ValueError(
            f"{path}: it has {len(body):,} rows below the header; it must have 1 to {MAX_SITES:,}"
        )
    width = len(header.cells)
    for row in body:
        if any(row.cells[width:]):
            raise ValueError(
                f"{path}, row {row.line}: it has {len(row.cells)} cells and the header has {width}; "
                f"put quotes around a value that contains {separator!r}"
            )
        row.cells.extend([""] * (width - len(row.cells)))
    name_column = columns.pop("name", None)
    mark = delimited.decimal_mark((row.cells[i] for row in body for i in columns.values()), separator)
    values = {name: _numbers(path, name, body, index, mark) for name, index in columns.items()}
    pairs = np.column_stack([values.pop(axis) for axis in axes])
    names = None if name_column is None else [row.cells[name_column] for row in body]
    filled = {name: column for name, column in values.items() if not np.isnan(column).all()}
    return _Sites(Coordinates(path, [row.line for row in body], pairs, "latitude" in axes), names, filled)


def _key(heading: str) -> str:
    key = re.sub(r"[\W_]+", "_", heading.lower()).strip("_")
    return _CANONICAL.get(key, key)


def _find_header(path: Path, text: str) -> tuple[str, Row, tuple[str, str]]:
    head = "\n".join(text.split("\n", 2 * _MAX_TITLE_ROWS)[: 2 * _MAX_TITLE_ROWS])
    for separator in delimited.SEPARATORS:
        for row in itertools.islice(delimited.rows(path, head, separator), _MAX_TITLE_ROWS):
            keys = {_key(cell) for cell in row.cells}
            found = [axes for axes in (("latitude", "longitude"), ("x", "y")) if keys.issuperset(axes)]
            if len(found) > 1:
                raise ValueError(
                    f"{path}, row {row.line}: it has both latitude/longitude and x/y columns; keep one pair"
                )
            if found:
                return separator, row, found[0]
    first = text.strip().partition("\n")[0][:80]
    raise ValueError(
        f"{path}, row 1: no header with the columns latitude and longitude, or x and y "
        f"(the file starts {first!r})"
    )


def _column_indices(path: Path, header: Row, axes: tuple[str, str], kind: str) -> dict[str, int]:
    fields = [name for name, spec in _SPECS.items() if spec.per in (kind, "link")]
    columns: dict[str, int] = {}
    for index, heading in enumerate(header.cells):
        key = _key(heading)
        if key in columns:
            raise ValueError(f"{path}, row {header.line}: {heading!r} is a second {key} column; keep one")
        if key in (*axes, "name", *fields):
            columns[key] = index
        elif key in _SPECS:
            warnings.warn(f"{path}: column {heading!r} is ignored: it is not a {kind}'s field", stacklevel=2)
        elif nearest := difflib.get_close_matches(
            key, fields, n=1, cutoff=0 if _RESOURCE.search(key) else 0.8
        ):
            warnings.warn(
                f"{path}: column {heading!r} is ignored; did you mean {nearest[0]!r}?", stacklevel=2
            )
    return columns


def _numbers(path: Path, name: str, body: list[Row], index: int, mark: str) -> Floats:
    spec = _SPECS.get(name) or Spec("", _COORDINATES[name], "m" if name in "xy" else "", "")
    values = np.full(len(body), np.nan)
    for position, row in enumerate(body):
        with files.located(f"{path}, row {row.line}"):
            cell = row.cells[index]
            if not cell:
                if name in _COORDINATES:
                    raise ValueError(f"{name} is empty; every site needs both coordinates")
                continue
            if name in ("latitude", "longitude"):
                # Degrees never reach the thousands, so any mark is a decimal mark.
                cell, cell_mark = cell.replace(",", ".").removesuffix("\u00b0"), "."
            else:
                cell_mark = mark
            with files.located(name):
                plain = delimited.plain_number(cell, cell_mark)
            values[position] = checks.number(name, units.in_si(name, plain, spec.unit), spec.allowed)
    return values
