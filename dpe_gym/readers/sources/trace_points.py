"""Reading the points of a trace from its tables: who was where, and when."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.readers.cells.coordinates import read_coordinates
from dpe_gym.readers.cells.times import TimeReader, Times
from dpe_gym.readers.sources import trace_columns, trips
from dpe_gym.readers.sources.geography import Area
from dpe_gym.readers.text import headings
from dpe_gym.readers.text.headings import DEGREES, Position
from dpe_gym.readers.text.messages import LeftOut
from dpe_gym.readers.text.table import Chunk, Table
from dpe_gym.scenarios.traces import MAX_FIXES
from dpe_gym.support import files
from dpe_gym.support.checks import Floats, Ints

_NO_FIX = re.compile(r"-?9{3,}([.,]9*0*)?")
_SWAPPED = (
    "some would be with the two coordinates swapped, so check the order of centre (latitude, longitude; "
    "or x, y), or name the file's order in columns, with latitude and longitude, or lat_lon or lon_lat"
)


class TracePoints(NamedTuple):
    """The K points or sessions of a trace, in the order of its files."""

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
    starts: Times  # of points, which last no time, or of sessions
    values: Floats
    lines: Ints
    errors: list[str]  # of the positions that cannot be read
    ends: Times | None = None  # of sessions


@dataclasses.dataclass
class _PointFilter:
    """Keeps the points that are complete and in the area, and counts the others."""

    area: Area | None
    n_kept: int = 0
    n_missing: int = 0
    n_outside: int = 0
    unreadable: LeftOut = dataclasses.field(default_factory=LeftOut)
    fits_swapped: bool = False

    def keep(self, points: _Points, is_complete: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if points.errors and self.area is None:
            raise ValueError(f"{points.errors[0]} (with centre and radius_m, such rows are left out)")
        for error in points.errors:  # large data sets have a few wild coordinates, which are in no area
            self.unreadable.add(error)
        kept = is_complete if self.area is None else is_complete & self.area.holds(points.values)
        self.n_kept += int(kept.sum())
        self.n_missing += int((~is_complete).sum())
        self.n_outside += int((is_complete & ~kept).sum())
        if self.area is not None and not self.n_kept:
            self.fits_swapped |= bool(self.area.holds(points.values[:, ::-1]).any())
        return kept

    def check(self, path: Path) -> None:
        if not self.n_kept and self.unreadable.count > self.n_outside:
            raise ValueError(self.unreadable.first_cause)
        if not self.n_kept:
            wanted = f"is {self.area}" if self.n_outside else "has a time and a position"
            hint = f"; {_SWAPPED}" if self.fits_swapped else ""
            raise ValueError(f"{path}: no point of the trace {wanted}{hint}")
        self.unreadable.report()


def read_points(
    sources: Iterable[tuple[Table, Position, str]], area: Area | None, day_first: bool | None
) -> TracePoints:
    """Read each file's table, with its position's columns and the name for its user if it has only one."""
    reader, selection = TimeReader(day_first), _PointFilter(area)
    users: dict[tuple[int, str], int] = {}  # by file, and by the cell that names the user there
    paths: list[Path] = []
    file_names: list[str] = []
    remarks: list[str] = []
    pieces: list[tuple[np.ndarray, ...]] = []
    session_ends: list[tuple[np.ndarray, ...]] = []
    states_absences = False
    for file, (table, position, file_name) in enumerate(sources):
        states_absences |= table.states_absences
        paths.append(table.path)
        file_names.append(file_name)
        remarks += [table.remark, trips.REMARK if "polyline" in position.columns else ""]
        for points in _points(table, position, reader):
            cells = points.users or [file_name] * len(points.lines)
            numbers = {cell: users.setdefault((file, cell), len(users)) for cell in dict.fromkeys(cells)}
            is_complete = np.isfinite(points.starts.seconds) & np.isfinite(points.values).all(axis=1)
            is_complete &= np.isfinite((points.ends or points.starts).seconds)
            if "" in numbers and len(numbers) > 1:
                is_complete &= np.array(list(map(bool, cells)))
            kept = selection.keep(points, is_complete)
            if points.ends is not None:
                session_ends.append(tuple(column[kept] for column in points.ends))
            user = np.fromiter(map(numbers.__getitem__, cells), np.int64)
            columns = user, *points.starts, points.values, points.lines
            pieces.append(tuple(column[kept] for column in columns))
            if selection.n_kept > MAX_FIXES:
                raise ValueError(
                    f"{paths[-1]}: the trace has more than the limit of {MAX_FIXES:,} points; "
                    "keep a smaller area, with centre and radius_m"
                )
    selection.check(paths[0] if len(paths) == 1 else paths[0].parent)
    user, seconds, day, values, line = map(np.concatenate, zip(*pieces, strict=True))
    if session_ends and len(session_ends) < len(pieces):
        raise ValueError(f"{paths[0].parent}: only some of its files have an end time; all or none must")
    del pieces
    # In a folder with a file for each user, the files' names tell them apart whatever a column says.
    by_file = len(paths) > 1 and len({file for file, _ in users}) == len(users)
    tidy = {cell: unicodedata.normalize("NFC", cell).strip("\x00") for _, cell in users}
    names = [file_names[file] if by_file or not cell else tidy[cell] for file, cell in users]
    file_of = np.array([file for file, _ in users])[user]
    starts = Times(*map(np.concatenate, zip((seconds, day), *session_ends, strict=True)))
    time_s, end_s = np.split(reader.seconds(starts), [len(user)])
    return TracePoints(
        *(user, time_s, values, file_of, line, names, paths, selection.n_missing, selection.n_outside),
        remarks=list(dict.fromkeys(filter(None, remarks))),
        end_s=end_s if session_ends else None,
        states_absences=states_absences or bool(session_ends),
    )


def _points(table: Table, position: Position, reader: TimeReader) -> Iterator[_Points]:
    times = trace_columns.time_columns(table)
    columns = trace_columns.user_columns(table) | position.columns
    units_s = {}
    for name, (*date, time) in times.items():
        columns |= {name: (time,), f"{name} date": tuple(date)} if date else {name: (time,)}
        with files.located(table.path):
            units_s[name] = headings.time_unit_s(table.header.cells[time])

    def read(chunk: Chunk, name: str, reader: TimeReader = reader) -> Times:
        return reader.read(chunk, chunk.cells[name], chunk.cells.get(f"{name} date"), units_s[name])

    if "polyline" in columns:
        for rows, points, counts in trips.trip_chunks(table, columns):
            trip = np.repeat(np.arange(len(counts)), counts)
            step = np.arange(len(trip)) - (counts.cumsum() - counts)[trip]
            seconds, day = read(rows, "time")
            starts = Times(seconds[trip] + trips.STEP_S * step, day[trip])
            users = [rows.cells["user"][index] for index in trip.tolist()] if "user" in columns else []
            values, errors = _positions(points, position._replace(columns={"x": (0,), "y": (1,)}))
            yield _Points(users, starts, values, points.lines, errors)
        return
    for chunk in table.chunks(columns):
        values, errors = _positions(chunk, position)
        starts, ends = read(chunk, "time"), None
        if "duration" in times:
            clock = TimeReader(None)  # a duration such as 00:43:00 is read as a clock without a date
            ends = starts._replace(seconds=starts.seconds + clock.seconds(read(chunk, "duration", clock)))
        if "end_time" in times:
            ends = read(chunk, "end_time")
            if "time date" in columns and columns["time date"] == columns.get("end_time date"):
                # With one date for both, a session that ends at an earlier clock has passed midnight.
                ends.seconds[ends.seconds < starts.seconds] += 86_400
        yield _Points(chunk.cells.get("user", []), starts, values, chunk.lines, errors, ends)


def _positions(chunk: Chunk, position: Position) -> tuple[Floats, list[str]]:
    values, errors = read_coordinates(chunk, position)
    if position.unit == DEGREES:
        values[~values.any(axis=1)] = math.nan  # receivers without a fix report 0, 0
    return values, [
        f"{chunk.place(index)}: {cause}"
        for index, cause in sorted(errors.items())
        if not any(_NO_FIX.fullmatch(chunk.cells[name][index]) for name in position.columns)
    ]
