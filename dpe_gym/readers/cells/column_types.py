"""What a column can hold, judged by a few of its cells: a time, degrees, a point or a label."""

import re
import statistics
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from dpe_gym.readers.cells import dates, numerals
from dpe_gym.readers.cells.coordinates import split_point
from dpe_gym.readers.text.delimited import MISSING
from dpe_gym.readers.text.headings import Columns

# Each column's cells, without those that mark a missing value.
Sample = Sequence[list[str]]

_ENOUGH_CELLS = 9
_DECIMAL = re.compile(r"[-+]?\d+(?:[.,](?P<decimals>\d+)(?:[eE][-+]?\d+)?)?")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_CLOCK = re.compile(r"(\d+:)?\d\d?:\d\d(:\d\d([.,]\d+)?)?\s?([AP]M|Z|[-+][\d:]+)?", re.IGNORECASE)
# From 2001 to 2033, in seconds, milliseconds, microseconds or nanoseconds; or as in 20240305070000.
_NUMBER_TIME = re.compile(r"1\d{9}(\d{3}){0,3}([.,]\d+)?|20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d")
_CITY_DEGREES = 0.5


class DegreeColumns(NamedTuple):
    """One way to read columns as degrees."""

    columns: Columns
    middle: tuple[float, float]  # the median latitude and longitude


def sample_of(rows: Sequence[list[str]], width: int) -> Sample:
    full = [cells for cells in rows if len(cells) >= width]
    return [[cells[index] for cells in full if not MISSING.fullmatch(cells[index])] for index in range(width)]


def time_choices(sample: Sample) -> list[tuple[int, ...]]:
    """The columns that may hold the time. Best is a date with a clock, then a number, then a clock alone."""

    def having(test: Callable[[str], object]) -> list[tuple[int, ...]]:
        return [(index,) for index, cells in enumerate(sample) if _mostly(test, cells)]

    if dated := having(_has_date_and_clock):
        return dated
    clocks = having(_CLOCK.fullmatch)
    pairs: list[tuple[int, ...]] = [(*date, *clock) for date in having(_is_date) for clock in clocks]
    numbers = having(_NUMBER_TIME.fullmatch)
    # A device's number may have as many digits as a Unix time, but does not change.
    changing = [columns for columns in numbers if len(set(sample[columns[0]])) > 1]
    return pairs or changing or numbers or clocks


def position_choices(sample: Sample) -> list[DegreeColumns]:
    """A column of points, or two neighbouring columns of degrees, in each order that is on the earth."""
    points = [order for index, cells in enumerate(sample) for order in point_orders(index, cells)]
    if points:
        return points
    decimals = list(map(_decimals, sample))
    pairs = [(index, index + 1) for index in range(len(sample) - 1)]
    # Three decimals are 100 m, so a column with fewer is a speed or a height, unless nothing else fits.
    fine = [pair for pair in pairs if min(decimals[index] for index in pair) >= 3]
    rough = [pair for pair in pairs if max(decimals[index] for index in pair) >= 3]
    orders = []
    for first, second in fine or [pair for pair in rough if all(decimals[index] for index in pair)]:
        for north, east in ((first, second), (second, first)):
            orders += _if_in_one_city(
                {"latitude": (north,), "longitude": (east,)}, sample[north], sample[east]
            )
    return orders


def point_orders(index: int, cells: list[str]) -> list[DegreeColumns]:
    """The orders of latitude and longitude that fit a column with both coordinates in each cell."""
    points = [point for cell in cells if (point := split_point(cell, east_first=True))]
    firsts, seconds = [first for first, _ in points], [second for _, second in points]
    if 2 * len(points) <= len(cells) or not (_decimals(firsts) and _decimals(seconds)):
        return []
    return _if_in_one_city({"lat_lon": (index,)}, firsts, seconds) + _if_in_one_city(
        {"lon_lat": (index,)}, seconds, firsts
    )


def holds_labels(cells: list[str]) -> bool:
    """Whether the cells are names or whole numbers, as of users, and not measurements or times."""
    return _mostly(_is_label, cells)


def _if_in_one_city(columns: Columns, north: list[str], east: list[str]) -> list[DegreeColumns]:
    """`columns` as a choice if most points lie within one city, as metres would not; else no choice."""
    middle = []
    for cells in (north, east):
        values = [float(number[0].replace(",", ".")) for number in _numbers(cells)]
        middle.append(statistics.median_low(values))
        if statistics.median_low(abs(value - middle[-1]) for value in values) > _CITY_DEGREES:
            return []
    latitude, longitude = middle
    return (
        [DegreeColumns(columns, (latitude, longitude))]
        if abs(latitude) <= 90 and abs(longitude) <= 180
        else []
    )


def _numbers(cells: list[str]) -> list[re.Match[str]]:
    return [number for cell in cells if (number := _DECIMAL.fullmatch(numerals.in_ascii(cell)))]


def _decimals(cells: list[str]) -> int:
    """The most decimal places that a cell has, or 0 if most cells are no numbers."""
    numbers = _numbers(cells)
    if 2 * len(numbers) <= len(cells):
        return 0
    return max(len(number["decimals"] or "") for number in numbers)


def _mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    """Whether most cells pass `test`. A wrong one gets its own error when the column is read."""
    some = cells[:: 1 + len(cells) // _ENOUGH_CELLS]
    return 2 * sum(bool(test(cell)) for cell in some) > len(some)


def _is_label(cell: str) -> bool:
    is_measured = bool(_DECIMAL.fullmatch(numerals.in_ascii(cell))) and not cell.isdecimal()
    return not (is_measured or _CLOCK.fullmatch(cell) or _is_date(cell) or _has_date_and_clock(cell))


def _has_date_and_clock(cell: str) -> bool:
    """Whether the cell has both a date and a time of day."""
    if _ISO_TIME.match(cell):
        return True
    if not _DECIMAL.fullmatch(cell):
        with suppress(ValueError):
            _, date = dates.split_clock(cell)
            has_clock = date != f"{cell} 00:00"  # split_clock appends 00:00 if it finds no clock
            return has_clock and not dates.is_clock_alone(date) and _is_midnight(date)
    return False


def _is_date(cell: str) -> bool:
    has_parts = len(re.findall(r"\d+|[^\W\d]+", cell)) >= 3
    return has_parts and ":" not in cell and _is_midnight(f"{cell} 00:00")


def _is_midnight(date: str) -> bool:
    """Whether this is a valid date with 00:00 for its clock, the form that `dates.split_clock` returns."""
    with suppress(ValueError):
        dates.midnight_of(date, day_first=True)
        return True
    return False
