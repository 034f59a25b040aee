"""Recorded movement from tables, one or a folder of them: who was where, and when."""

import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpe_gym.readers.cells.coordinates import read_coordinates
from dpe_gym.readers.cells.times import Calendar, Stamps
from dpe_gym.readers.sources.geography import Area
from dpe_gym.readers.text import formats, headings
from dpe_gym.readers.text.delimited import MISSING
from dpe_gym.readers.text.headings import DEGREES, Columns, Position
from dpe_gym.readers.text.table import Chunk, NoHeader, Table
from dpe_gym.scenarios.traces import MAX_FIXES
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Ints

FORMATS = (formats.TEXT, formats.XLSX, formats.GEOJSON, formats.GPX, formats.PLT, formats.FCD)

_USER_NAMES = ("user", "id", "name")
_NO_FIX = re.compile(r"-?9{3,}([.,]9*0*)?")
_NOT_DATA = re.compile(
    r"[._~].*|(readme|licen[cs]e)(\.\w+)?|labels\.txt|thumbs\.db|desktop\.ini|.*\.(md|pdf)", re.I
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


def trace_files(path: Path) -> dict[Path, str]:
    """The files of a trace, each with the name of its user."""
    if not path.is_dir():
        return {path: _stem(path)}
    found = {}
    for file in sorted(path.rglob("*")):
        relative = file.relative_to(path)
        if not file.is_file() or any(map(_NOT_DATA.fullmatch, relative.parts)):
            continue
        if not file.stat().st_size:
            warnings.warn(f"{file}: the file is empty, and is left out", stacklevel=2)
        elif file.parent.name == "Trajectory":  # Geolife has one such folder for each user
            found[file] = file.absolute().parent.parent.name
        else:
            found[file] = relative.with_name(_stem(file)).as_posix()
    if not found:
        raise ValueError(f"{path}: the folder has no files; it must have a file for each user")
    return found


def time_columns(table: Table) -> tuple[int, ...]:
    whole_rows = (cells for cells in table.sample if not any(map(MISSING.fullmatch, cells)))
    first_row = next(whole_rows, table.sample[0] if table.sample else [])
    columns = table.stated.get("time") or headings.time_columns(table.header.cells, first_row)
    if not columns:
        raise NoHeader(
            f"{table.path}: no header with a time column; name it in columns, by heading or counted from 1, "
            "as in columns = { time = 4 } or --columns time=4"
        )
    return columns


def read_fixes(sources: Iterable[Source], area: Area | None, day_first: bool | None) -> Fixes:
    calendar = Calendar(day_first)
    users: dict[tuple[int, str], int] = {}  # by file, and by the cell that names the user there
    paths: list[Path] = []
    file_names: list[str] = []
    pieces: list[tuple[np.ndarray, ...]] = []
    n_kept = n_missing = n_outside = 0
    for file, source in enumerate(sources):
        paths.append(source.table.path)
        file_names.append(source.name)
        for chunk, stamps, values in _parsed_chunks(source, calendar):
            cells = chunk.cells.get("user", [source.name] * len(values))
            numbers = {cell: users.setdefault((file, cell), len(users)) for cell in dict.fromkeys(cells)}
            whole = np.isfinite(stamps.seconds) & np.isfinite(values).all(axis=1)
            if "" in numbers and len(numbers) > 1:
                whole &= np.array(list(map(bool, cells)))
            kept = whole if area is None else whole & area.holds(values)
            user = np.fromiter(map(numbers.__getitem__, cells), np.int64)
            pieces.append(tuple(column[kept] for column in (user, *stamps, values, chunk.lines)))
            n_kept, n_missing = n_kept + kept.sum(), n_missing + (~whole).sum()
            n_outside += (whole & ~kept).sum()
            if n_kept > MAX_FIXES:
                raise ValueError(f"{paths[-1]}: the trace has more than the limit of {MAX_FIXES:,} points")
    if not n_kept:
        wanted = f"is {area}" if n_outside else "has a time and a position"
        raise ValueError(
            f"{paths[0] if len(paths) == 1 else paths[0].parent}: no point of the trace {wanted}"
        )
    user, seconds, day, values, line = map(np.concatenate, zip(*pieces, strict=True))
    del pieces
    # In a folder with a file for each user, the files' names tell them apart whatever a column says.
    by_file = len(paths) > 1 and len({file for file, _ in users}) == len(users)
    names = [file_names[file] if by_file or not cell else _normal(cell) for file, cell in users]
    file_of_user = np.array([file for file, _ in users])
    time_s = calendar.seconds(Stamps(seconds, day))
    return Fixes(user, time_s, values, file_of_user[user], line, names, paths, n_missing, n_outside)


def _parsed_chunks(source: Source, calendar: Calendar) -> Iterator[tuple[Chunk, Stamps, Floats]]:
    """With NaN for a time or a position that is missing."""
    table, position = source.table, source.position
    times = time_columns(table)
    columns = {"date": times[:-1], "time": times[-1:]} if len(times) > 1 else {"time": times}
    columns |= _user_columns(table)
    with files.located(table.path):
        unit_s = headings.time_unit_s(table.header.cells[times[-1]])
    for chunk in table.chunks(position.columns | columns):
        values, errors = read_coordinates(chunk, position)
        for index, cause in sorted(errors.items()):
            if not any(_NO_FIX.fullmatch(chunk.cells[name][index]) for name in position.columns):
                raise ValueError(f"{chunk.place(index)}: {cause}")
        if position.unit == DEGREES:
            values[~values.any(axis=1)] = math.nan  # receivers without a fix report 0, 0
        yield chunk, calendar.read(chunk, unit_s), values


def _user_columns(table: Table) -> Columns:
    """Empty if no column names the user."""
    with files.located(table.path):
        checks.all_of("name in columns for traces", table.stated, ["time", *_USER_NAMES])
    for name in _USER_NAMES:
        if name in table.stated:
            return {"user": table.stated[name]}
    index = headings.user_column(table.header.cells)
    if index is None or (headings.key(table.header.cells[index]) == "id" and _counts_rows(table, index)):
        return {}
    return {"user": (index,)}


def _counts_rows(table: Table, index: int) -> bool:
    """Whether a column rises through the whole file, as a database's key does."""
    cells = (cell for chunk in table.chunks({"id": (index,)}) for cell in chunk.cells["id"])
    numbers = (int(cell) if cell.isdecimal() else -1 for cell in cells)
    return all(earlier < later for earlier, later in itertools.pairwise(numbers))


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip("\x00")


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem
