"""Coordinates from cells: decimal degrees, degrees with minutes and seconds, WKT, and lengths."""

import math
import re

import numpy as np

from dpe_gym.readers.cells import numerals, units
from dpe_gym.readers.text.delimited import MISSING
from dpe_gym.readers.text.headings import DEGREES, LENGTHS, Position
from dpe_gym.readers.text.messages import warn
from dpe_gym.readers.text.table import Chunk
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Range

Causes = dict[int, str]  # an error message for each row that cannot be read
XY_UNITS = ("m", "km", "ft", "us-ft", "mi", DEGREES)

_EQUATOR_RADIUS_M = 6_378_137.0
_RANGES = {
    "latitude": Range(-90, 90, "from -90 to 90; are latitude and longitude swapped?"),
    "longitude": Range(-180, 360, "from -180 to 360"),
    "x": checks.FINITE,
    "y": checks.FINITE,
}
_COMPASS = {"latitude": "NS", "longitude": "EW"}
_ANGLE = re.compile(r"([-+]?)(\d+(?:\.\d*)?|\.\d+)(?:[ -]+(\d+(?:\.\d*)?))?(?:[ -]+(\d+(?:\.\d*)?))?")
# As in 481236N. The empty group stands for the sign, so that the groups are those of _ANGLE.
_PACKED_ANGLE = re.compile(r"()(\d{2,3}) ?(\d\d)(\d\d(?:\.\d+)?)")
# Degree signs and their look-alikes, primes, quotes, and what is left of them after a wrong decoding.
_ANGLE_MARKS = re.compile(
    r"[\s:°º˚*'\"`\u00b4\u2018\u2019\u201c\u201d\u2032\u2033\ufffd\u00c2]+|deg|(?<=\d)[dm]"
)
_WKT = re.compile(
    r"(?:SRID=\d+;)?\s*(?:MULTI)?POINT\s*Z?M?\s*\(+\s*([^\s(),]+)\s+([^\s(),]+)[^(),]*\)+", re.I
)
# What may stand between two coordinates in one cell, the surest first.
_SEPARATORS = (r"\s*[;/|]\s*", r",\s+", r"\s+", ",", r"(?<=[NSEW])[\s,]*", r"[\s,]+(?=[NSEW])")


def with_unit(position: Position, xy_unit: str | None) -> Position:
    """`position` with its unit settled: DEGREES, a key of LENGTHS, or "" for x and y with none."""
    if position.unit == DEGREES or position.unit in LENGTHS:
        return position._replace(mercator=None) if xy_unit == DEGREES else position
    if xy_unit is not None:
        return position._replace(unit=xy_unit)
    if position.unit:
        raise ValueError(
            f"x and y are in {position.unit!r}, which is no known unit; "
            f"set xy_unit (--xy-unit) to one of {', '.join(XY_UNITS)}"
        )
    return position if "x" in position.columns else position._replace(unit=DEGREES)


def axis_names(unit: str) -> tuple[str, str]:
    return ("latitude", "longitude") if unit == DEGREES else ("x", "y")


def axis_cells(chunk: Chunk, position: Position) -> list[list[str]]:
    """The cells of the two axes, in the order of `axis_names`."""
    if "latitude" in position.columns:
        return [chunk.cells["latitude"], chunk.cells["longitude"]]
    if "x" in position.columns:
        east, north = chunk.cells["x"], chunk.cells["y"]
    else:
        (name,) = position.columns
        east, north = _split_column(chunk, name, east_first=name == "lon_lat" or position.unit != DEGREES)
    return [north, east] if position.unit == DEGREES else [east, north]


def read_coordinates(chunk: Chunk, position: Position, mark: str | None = None) -> tuple[Floats, Causes]:
    """Each row's latitude and longitude, or x and y in metres, (K, 2), and by row why a cell is unreadable.

    Missing and unreadable cells give NaN. `mark` is the decimal mark, if other columns have shown it.
    """
    if position.mercator is not None:
        eccentricity, length_unit = position.mercator
        metres, unread = read_coordinates(chunk, Position(position.columns, length_unit), mark)
        return _from_mercator(metres, eccentricity), unread
    columns, unit = axis_cells(chunk, position), position.unit
    if mark is None:
        mark = "" if unit == DEGREES else numerals.decimal_mark(columns, chunk.separator)
    values = np.empty((len(chunk.lines), 2))
    errors: Causes = {}
    for axis, (name, cells) in enumerate(zip(axis_names(unit), columns, strict=True)):
        if unit == DEGREES:
            # Degrees never reach the thousands, so any mark is a decimal mark.
            quick = numerals.plain_floats(cells, "," if "," in "".join(cells) else ".")
        else:
            quick = numerals.plain_floats(cells, mark) * LENGTHS.get(unit, 1.0)
        in_range = (quick >= _RANGES[name].low) & (quick <= _RANGES[name].high)
        values[:, axis] = np.where(in_range, quick, math.nan)
        for index in np.flatnonzero(~in_range).tolist():
            try:
                if not MISSING.fullmatch(cells[index]):
                    values[index, axis] = read_cell(name, cells[index], unit, mark)
            except ValueError as error:
                errors.setdefault(index, str(error))
    return values, errors


def read_cell(name: str, cell: str, unit: str, mark: str) -> float:
    """One coordinate in any spelling, in degrees or metres."""
    value = _angle(name, cell) if unit == DEGREES else _length(name, cell, mark, LENGTHS.get(unit, 1.0))
    if unit == DEGREES and abs(value) > 1000:
        raise ValueError(
            f"{name} is {cell}, which is not in degrees; "
            "for a map grid, name the columns x and y, and give their unit in xy_unit"
        )
    if not _RANGES[name].low <= value <= _RANGES[name].high:
        raise ValueError(f"{name} is {value:g}; it must be {_RANGES[name].text}")
    return value


def _from_mercator(metres: Floats, eccentricity: float) -> Floats:
    """Latitude and longitude. On an ellipsoid, each round of the iteration gains two digits."""
    east, north = metres.T / _EQUATOR_RADIUS_M
    sine = np.tanh(north)
    for _ in range(6 if eccentricity else 0):
        sine = np.tanh(north + eccentricity * np.arctanh(eccentricity * sine))
    return np.degrees(np.column_stack([np.arcsin(sine), east]))


def _angle(name: str, cell: str) -> float:
    """Degrees from 48.21, 48.21 N, 48°12'36"N, N 48 12.6, 48d12m36s, 48-12-36, 481236N."""
    text = numerals.in_ascii(cell).replace(",", ".").lstrip("'")
    if re.fullmatch(r"[-+]?[\d.]+([eE][-+]\d+)?", text) and text.count(".") < 2 and text.strip("+-."):
        return float(text)
    text = re.sub(r"(?<=\d)(m\s*[\d.]+)s", r"\1", text)  # seconds, not south
    text = _ANGLE_MARKS.sub(" ", text).upper()
    letters = re.findall("[NSEW]", text)
    digits = re.sub("[NSEW]", " ", text).strip()
    if letters:
        digits = digits.rstrip("- ")  # as in 48-12-36-N; with no letter, that could be a minus sign
    match = (letters and _PACKED_ANGLE.fullmatch(digits)) or _ANGLE.fullmatch(digits)
    if match is None or len(letters) > 1:
        raise ValueError(f"{name} is {cell!r}; it must be in degrees, as 48.21 or 48°12'36\"N")
    if letters and letters[0] not in _COMPASS[name]:
        raise ValueError(f"{name} is {cell!r}; are latitude and longitude swapped?")
    sign, *parts = match.groups()
    degrees, *sixtieths = [float(part) for part in parts if part is not None]
    if any(part > 60 for part in sixtieths) or any(part % 1 for part in [degrees, *sixtieths][:-1]):
        raise ValueError(f"{name} is {cell!r}; minutes and seconds run to 60, and only the last has decimals")
    if sign == "-" and letters in (["N"], ["E"]):
        raise ValueError(f"{name} is {cell!r}; its sign and its compass letter disagree")
    size = degrees + sum(part / 60**place for place, part in enumerate(sixtieths, start=1))
    return -size if sign == "-" or letters in (["S"], ["W"]) else size


def _length(name: str, cell: str, mark: str, metres: float) -> float:
    """The cell in metres. `metres` is the size of the column's unit, for a cell that names no unit."""
    with files.located(name):
        plain = numerals.plain_number(cell, mark)
    has_own_unit = plain[-1:].isalpha()
    return units.in_si(name, plain, "m") * (1.0 if has_own_unit else metres)


def _split_column(chunk: Chunk, name: str, east_first: bool) -> tuple[list[str], list[str]]:
    """The east and the north coordinate of each cell of a column of points."""
    cells = chunk.cells[name]
    if name == "lat_lon":
        # Some published files have the latitude first in WKT too.
        cells = [_WKT.sub(r"\1 \2", cell) for cell in cells]
    elif not east_first and any(cell.startswith("[") for cell in cells):
        warn(
            f"{chunk.path}: positions in square brackets are read with the latitude first, unlike in "
            "GeoJSON; name their column lat_lon or lon_lat in columns"
        )
    # A cell that does not split is refused as a coordinate, unless it marks a missing value.
    pairs = [split_point(cell, east_first) or (_unsplit(cell),) * 2 for cell in cells]
    return [east for east, _ in pairs], [north for _, north in pairs]


def _unsplit(cell: str) -> str:
    return cell if MISSING.fullmatch(cell) else f"{cell} (not two coordinates)"


def split_point(cell: str, east_first: bool) -> tuple[str, str] | None:
    """East and north, if `cell` has two parts. WKT and compass letters say which is which."""
    if wkt := _WKT.fullmatch(cell):
        return wkt[1], wkt[2]
    if cell.upper() == "POINT EMPTY":
        return "", ""
    for separator in _SEPARATORS:
        parts = [part for part in re.split(separator, cell.strip("()[] ")) if part]
        if len(parts) == 2 and all(re.search(r"\d", part) for part in parts):
            first, second = parts
            if letter := re.search(r"[NSW]|E(?![-+]\d)", first):
                east_first = letter[0] in "EW"
            return (first, second) if east_first else (second, first)
    return None
