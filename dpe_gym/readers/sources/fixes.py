"""Recorded movement from tables, one or a folder of them: who was where, and when."""

import dataclasses
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.readers.cells.coordinates import read_coordinates
from dpe_gym.readers.cells.times import Calendar, Stamps
from dpe_gym.readers.sources import roles, trips
from dpe_gym.readers.sources.geography import Area
from dpe_gym.readers.text import formats, headings
from dpe_gym.readers.text.headings import DEGREES, Position
from dpe_gym.readers.text.table import Chunk, Table
from dpe_gym.scenarios.traces import MAX_FIXES
from dpe_gym.support import files
from dpe_gym.support.checks import Floats, Ints

FORMATS = (
    formats.TEXT,
    formats.XLSX,
    formats.GEOJSON,
    formats.GPX,
    formats.PLT,
    formats.FCD,
    formats.NS2,
    formats.BONNMOTION,
)

_NO_FIX = re.compile(r"-?9{3,}([.,]9*0*)?")
_SWAPPED = (
    "some would be with the two coordinates swapped, so check the order of centre (latitude, longitude; "
    "or x, y), or name the file's order in columns, with latitude and longitude, or lat_lon or lon_lat"
)


class Source(NamedTuple):
    """One file of a trace."""

    table: Table
    position: Position
    name: str  # its user's, if it has only one


class Fixes(NamedTuple):
    """K positions in the order of the files."""

    user: Ints  # an index into names
    time_s: Floats
    values: Floats  # (K, 2): latitude and longitude in degrees, or x and y in metres
    file: Ints  # an index into paths
    line: Ints
    names: list[str]
    paths: list[Path]
    n_missing: int  # rows without a time or a position
    n_outside: int  # rows outside the area
    remarks: list[str]  # on how the files were read
    end_s: Floats | None  # if the rows are sessions, which last from time_s until then
    states_absences: bool  # whether the files say when users are absent, so that no gap is to be bridged


class _Points(NamedTuple):
    """Some points of one file, with NaN for a time or a position that is missing."""

    users: list[str]  # empty if no column names them
    stamps: Stamps
    values: Floats
    lines: Ints
    errors: list[str]  # of the positions that cannot be read
    ends: Stamps | None = None  # of sessions


@dataclasses.dataclass
class _Tally:
    """What became of the points so far."""

    area: Area | None
    n_kept: int = 0
    n_missing: int = 0
    n_outside: int = 0
    n_unreadable: int = 0
    first_unreadable: str = ""
    fits_swapped: bool = False

    def keep(self, points: _Points, is_whole: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if points.errors and self.area is None:
            raise ValueError(f"{points.errors[0]} (with centre and radius_m, such rows are left out)")
        # Large data sets have a few wild coordinates, which are in no area.
        self.first_unreadable = self.first_unreadable or next(iter(points.errors), "")
        self.n_unreadable += len(points.errors)
        kept = is_whole if self.area is None else is_whole & self.area.holds(points.values)
        self.n_kept += int(kept.sum())
        self.n_missing += int((~is_whole).sum())
        self.n_outside += int((is_whole & ~kept).sum())
        if self.area is not None and not self.n_kept:
            self.fits_swapped |= bool(self.area.holds(points.values[:, ::-1]).any())
        return kept

    def check(self, path: Path) -> None:
        if not self.n_kept and self.n_unreadable > self.n_outside:
            raise ValueError(self.first_unreadable)
        if not self.n_kept:
            wanted = f"is {self.area}" if self.n_outside else "has a time and a position"
            hint = f"; {_SWAPPED}" if self.fits_swapped else ""
            raise ValueError(f"{path}: no point of the trace {wanted}{hint}")
        if self.n_unreadable:
            warnings.warn(
                f"{self.first_unreadable}. Such rows are left out: {self.n_unreadable:,} in all", stacklevel=2
            )


def read_fixes(sources: Iterable[Source], area: Area | None, day_first: bool | None) -> Fixes:
    calendar, tally = Calendar(day_first), _Tally(area)
    users: dict[tuple[int, str], int] = {}  # by file, and by the cell that names the user there
    paths: list[Path] = []
    file_names: list[str] = []
    remarks: list[str] = []
    pieces: list[tuple[np.ndarray, ...]] = []
    session_ends: list[tuple[np.ndarray, ...]] = []
    states_absences = False
    for file, source in enumerate(sources):
        states_absences |= source.table.states_absences
        paths.append(source.table.path)
        file_names.append(source.name)
        remarks += [source.table.remark, trips.REMARK if "polyline" in source.position.columns else ""]
        for points in _points(source, calendar):
            cells = points.users or [source.name] * len(points.lines)
            numbers = {cell: users.setdefault((file, cell), len(users)) for cell in dict.fromkeys(cells)}
            is_whole = np.isfinite(points.stamps.seconds) & np.isfinite(points.values).all(axis=1)
            if "" in numbers and len(numbers) > 1:
                is_whole &= np.array(list(map(bool, cells)))
            if points.ends is not None:
                is_whole &= np.isfinite(points.ends.seconds)
            kept = tally.keep(points, is_whole)
            if points.ends is not None:
                session_ends.append(tuple(column[kept] for column in points.ends))
            user = np.fromiter(map(numbers.__getitem__, cells), np.int64)
            pieces.append(
                tuple(column[kept] for column in (user, *points.stamps, points.values, points.lines))
            )
            if tally.n_kept > MAX_FIXES:
                raise ValueError(
                    f"{paths[-1]}: the trace has more than the limit of {MAX_FIXES:,} points; "
                    "keep a smaller area, with centre and radius_m"
                )
    tally.check(paths[0] if len(paths) == 1 else paths[0].parent)
    user, seconds, day, values, line = map(np.concatenate, zip(*pieces, strict=True))
    if session_ends and len(session_ends) < len(pieces):
        raise ValueError(
            f"{paths[0].parent}: only some of its files have an end time; give sessions or points"
        )
    del pieces
    # In a folder with a file for each user, the files' names tell them apart whatever a column says.
    by_file = len(paths) > 1 and len({file for file, _ in users}) == len(users)
    names = [file_names[file] if by_file or not cell else _normal(cell) for file, cell in users]
    file_of_fix = np.array([file for file, _ in users])[user]
    stamps = Stamps(*map(np.concatenate, zip((seconds, day), *session_ends, strict=True)))
    time_s, end_s = np.split(calendar.seconds(stamps), [len(user)])
    return Fixes(
        *(user, time_s, values, file_of_fix, line, names, paths, tally.n_missing, tally.n_outside),
        remarks=list(dict.fromkeys(filter(None, remarks))),
        end_s=end_s if session_ends else None,
        states_absences=states_absences or bool(session_ends),
    )


def _points(source: Source, calendar: Calendar) -> Iterator[_Points]:
    table, position = source.table, source.position
    times = roles.time_columns(table)
    columns = roles.user_columns(table) | position.columns
    units_s = {}
    for name, (*date, time) in times.items():
        columns |= {name: (time,), f"{name} date": tuple(date)} if date else {name: (time,)}
        with files.located(table.path):
            units_s[name] = headings.time_unit_s(table.header.cells[time])

    def read(chunk: Chunk, name: str, calendar: Calendar = calendar) -> Stamps:
        return calendar.read(chunk, chunk.cells[name], chunk.cells.get(f"{name} date"), units_s[name])

    if "polyline" in columns:
        for rows, points, counts in trips.trip_chunks(table, columns):
            trip = np.repeat(np.arange(len(counts)), counts)
            step = np.arange(len(trip)) - (counts.cumsum() - counts)[trip]
            starts = read(rows, "time")
            stamps = Stamps(starts.seconds[trip] + trips.STEP_S * step, starts.day[trip])
            users = [rows.cells["user"][index] for index in trip.tolist()] if "user" in columns else []
            values, errors = _positions(points, position._replace(columns={"x": (0,), "y": (1,)}))
            yield _Points(users, stamps, values, points.lines, errors)
        return
    for chunk in table.chunks(columns):
        values, errors = _positions(chunk, position)
        stamps, ends = read(chunk, "time"), None
        if "duration" in times:
            clock = Calendar(None)  # a duration such as 00:43:00 is read as a clock without a date
            ends = stamps._replace(seconds=stamps.seconds + clock.seconds(read(chunk, "duration", clock)))
        if "end_time" in times:
            ends = read(chunk, "end_time")
            if times["end_time"][:-1] == times["time"][:-1] != ():
                # With one date for both, a session that ends at an earlier clock has passed midnight.
                ends.seconds[ends.seconds < stamps.seconds] += 86_400
        yield _Points(chunk.cells.get("user", []), stamps, values, chunk.lines, errors, ends)


def _positions(chunk: Chunk, position: Position) -> tuple[Floats, list[str]]:
    values, errors = read_coordinates(chunk, position)
    if position.unit == DEGREES:
        values[~values.any(axis=1)] = math.nan  # receivers without a fix report 0, 0
    return values, [
        f"{chunk.place(index)}: {cause}"
        for index, cause in sorted(errors.items())
        if not any(_NO_FIX.fullmatch(chunk.cells[name][index]) for name in position.columns)
    ]


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip("\x00")
