"""Times from cells: numbers, ISO 8601 and local spellings."""

import datetime
import functools
import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.readers.cells import numerals
from dpe_gym.readers.text.delimited import MISSING
from dpe_gym.readers.text.table import Chunk
from dpe_gym.support import files
from dpe_gym.support.checks import Floats, Ints

_EPOCH = datetime.datetime(1970, 1, 1)
_UNIX_SECONDS, _MAX_SECONDS = 1e8, 3e11  # the years 1973 and 11476
_CLOCKS = [
    re.compile(clock + r"(?:\s*([ap])\.?\s?m\b\.?)?", re.IGNORECASE)
    for clock in (
        r"(?<![\d+])(\d{1,2})[:h](\d\d)(?:[:m](\d\d(?:[.,]\d+)?))?",
        r"(?:(?<=\d[\s_T])|(?<=\d, ))(\d{1,2})[.-](\d\d)(?:[.-](\d\d(?:[.,]\d+)?))?",
        r"(?:(?<=\d[\s_T-])|(?<=^\d{8}))(\d\d)(\d\d)(\d\d(?:\.\d+)?)?(?![\d./-]\d*[./-]|\d)",
    )
]
_NUMBER = re.compile(r"'?[-+\u2212]?\d[\d.,]*(?:[ \u00a0\u202f'\u2019]\d{3}(?:[.,]\d+)?)*")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d([0-5]\d(\.\d+)?)?")
_DAY_AND_MONTH = re.compile(r"(?<![\d./:-])(\d{1,2})([./ -]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d:])")
# Hours east of UTC. Abbreviations with several meanings, such as CST and IST, are left out.
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
# English, then the other spellings in German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan january januar jänner janv janvier ene enero gen gennaio janeiro januari",
    "feb february februar févr février febrero febbraio fev fevereiro februari",
    "mar march mär mrz märz mars marzo março mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio maio mei",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august août ago agosto augustus",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember déc décembre dic diciembre dicembre dezembro",
)


class Stamps(NamedTuple):
    seconds: Floats  # since 1970, or since the midnight of `day`; NaN where the time is missing
    day: Ints  # the calendar's number of a date in a local spelling; 0 for none


class Calendar:
    """Reads times chunk by chunk. Dates are settled at the end, as any row may show which part is the day."""

    def __init__(self, day_first: bool | None) -> None:
        self._day_first = day_first
        self._numbers = {"": 0}  # of each date with its zone, as it is spelt
        self._places = [""]
        self._zoned: dict[bool, str] = {}  # a place where a time has a zone, and one where it has none

    def read(self, chunk: Chunk, unit_s: float | None) -> Stamps:
        """`unit_s` is the unit of numbers, if the heading gives one."""
        if "date" in chunk.cells:
            stamps = list(map(_dated, chunk.cells["date"], chunk.cells["time"]))
            chunk = chunk._replace(cells={"time": stamps})
        cells = chunk.cells["time"]
        mark, seconds = ".", np.full(len(cells), math.nan)
        if _is_number(cells):
            mark = numerals.decimal_mark([cells], chunk.separator)
            seconds = numerals.plain_floats(cells, "," if mark == ";" else mark)
        day = np.zeros(len(cells), np.int64)
        # As milliseconds, numbers like 20240305070000 would be centuries away or in the 1970s.
        is_compact = ((seconds > 1.9e11) & (seconds < 2.1e11)) | ((seconds > 1.9e13) & (seconds < 2.1e13))
        unread = np.flatnonzero(~np.isfinite(seconds) | (is_compact & (unit_s is None)))
        if unit_s is None and _look_like_days(seconds):
            warnings.warn(
                f"{chunk.path}: the times are read as seconds, but look like a spreadsheet's day numbers; "
                'head their column "time (days)" or "time (s)"',
                stacklevel=2,
            )
        seconds = _in_seconds(seconds, unit_s)
        # Many users share each time.
        known: dict[str, tuple[float, int]] = {}
        for index in unread.tolist():
            if cells[index] not in known:
                try:
                    known[cells[index]] = self._read_cell(chunk, index, mark, unit_s)
                except ValueError as error:
                    raise ValueError(f"{chunk.place(index)}: the time is {cells[index]!r}; {error}") from None
        if known:
            seconds[unread], day[unread] = zip(
                *(known[cells[index]] for index in unread.tolist()), strict=True
            )
        for index in np.flatnonzero(abs(seconds) > _MAX_SECONDS)[:1]:
            raise ValueError(f"{chunk.place(index)}: the time is {cells[index]!r}, which is out of range")
        if np.any(seconds > _UNIX_SECONDS):
            seconds[(seconds <= 0) & (day == 0)] = math.nan  # 0 and -1 mark a missing Unix time
        return Stamps(seconds, day)

    def seconds(self, stamps: Stamps) -> Floats:
        dates = list(self._numbers)[1:]
        day_first = self._settle_order(dates)
        midnights = [0.0]
        for date, place in zip(dates, self._places[1:], strict=True):
            with files.located(place):
                midnight, has_zone = _midnight(date, day_first)
            midnights.append(midnight)
            self._zoned.setdefault(has_zone, place)
        if len(self._zoned) > 1:
            warnings.warn(
                f"{self._zoned[False]}: this time has no zone and is read as UTC, but others have one",
                stacklevel=2,
            )
        if dates and all(map(_is_clock_alone, dates)) and np.any(np.diff(stamps.seconds) < -23 * 3600):
            warnings.warn(
                f"{self._places[1]}, with no date, so times after midnight come before those of the evening",
                stacklevel=2,
            )
        return stamps.seconds + np.array(midnights)[stamps.day]

    def _read_cell(self, chunk: Chunk, index: int, mark: str, unit_s: float | None) -> tuple[float, int]:
        cell = chunk.cells["time"][index]
        if cell[4:5] == "-" and cell[13:14] == ":":
            try:
                moment = datetime.datetime.fromisoformat(cell)
            except ValueError:
                pass  # it may still be a local spelling
            else:
                has_zone = moment.tzinfo is not None
                if has_zone not in self._zoned:
                    self._zoned[has_zone] = chunk.place(index)
                return _since_epoch(moment), 0
        if MISSING.fullmatch(cell):
            return math.nan, 0
        if _NUMBER.fullmatch(cell) and not _COMPACT.fullmatch(cell):
            try:
                number = float(numerals.plain_number(cell, mark))
            except ValueError:
                pass  # a date with points, such as 05.03.2024
            else:
                return float(_in_seconds(np.array(number), unit_s)), 0
        clock, date = _split_clock(cell)
        if date not in self._numbers:
            self._numbers[date] = len(self._numbers)
            self._places.append(f"{chunk.place(index)}: the time is {cell!r}")
        return clock, self._numbers[date]

    def _settle_order(self, dates: list[str]) -> bool:
        """Whether the day comes before the month."""
        matches = {date: match for date in dates if (match := _DAY_AND_MONTH.search(date))}
        # 24-03-05 may as well start with the year.
        telling = {date: match for date, match in matches.items() if match[2] != "-" or len(match[4]) == 4}
        day_firsts = [date for date, match in telling.items() if int(match[1]) > 12]
        month_firsts = [date for date, match in telling.items() if int(match[3]) > 12]
        day_first = self._day_first
        if day_first is None and (day_firsts or month_firsts):
            day_first = bool(day_firsts)
        if day_first is not None:
            for date in (month_firsts if day_first else day_firsts)[:1]:
                reason = "other dates have" if self._day_first is None else "day_first puts"
                raise ValueError(
                    f"{self._place(date)}, but {reason} the {'day' if day_first else 'month'} first"
                )
            return day_first
        swappable = [date for date, match in matches.items() if int(match[1]) != int(match[3])]
        if not swappable:
            return True
        problem = f"{self._place(swappable[0])}, where day and month could be swapped"
        remedy = "set day_first to true or false (--day-first, --month-first)"
        if len({_midnight(date, True)[0] - _midnight(date, False)[0] for date in dates}) > 1:
            raise ValueError(f"{problem}; {remedy}")
        warnings.warn(
            f"{problem}. That moves all times alike, so nothing changes; to say so, {remedy}", stacklevel=2
        )
        return True

    def _place(self, date: str) -> str:
        return self._places[self._numbers[date]]


def _dated(date: str, clock: str) -> str:
    """One cell from a date's and a time's. The time may be seconds since midnight."""
    if MISSING.fullmatch(date) or MISSING.fullmatch(clock):
        return ""
    if re.fullmatch(r"\d{1,5}(\.\d+)?", clock) and not re.fullmatch(r"\d\d?\.\d\d", clock):
        minutes, second = divmod(float(clock), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{second:09.6f}"
    # A workbook's dates come with a midnight.
    return f"{date.removesuffix(' 00:00:00')} {clock}"


def _is_clock_alone(date: str) -> bool:
    return date.startswith(" 00:00") and not re.search(r"(?<![-+\d:])\d", date[6:])


def _is_number(cells: list[str]) -> bool:
    """Whether the first cell with a digit has only what a number has."""
    first = next((cell for cell in cells if any(map(str.isdigit, cell))), "")
    return bool(_NUMBER.fullmatch(first))


def _look_like_days(numbers: Floats) -> bool:
    """Days from 1900 to between 1982 and 2064, with digits finer than a millisecond would be."""
    numbers = numbers[np.isfinite(numbers)]
    return bool(
        np.all((numbers > 30_000) & (numbers < 60_000)) and np.any(abs(numbers - numbers.round(3)) > 1e-6)
    )


def _in_seconds(numbers: Floats, unit_s: float | None) -> Floats:
    """Without a unit, the size tells Unix seconds from milliseconds, microseconds and nanoseconds."""
    if unit_s is not None:
        return numbers * unit_s
    return numbers / np.select([numbers >= 1e17, numbers >= 1e14, numbers >= 1e11], [1e9, 1e6, 1e3], 1.0)


def _since_epoch(moment: datetime.datetime) -> float:
    """A time without a zone counts as UTC, so that no result depends on where it is computed."""
    return (moment - _EPOCH).total_seconds() if moment.tzinfo is None else moment.timestamp()


def _split_clock(cell: str) -> tuple[float, str]:
    """The seconds since midnight, and the cell with 00:00 for its clock. A file has few of those."""
    for pattern in _CLOCKS:
        if match := pattern.search(cell):
            break
    else:
        return 0.0, f"{cell} 00:00"
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    before, after = cell[: match.start()], cell[match.end() :]
    if minute > 59 or second >= 61 or hour > (12 if match[4] else 24 if before else 99):
        raise ValueError("that is no time of day")
    if match[4]:
        hour = hour % 12 + (12 if match[4] in "pP" else 0)
    return 3600 * hour + 60 * minute + second, f"{before} 00:00 {after}"


def _midnight(date: str, day_first: bool) -> tuple[float, bool]:
    """Seconds since 1970, and whether a zone is given. A clock without a date is on that year's first day."""
    from dateutil import parser

    text = re.sub(r"(?<=\d)[T_:-]? 00:00", " 00:00", date)
    text = re.sub("[年月]", "-", text).replace("日", " ")
    # dateutil reads UTC+1 as POSIX does, which is one hour west.
    text = re.sub(r"(UTC|GMT)\s*(?=[-+]\d)|\[.*\]$", "", text)
    if _is_clock_alone(text):
        text = f"1970-01-01{text}"
    options = {"dayfirst": day_first and bool(_DAY_AND_MONTH.search(text)), "tzinfos": _zone_offset_s}
    try:
        # Two defaults, to see whether any part of the date comes from them.
        moment, other = (
            parser.parse(text, _spellings(), default=datetime.datetime(year, month, month), **options)
            for year, month in ((2000, 1), (2004, 3))
        )
    except (parser.ParserError, OverflowError):
        moment = other = None
    # Six digits in a row could be day, month and year in any order.
    is_unclear = re.search(r"(?<!\d)\d{6}(?!\d)", text)
    if is_unclear or moment is None or moment != other or moment.time() != datetime.time():
        raise ValueError("it must be a date with a time, such as 2024-03-05 07:00:00, or a number of seconds")
    return _since_epoch(moment), moment.tzinfo is not None


def _zone_offset_s(name: str | None, offset_s: int | None) -> int | None:
    if offset_s is not None or name is None:
        return offset_s
    if name not in _ZONES:
        raise ValueError(
            f"the zone {name} is unknown or has several meanings; write its offset, as in +08:00"
        )
    return 3600 * _ZONES[name]


@functools.cache
def _spellings() -> Any:
    from dateutil import parser

    class Spellings(parser.parserinfo):
        MONTHS = tuple(tuple(names.split()) for names in _MONTHS)
        JUMP = (*parser.parserinfo.JUMP, "de", "uhr", "um", "à")

    return Spellings()
