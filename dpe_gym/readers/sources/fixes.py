"""Recorded movement from tables, one or a folder of them: who was where, and when."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpe_gym.readers.cells.coordinates import read_coordinates
from dpe_gym.readers.cells.times import Calendar, Stamps
from dpe_gym.readers.sources import roles
from dpe_gym.readers.sources.geography import Area
from dpe_gym.readers.text import formats, headings
from dpe_gym.readers.text.headings import DEGREES, Position
from dpe_gym.readers.text.table import Chunk, Table
from dpe_gym.scenarios.traces import MAX_FIXES
from dpe_gym.support import files
from dpe_gym.support.checks import Floats, Ints

FORMATS = (formats.TEXT, formats.XLSX, formats.GEOJSON, formats.GPX, formats.PLT, formats.FCD)

_NO_FIX = re.compile(r"-?9{3,}([.,]9*0*)?")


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


def read_fixes(sources: Iterable[Source], area: Area | None, day_first: bool | None) -> Fixes:
    calendar = Calendar(day_first)
    users: dict[tuple[int, str], int] = {}  # by file, and by the cell that names the user there
    paths: list[Path] = []
    file_names: list[str] = []
    remarks: list[str] = []
    pieces: list[tuple[np.ndarray, ...]] = []
    n_kept = n_missing = n_outside = 0
    for file, source in enumerate(sources):
        paths.append(source.table.path)
        file_names.append(source.name)
        if source.table.remark and source.table.remark not in remarks:
            remarks.append(source.table.remark)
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
    return Fixes(user, time_s, values, file_of_user[user], line, names, paths, n_missing, n_outside, remarks)


def _parsed_chunks(source: Source, calendar: Calendar) -> Iterator[tuple[Chunk, Stamps, Floats]]:
    """With NaN for a time or a position that is missing."""
    table, position = source.table, source.position
    times = roles.time_columns(table)
    columns = {"date": times[:-1], "time": times[-1:]} if len(times) > 1 else {"time": times}
    columns |= roles.user_columns(table)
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


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip("\x00")
