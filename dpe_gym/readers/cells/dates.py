"""Dates and clocks in local spellings, such as 25.03.2024 07:00 and 3/25/2024 7:00 AM."""

import datetime
import functools
import re
from contextlib import suppress
from typing import Any

DAY_AND_MONTH = re.compile(
    r"""
    (?<![\d./:-])                            # not the rest of a date that starts with its year
    (?P<first>\d{1,2})  (?P<mark>[./ -]) [ ]?
    (?P<second>\d{1,2}) (?P=mark) [ ]?
    (?P<year>\d{4}|\d\d)
    (?![\d:])                                # nor is the year a clock's hour
    """,
    re.VERBOSE,
)

_EPOCH = datetime.datetime(1970, 1, 1)
_CLOCK_WITH_COLONS = r"""
    (?<![\d+])                               # not a zone's offset, as in +01:00
    (?P<hour>\d{1,2}) [:h] (?P<minute>\d\d)  # 07:00:30 or 7h00m30
    (?: [:m] (?P<second>\d\d (?:[.,]\d+)?) )?
"""
_CLOCK_WITH_POINTS = r"""
    (?: (?<=\d[\s_T]) | (?<=\d,[ ]) )        # only after a date, as it looks like one
    (?P<hour>\d{1,2}) [.-] (?P<minute>\d\d)  # 07.00.30 or 07-00-30
    (?: [.-] (?P<second>\d\d (?:[.,]\d+)?) )?
"""
_CLOCK_OF_DIGITS = r"""
    (?: (?<=\d[\s_T-]) | (?<=^\d{8}) )       # after a date and a mark, or straight after 20240325
    (?P<hour>\d\d) (?P<minute>\d\d)          # 0700 or 070030
    (?P<second>\d\d (?:\.\d+)?)?
    (?!\d)                                   # not the start of a longer number
    (?![./-]\d*[./-])                        # nor the year of a date, as in 2024-03-25
"""
# SUMO counts on in days, hours, minutes and seconds: 1:00:00:10.
_WITH_DAYS = re.compile(r"(0|[1-9]\d*):([01]\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_AM_OR_PM = r"(?: \s* (?P<half>[ap]) \.? \s? m\b \.? )?"
# The surest comes first.
_CLOCKS = [
    re.compile(clock + _AM_OR_PM, re.IGNORECASE | re.VERBOSE)
    for clock in (_CLOCK_WITH_COLONS, _CLOCK_WITH_POINTS, _CLOCK_OF_DIGITS)
]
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


def is_clock_alone(date: str) -> bool:
    return date.startswith(" 00:00") and not re.search(r"(?<![-+\d:])\d", date[6:])


def since_epoch(moment: datetime.datetime) -> float:
    """Seconds since 1970. A time without a zone is UTC, so that no result depends on the machine."""
    return (moment - _EPOCH).total_seconds() if moment.tzinfo is None else moment.timestamp()


def split_clock(cell: str) -> tuple[float, str]:
    """The seconds since midnight, and the date: the cell with 00:00 for its clock, which rows share."""
    if elapsed := _WITH_DAYS.fullmatch(cell):
        days, hours, minutes, seconds = map(float, elapsed.groups())
        return 86_400 * days + 3600 * hours + 60 * minutes + seconds, " 00:00 "
    for pattern in _CLOCKS:
        if match := pattern.search(cell):
            break
    else:
        return 0.0, f"{cell} 00:00"
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    before, after = cell[: match.start()], cell[match.end() :]
    last_hour = 24 if before else 99  # a clock without a date may count on past midnight
    if minute > 59 or second >= 61 or hour > (12 if match["half"] else last_hour):
        raise ValueError("that is no time of day")
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    return 3600 * hour + 60 * minute + second, f"{before} 00:00 {after}"


def midnight_of(date: str, day_first: bool) -> tuple[float, bool]:
    """A date's seconds since 1970, and whether it has a zone. A clock alone is on 1 January 1970."""
    from dateutil import parser

    text = re.sub(r"(?<=\d)[T_:-]? 00:00", " 00:00", date)
    text = re.sub("[年月]", "-", text).replace("日", " ")
    # dateutil reads UTC+1 as POSIX does, which is one hour west.
    text = re.sub(r"(UTC|GMT)\s*(?=[-+]\d)|\[.*\]$", "", text)
    if is_clock_alone(text):
        text = f"1970-01-01{text}"
    options = {"dayfirst": day_first and bool(DAY_AND_MONTH.search(text)), "tzinfos": _zone_offset_s}
    moment = other = None
    with suppress(parser.ParserError, OverflowError):
        # Two defaults, to see whether any part of the date comes from them.
        defaults = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)
        moment, other = (parser.parse(text, _spellings(), default=default, **options) for default in defaults)
    # Six digits in a row could be day, month and year in any order.
    is_unclear = re.search(r"(?<!\d)\d{6}(?!\d)", text)
    if is_unclear or moment is None or moment != other or moment.time() != datetime.time():
        raise ValueError("it must be a date with a time, such as 2024-03-05 07:00:00, or a number of seconds")
    return since_epoch(moment), moment.tzinfo is not None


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
