"""What the headings of a table mean: which columns hold the position, the time and the user."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from dpe_gym.readers.text import crs
from dpe_gym.readers.text.delimited import MISSING, has_digit

AXES = ("latitude", "longitude", "x", "y")
DEGREES = "degrees"

_US_FOOT_M = 1200 / 3937
# Units as headings spell them, in metres and in seconds.
LENGTHS = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometres", "kilometers"), 1e3),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us-ft", "usft", "ftus", "ft-us", "us-feet", "us-survey-feet"), _US_FOOT_M),
    **dict.fromkeys(("mi", "mile", "miles"), 1609.344),
    **dict.fromkeys(("yd", "yards"), 0.9144),
    "cm": 1e-2,
    "mm": 1e-3,
}
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
    "days": 86_400.0,
}

# For each name, the indices of its columns. The cells of several, such as a date and a time, are joined.
Columns = dict[str, tuple[int, ...]]

_ALIASES = {
    "latitude": ("lat", "lat_deg", "latitude_deg"),
    "longitude": ("lon", "lng", "long", "lon_deg", "longitude_deg"),
    "x": ("x_m", "east_m", "easting"),
    "y": ("y_m", "north_m", "northing"),
    "name": ("site_name", "server_name", "user_name"),
}
_CANONICAL = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
# Two headings are a pair if they are the same apart from these words, as Sitelat and Sitelng are.
_AXIS_WORDS = {
    "latitude": re.compile(r"latitud(?:ine|e)?|breite(?:ngrad)?|lat|纬度|緯度"),
    "longitude": re.compile(r"longitud(?:ine|e)?|lae?nge(?:ngrad)?|long|lon|lng|经度|経度"),
    "x": re.compile(r"(?<![a-z])(?:east(?:ings?)?|x)(?=_|$|coord|pos|\d)"),
    "y": re.compile(r"(?<![a-z])(?:north(?:ings?)?|y)(?=_|$|coord|pos|\d)"),
}
_NO_POSITION = re.compile(
    r"(?<![a-z])(rad(ians)?|err(or)?|acc\w*|std|sigma|min|max|sec|dir|speed|vel\w*|gyro\w*|delta)(?![a-z])"
)
_DEGREE_WORDS = {"deg", "degree", "degrees", "wgs84", "4326", "lon", "lat", "longitude", "latitude"}
_ANGLE_PARTS = ("min(utes?)?", "sec(onds?)?", "dir(ection)?|hem(isphere)?|ns|ew")
_ONE_COLUMN = re.compile(r"coord|koord|geo_?p|geoloc|location|position|point|gps|lat.*l(on|ng)|l(on|ng).*lat")
_LONGITUDE_FIRST = re.compile(r"l(on|ng).*lat|(?<![a-z])x_?y(?![a-z])")
_WKT = re.compile(r"(SRID=\d+;)?\s*(MULTI)?POINT\b", re.IGNORECASE)
_DECIMAL_WKT = re.compile(r"POINT\s*\(\s*-?\d+\.")
_POLYLINE = re.compile(r"\[\s*(\[\s*-?\d|\]$)")
_TWO_NUMBERS = re.compile(r"[(\[]?\s*[-+\u2212NSEW]?\s*\d[^a-z]*[,;\s/][^a-z]*\d[^a-z]*")

_TIME_WORDS = {"time", "timestamp", "datetime", "epoch", "unixtime", "zeit", "uhrzeit", "zeitstempel"}
_TIME_KEYS = {"t", "ts", "utc", "unix", "seconds", "sec", "secs", "timestep", "heure", "hora", "recorded_at"}
_NO_TIME_WORDS = {"zone", "offset", "delta", "diff", "duration", "travel", "waiting"}
_DATE_WORDS = {"date", "datum", "fecha"}
_SESSION_WORDS = "time|stamp|date|at|ts?|utc|unix|epoch|local|session|stay|visit|" + "|".join(SECONDS)
# A session's heading has one of these words, and besides only words for a time, a unit or a session.
_SESSION_START, _SESSION_END, _SESSION_DURATION = (
    re.compile(rf"(({_SESSION_WORDS})_?)*({word})(_?({_SESSION_WORDS}))*")
    for word in (
        "start(ed)?|begin|arrival|arrived?|entry|log_?in|check_?in|connect(ed)?|from_?time|time_?from",
        "end(ed)?|stop(ped)?|finish(ed)?|departure|leave|exit|log_?out|check_?out|disconnect(ed)?|until"
        "|to_?time|time_?to",
        "duration|dwell",
    )
)
# A year, or as many digits as a Unix time has.
HAS_DATE = re.compile(
    r"\d{4}[-/]\d|\d{4}\.\d+\.|\d[-/.]\d+[-/.]\d+[ ,T_]+\d|[a-zA-Z]{3}.*\b(19|20)\d\d\b|^\d{8}"
)
_USER = re.compile(
    r"(user|vehicle|veh|taxi|cab|car|bus|truck|driver|person|device|ue|node|agent|track|trip|trajectory|traj"
    r"|object|participant|subject|individual)(_?(id|no|nr|number|name|key))?|uid|mmsi|imei|imsi"
)
_IDENTIFIER = re.compile(
    r"(.*_)?(id|code|label|name|ref)|(site|server|cell|station|tower|mast|bs|ap|user|ue|node)_?(id|no|nr)?"
)
# A unit's case does not count, as in TIME_MS and timestampMs, except where the capital can only mean mega.
_MEGA = re.compile(r"(?:[(\[]\s*|^[a-z]+[ _])(?P<unit>M[sm])\b")


class Mercator(NamedTuple):
    eccentricity: float
    length_unit: str  # a key of LENGTHS


class Position(NamedTuple):
    """Columns named latitude and longitude; x and y; or one: position, lat_lon, lon_lat or polyline."""

    columns: Columns
    unit: str  # DEGREES, what the heading of x says, or ""
    mercator: Mercator | None = None  # if the cells are Mercator's x and y, which are converted to degrees


def key(heading: str) -> str:
    """A heading's standard spelling: "Lat" is latitude, and "Site Name" is name."""
    plain = re.sub(r"[\W_]+", "_", heading.lower()).strip("_")
    return _CANONICAL.get(plain, plain)


def words(heading: str) -> list[str]:
    """The words of a heading, in lower case and without accents: "SiteLat (°)" is site and lat."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", heading))
    return re.findall(r"[^\W_]+", "".join(c for c in spaced if not unicodedata.combining(c)).lower())


def snake_case(heading: str) -> str:
    return "_".join(words(heading))


def plain_positions(header: list[str]) -> list[Position]:
    """The pairs of columns that have their usual names, degrees first."""
    keys = list(map(key, header))
    pairs = [axes for axes in (("latitude", "longitude"), ("x", "y")) if set(axes) <= set(keys)]
    for index, axis in enumerate(keys):
        if any(axis in axes for axes in pairs) and axis in keys[:index]:
            raise ValueError(f"{header[index]!r} is a second {axis} column; keep one, or choose with columns")
    found: list[Columns] = [{axis: (keys.index(axis),) for axis in axes} for axes in pairs]
    if pairs == [("x", "y")] and len(odd_degrees := list(_pairs(header, "latitude", "longitude"))) == 1:
        found += odd_degrees  # such as Sitelat and Sitelng, which suit other files in degrees
    return [position_at(header, columns) for columns in found]


def other_positions(header: list[str], body: list[list[str]]) -> list[Position]:
    """Pairs with odd names, and single columns whose cells in `body` hold both coordinates."""
    degrees, plane = list(_pairs(header, "latitude", "longitude")), list(_pairs(header, "x", "y"))
    pairs = degrees or plane
    if len(pairs) > 1:
        choices = " and ".join("/".join(header[index] for (index,) in pair.values()) for pair in pairs[:2])
        raise ValueError(f"both {choices} could be the position; choose with columns")
    singles = list(filter(None, (_point_column(header, body, index) for index in range(len(header)))))
    polylines = [index for index in range(len(header)) if _has_polylines(body, index)]
    return [
        *(position_at(header, columns) for columns in degrees),
        *singles[:1],
        *(position_at(header, columns) for columns in plane[:1]),
        *(Position({"polyline": (index,)}, "") for index in polylines),
    ]


def position_at(header: list[str], columns: Columns) -> Position:
    if "latitude" in columns:
        return Position({axis: _with_angle_parts(header, columns[axis]) for axis in columns}, DEGREES)
    if "x" not in columns:
        (indices,) = columns.values()
        return _in_system(columns, "", system=header[indices[0]])
    x_heading, y_heading = (header[columns[axis][0]] for axis in "xy")
    stated = {_length_unit(x_heading), _length_unit(y_heading)} - {""}
    if len(stated) > 1:
        raise ValueError(f"x and y are in different units, {' and '.join(sorted(stated))}; give both in one")
    return _in_system(columns, stated.pop() if stated else "", system=f"{x_heading} {y_heading}")


def _in_system(columns: Columns, unit: str, system: str) -> Position:
    """The position in `unit`, unless the text `system` names a Mercator projection."""
    eccentricity = crs.mercator_eccentricity(system)
    if eccentricity is None:
        return Position(columns, unit)
    return Position(columns, DEGREES, Mercator(eccentricity, unit if unit in LENGTHS else "m"))


def time_columns(header: list[str], first_row: list[str]) -> Columns:
    """The columns of the time and, in a table of sessions, of the end_time or duration. Empty if no time."""
    phrases = list(map(snake_case, header))
    starts, ends, durations = (
        [index for index, phrase in enumerate(phrases) if len(phrase) < 40 and pattern.fullmatch(phrase)]
        for pattern in (_SESSION_START, _SESSION_END, _SESSION_DURATION)
    )
    times = [index for index, heading in enumerate(header) if _names_time(heading)]
    dates = [index for index, heading in enumerate(header) if _DATE_WORDS & set(words(heading))]
    dates = [index for index in dates if index not in times]

    def with_date(candidates: list[int]) -> tuple[int, ...]:
        """The time among `candidates`, after the column of its date if its cells have none."""
        clocks = [index for index in candidates if index not in dates]
        if not clocks:
            return tuple(candidates[:1])
        # The shortest heading is the plain one: "time" before "time to first fix".
        time = min(clocks, key=lambda index: len(set(words(header[index]))))
        own_dates = [index for index in dates if index in candidates] or dates
        cell = first_row[time] if time < len(first_row) else ""
        return (own_dates[0], time) if own_dates and not HAS_DATE.search(cell) else (time,)

    time = with_date(times or dates)
    has_time_of_its_own = bool(times) and time[-1] not in starts + ends
    if starts and (ends or durations) and not has_time_of_its_own:
        end = {"end_time": with_date(ends)} if ends else {"duration": (durations[0],)}
        return {"time": with_date(starts), **end}
    return {"time": time} if time else {}


def time_unit_s(heading: str) -> float | None:
    """The unit that the heading of a time states, if any."""
    if (mega := _MEGA.search(heading)) and mega["unit"] == "Ms":
        raise ValueError(f"the heading {heading!r} says Ms, which is megaseconds; write ms for milliseconds")
    return next((SECONDS[word] for word in words(heading) if word in SECONDS), None)


def user_column(header: list[str]) -> int | None:
    keys = list(map(key, header))
    named = [index for index, heading in enumerate(keys) if _USER.fullmatch(heading)]
    # One user makes many trips, so a trip's, track's or object's id is the last choice.
    named.sort(key=lambda index: keys[index].startswith(("tr", "object")) and "truck" not in keys[index])
    vague = [keys.index(heading) for heading in ("id", "name") if heading in keys]
    return next(iter(named + vague), None)


def identifier_columns(header: list[str]) -> list[int]:
    return [index for index, heading in enumerate(header) if _IDENTIFIER.fullmatch(key(heading))]


def _names_time(heading: str) -> bool:
    phrase = set(words(heading))
    if phrase & _NO_TIME_WORDS:
        return False
    without_unit = "_".join(word for word in words(heading) if word not in SECONDS) or key(heading)
    return bool(phrase & _TIME_WORDS) or without_unit in _TIME_KEYS


def _pairs(header: list[str], first_axis: str, second_axis: str) -> Iterator[Columns]:
    firsts, seconds = (_patterns(header, axis) for axis in (first_axis, second_axis))
    for pattern, index in firsts.items():
        if seconds.get(pattern, index) != index:
            yield {first_axis: (index,), second_axis: (seconds[pattern],)}


def _patterns(header: list[str], axis: str) -> dict[str, int]:
    """The headings that mention `axis`, with that word blanked out, and their indices."""
    patterns: dict[str, int] = {}
    for index, heading in enumerate(header):
        # Without what is in brackets, as in "Latitude (N)" and "Longitude (E)".
        phrase = snake_case(re.sub(r"[(\[].*", "", heading))
        if len(phrase) <= 60 and not _NO_POSITION.search(snake_case(heading)):
            for match in _AXIS_WORDS[axis].finditer(phrase):
                patterns.setdefault(f"{phrase[: match.start()]}*{phrase[match.end() :]}", index)
    return patterns


def _point_column(header: list[str], body: list[list[str]], index: int) -> Position | None:
    """The position, if the column at `index` holds both coordinates in each cell."""
    cell = next((row[index] for row in body if index < len(row) and has_digit(row[index])), "")
    heading, phrase = header[index], snake_case(header[index])
    is_point = _WKT.match(heading) or _DECIMAL_WKT.search(heading) or _TWO_NUMBERS.fullmatch(heading)
    if is_point and has_digit(heading):
        return None  # a row of data, in a file without a header
    if not heading and sum(map(bool, header)) == 1 and len(header) > 2:
        return None  # a title
    if _WKT.match(cell) or (_ONE_COLUMN.search(phrase) and _TWO_NUMBERS.fullmatch(cell)):
        name = "lon_lat" if _LONGITUDE_FIRST.search(phrase) else "position"
        srid = cell.partition(";")[0] if cell.upper().startswith("SRID=") else ""
        return _in_system({name: (index,)}, "", system=srid or heading)
    return None


def _has_polylines(body: list[list[str]], index: int) -> bool:
    cells = [row[index] for row in body if index < len(row) and not MISSING.fullmatch(row[index])]
    return bool(cells and _POLYLINE.match(cells[0]))


def _with_angle_parts(header: list[str], degrees: tuple[int, ...]) -> tuple[int, ...]:
    """The column of degrees, and any that continue it, as lat_min, lat_sec and lat_dir do lat_deg."""
    if len(degrees) > 1:
        return degrees
    phrases = list(map(snake_case, header))
    stem, has_degrees = re.subn(r"_deg(rees?)?$", "", phrases[degrees[0]])
    parts = [
        index
        for part in (_ANGLE_PARTS if has_degrees else _ANGLE_PARTS[-1:])
        for index, phrase in enumerate(phrases)
        if re.fullmatch(f"{re.escape(stem)}_({part})", phrase)
    ]
    return (*degrees, *parts)


def _length_unit(heading: str) -> str:
    """The unit in a heading, or "". An unknown one in brackets is kept, so as not to pass for metres."""
    bracketed = re.search(r"[(\[](.*)[)\]]", heading)
    phrase = words(bracketed[1] if bracketed else heading)
    if mega := _MEGA.search(heading):
        return mega["unit"]
    for start in range(len(phrase)):
        if (unit := "-".join(phrase[start:])) in LENGTHS:
            return unit
    if "°" in heading or _DEGREE_WORDS & set(phrase):
        return DEGREES
    if not bracketed:
        code = re.search(r"(epsg|srid)_?\d+", "_".join(phrase))
        return DEGREES if code and crs.is_in_degrees(code[0]) else ""
    name = bracketed[1]
    if not re.search("EPSG|ESRI|SRID|CRS|Mercator", name, re.IGNORECASE):
        return name  # a datum alone, such as NAD83, may have a grid on it
    return DEGREES if crs.is_in_degrees(name) else crs.short_name(name) or name
