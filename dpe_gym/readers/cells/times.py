"""Times from cells: numbers, ISO 8601 and local spellings."""

import datetime
import math
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dpe_gym.readers.cells import numerals
from dpe_gym.readers.cells.dates import DAY_AND_MONTH, is_clock_alone, midnight_of, since_epoch, split_clock
from dpe_gym.readers.text.delimited import MISSING, has_digit
from dpe_gym.readers.text.messages import warn
from dpe_gym.readers.text.table import Chunk
from dpe_gym.support import files
from dpe_gym.support.checks import Floats, Ints

_UNIX_SECONDS, _MAX_SECONDS = 1e8, 3e11  # the years 1973 and 11476
_NUMBER = re.compile(
    r"""
    '? [-+\u2212]? \d [\d.,]*                          # an apostrophe marks text in a spreadsheet
    (?: [ \u00a0\u202f'\u2019] \d{3} (?:[.,]\d+)? )*   # thousands, after a space or an apostrophe
    (?: [eE] [-+]? \d+ )?
    """,
    re.VERBOSE,
)
_COMPACT = re.compile(
    r"""
    (19|20)\d\d  (0[1-9]|1[0-2])  [0-3]\d    # year, month and day
    [0-2]\d  [0-5]\d  ([0-5]\d(\.\d+)?)?     # hour, minute and perhaps second
    """,
    re.VERBOSE,
)


class Times(NamedTuple):
    seconds: Floats  # since 1970, or since the midnight of `day`; NaN where the time is missing
    day: Ints  # the reader's number for a date in a local spelling; 0 for none


class TimeReader:
    """Reads times chunk by chunk. Dates are settled at the end, as any row may show which part is the day."""

    def __init__(self, day_first: bool | None) -> None:
        self._day_first = day_first
        self._dates: dict[str, int] = {}  # the number, from 1, of each date with its zone as it is spelt
        self._places: dict[str, str] = {}  # where each date first stands, for messages
        self._zoned: dict[bool, str] = {}  # a place where a time has a zone, and one where it has none

    def read(self, chunk: Chunk, cells: list[str], dates: list[str] | None, unit_s: float | None) -> Times:
        """Read a column of `chunk`, with its `dates` if they stand apart. `unit_s` is the heading's unit."""
        if dates is not None:
            cells = list(map(_dated, dates, cells))
        mark, seconds = ".", np.full(len(cells), math.nan)
        if _NUMBER.fullmatch(next(filter(has_digit, cells), "")):
            mark = numerals.decimal_mark([cells], chunk.separator)
            seconds = numerals.plain_floats(cells, "," if mark == ";" else mark)
        day = np.zeros(len(cells), np.int64)
        # As milliseconds, numbers like 20240305070000 would be centuries away or in the 1970s.
        is_compact = ((seconds > 1.9e11) & (seconds < 2.1e11)) | ((seconds > 1.9e13) & (seconds < 2.1e13))
        unread = np.flatnonzero(~np.isfinite(seconds) | (is_compact & (unit_s is None)))
        if unit_s is None and _look_like_days(seconds):
            warn(
                f"{chunk.path}: the times are read as seconds, but look like a spreadsheet's day numbers; "
                'head their column "time (days)" or "time (s)"'
            )
        seconds = _in_seconds(seconds, unit_s)
        # Many users share each time.
        known: dict[str, tuple[float, int]] = {}
        for index in unread.tolist():
            if (cell := cells[index]) not in known:
                try:
                    known[cell] = self._read_cell(cell, chunk, index, mark, unit_s)
                except ValueError as error:
                    raise ValueError(f"{chunk.place(index)}: the time is {cell!r}; {error}") from None
        if known:
            seconds[unread], day[unread] = zip(*(known[cells[at]] for at in unread.tolist()), strict=True)
        for index in np.flatnonzero(abs(seconds) > _MAX_SECONDS)[:1]:
            raise ValueError(f"{chunk.place(index)}: the time is {cells[index]!r}, which is out of range")
        if np.any(seconds > _UNIX_SECONDS):
            seconds[(seconds <= 0) & (day == 0)] = math.nan  # 0 and -1 mark a missing Unix time
        return Times(seconds, day)

    def seconds(self, stamps: Times) -> Floats:
        """Seconds since 1970, once all chunks are read."""
        dates = list(self._dates)
        day_first = self._settle_order(dates)
        midnights = [0.0]
        for date, place in self._places.items():
            with files.located(place):
                midnight, has_zone = midnight_of(date, day_first)
            midnights.append(midnight)
            self._zoned.setdefault(has_zone, place)
        if len(self._zoned) > 1:
            warn(f"{self._zoned[False]}: this time has no zone and is read as UTC, but others have one")
        if dates and all(map(is_clock_alone, dates)) and _wraps_at_midnight(stamps.seconds):
            warn(f"{self._places[dates[0]]}, with no date, so times after midnight count as the earliest")
        return stamps.seconds + np.array(midnights)[stamps.day]

    def _read_cell(
        self, cell: str, chunk: Chunk, index: int, mark: str, unit_s: float | None
    ) -> tuple[float, int]:
        looks_like_iso = cell[4:5] == "-" and cell[13:14] == ":"
        if looks_like_iso:
            with suppress(ValueError):  # it may still be a local spelling
                moment = datetime.datetime.fromisoformat(cell)
                has_zone = moment.tzinfo is not None
                if has_zone not in self._zoned:
                    self._zoned[has_zone] = chunk.place(index)
                return since_epoch(moment), 0
        if MISSING.fullmatch(cell):
            return math.nan, 0
        if _NUMBER.fullmatch(cell) and not _COMPACT.fullmatch(cell):
            with suppress(ValueError):  # it may be a date with points, such as 05.03.2024
                return float(_in_seconds(np.array(float(numerals.plain_number(cell, mark))), unit_s)), 0
        clock, date = split_clock(cell)
        if date not in self._dates:
            self._dates[date] = len(self._dates) + 1
            self._places[date] = f"{chunk.place(index)}: the time is {cell!r}"
        return clock, self._dates[date]

    def _settle_order(self, dates: list[str]) -> bool:
        """Whether the day comes before the month."""
        matches = {date: match for date in dates if (match := DAY_AND_MONTH.search(date))}
        # 24-03-05 may as well start with the year.
        telling = {
            date: match for date, match in matches.items() if match["mark"] != "-" or len(match["year"]) == 4
        }
        day_firsts = [date for date, match in telling.items() if int(match["first"]) > 12]
        month_firsts = [date for date, match in telling.items() if int(match["second"]) > 12]
        day_first = self._day_first
        if day_first is None and (day_firsts or month_firsts):
            day_first = bool(day_firsts)
        if day_first is not None:
            for date in (month_firsts if day_first else day_firsts)[:1]:
                reason = "other dates have" if self._day_first is None else "day_first puts"
                first = "day" if day_first else "month"
                raise ValueError(f"{self._places[date]}, but {reason} the {first} first")
            return day_first
        swappable = [date for date, match in matches.items() if int(match["first"]) != int(match["second"])]
        if not swappable:
            return True
        problem = f"{self._places[swappable[0]]}, where day and month could be swapped"
        remedy = "set day_first to true or false (--day-first, --month-first)"
        if len({midnight_of(date, True)[0] - midnight_of(date, False)[0] for date in dates}) > 1:
            raise ValueError(f"{problem}; {remedy}")
        warn(f"{problem}. That moves all times alike, so nothing changes; to say so, {remedy}")
        return True


def _dated(date: str, clock: str) -> str:
    """One cell from a date's and a time's. The time may be seconds since midnight."""
    if MISSING.fullmatch(date) or MISSING.fullmatch(clock):
        return ""
    if re.fullmatch(r"\d{1,5}(\.\d+)?", clock) and not re.fullmatch(r"\d\d?\.\d\d", clock):
        minutes, second = divmod(float(clock), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{second:09.6f}"
    # A workbook's dates come with a midnight.
    return f"{date.removesuffix(' 00:00:00')} {clock}"


def _wraps_at_midnight(seconds: Floats) -> bool:
    """Whether the clock starts again at midnight, instead of counting on past 24 hours."""
    return bool(seconds.max() <= 86_400 and np.any(np.diff(seconds) < -23 * 3600))


def _look_like_days(numbers: Floats) -> bool:
    """Whether these fit a spreadsheet's days from 1982 to 2064, with more than three decimals."""
    numbers = numbers[np.isfinite(numbers)]
    has_fine_decimals = np.any(abs(numbers - numbers.round(3)) > 1e-6)
    return bool(has_fine_decimals and np.all((numbers > 30_000) & (numbers < 60_000)))


def _in_seconds(numbers: Floats, unit_s: float | None) -> Floats:
    """Convert to seconds. Without a unit, the size tells Unix seconds from milliseconds and finer."""
    if unit_s is not None:
        return numbers * unit_s
    return numbers / np.select([numbers >= 1e17, numbers >= 1e14, numbers >= 1e11], [1e9, 1e6, 1e3], 1.0)
