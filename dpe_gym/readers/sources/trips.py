"""Tables with a row for each trip and its points in one cell, as Porto's taxis have."""

import re
from collections.abc import Iterator

import numpy as np

from dpe_gym.readers.text import headings
from dpe_gym.readers.text.delimited import MISSING
from dpe_gym.readers.text.headings import Columns
from dpe_gym.readers.text.messages import LeftOut, warn
from dpe_gym.readers.text.table import Chunk, Table
from dpe_gym.support.checks import Ints

STEP_S = 15.0
REMARK = f"a row is a trip, with a point every {STEP_S:g} s"

_HAS_GAPS = "MISSING_DATA says that this trip lacks points, so the times of the rest are unknown"
_POINT = r"\[[^\[\],]+,[^\[\],]+\]"
_POLYLINE = re.compile(rf"\[{_POINT}(?:,{_POINT})*\]")
_TRUE = ("true", "t", "1", "yes", "wahr", "vrai")


def trip_chunks(table: Table, columns: Columns) -> Iterator[tuple[Chunk, Chunk, Ints]]:
    """The trips; their points, in the columns x and y; and each trip's number of points.

    A trip that is left out has one empty point, so it counts as incomplete.
    """
    keys = list(map(headings.key, table.header.cells))
    if table.has_header and "polyline" not in keys:
        warn(f"{table.path}: it does not time its points, so {REMARK}, as in Porto's")
    if "missing_data" in keys:
        columns = columns | {"has_gaps": (keys.index("missing_data"),)}
    with_gaps = LeftOut()
    for trips in table.chunks(columns):
        polylines = list(trips.cells["polyline"])
        for index, flag in enumerate(trips.cells.get("has_gaps", [])):
            if flag.lower() in _TRUE:
                polylines[index] = ""
                with_gaps.add(f"{trips.place(index)}: {_HAS_GAPS}")
        yield trips, *_points(trips, polylines)
    with_gaps.report("trips")


def _points(trips: Chunk, polylines: list[str]) -> tuple[Chunk, Ints]:
    numbers: list[str] = []
    counts = []
    for index, cell in enumerate(polylines):
        polyline = "".join(cell.split())
        if polyline == "[]" or MISSING.fullmatch(polyline):
            own = ["", ""]
        elif _POLYLINE.fullmatch(polyline):
            own = polyline[2:-2].replace("],[", ",").split(",")
        else:
            raise ValueError(
                f"{trips.place(index)}: the polyline is {cell!r:.60}; "
                "it must be like [[longitude, latitude], [longitude, latitude]]"
            )
        numbers += own
        counts.append(len(own) // 2)
    cells = {"x": numbers[::2], "y": numbers[1::2]}
    return Chunk(trips.path, ",", np.repeat(trips.lines, counts), cells), np.array(counts)
