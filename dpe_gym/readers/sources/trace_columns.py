"""Which columns of a trace hold the time, the user and the position: as stated, by heading, or by cells."""

import dataclasses
import itertools
import json
import statistics
from collections import Counter
from collections.abc import Iterator

import numpy as np

from dpe_gym.readers.cells import column_types
from dpe_gym.readers.cells.column_types import DegreeColumns, Sample
from dpe_gym.readers.sources import geography
from dpe_gym.readers.sources.options import Options, area_of
from dpe_gym.readers.text import headings
from dpe_gym.readers.text.columns import POSITION_NAMES, TIME_NAMES, USER_NAMES, Stated
from dpe_gym.readers.text.delimited import MISSING, has_digit
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.headings import DEGREES, Columns, Position
from dpe_gym.readers.text.messages import warn
from dpe_gym.readers.text.table import NoHeader, Table, find_table, first_rows, without_position
from dpe_gym.readers.text.table_views import FEATURE_ID, View
from dpe_gym.support import checks, files

_FLAGS = {"0", "1", "true", "false"}
_MOST_SHOWN = 6


def time_columns(table: Table) -> Columns:
    """The columns of the time and, in a table of sessions, of the end_time or duration."""
    whole_rows = (cells for cells in table.sample if not any(map(MISSING.fullmatch, cells)))
    first_row = next(whole_rows, table.sample[0] if table.sample else [])
    columns = headings.time_columns(table.header.cells, first_row)
    stated = {name: table.stated[name] for name in TIME_NAMES if name in table.stated}
    if "time" in stated and stated["time"][-1] not in columns.get("time", ()):
        columns = {}  # the end that the headings give belongs to another start
    columns |= stated
    if "time" not in columns:
        raise NoHeader(
            f"{table.path}: no header with a time column; name it in columns, by heading or counted from 1, "
            "as in columns = { time = 4 } or --columns time=4"
        )
    return columns


def user_columns(table: Table) -> Columns:
    """The column that names the users, or {} if there is none."""
    with files.located(table.path):
        checks.all_of("name in columns for traces", table.stated, [*TIME_NAMES, *USER_NAMES])
    for name in USER_NAMES:
        if name in table.stated:
            return {"user": table.stated[name]}
    header = table.header.cells
    index = headings.user_column(header)
    if index is not None and headings.key(header[index]) == "id" and _counts_rows(table, index):
        index = None
    # A feature's id names a user only if it repeats. Else it names the point.
    has_ids = header[-1] == FEATURE_ID and _repeats(table, len(header) - 1)
    if has_ids and (index is None or not _repeats(table, index)):
        index = len(header) - 1
    return {} if index is None else {"user": (index,)}


class Ambiguous(NoHeader):
    """Several readings fit the cells. With a header, the file may be notes; without one, it is data."""

    has_header = False


class ColumnInference:
    """Infers the columns of a trace's files. Those with no header are read alike, as some are too short."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._last: Table | None = None

    def table(self, content: Content, views: list[View], stated: Stated) -> Table:
        try:
            table = find_table(content, views, stated)
            positions, is_understood = [table.positions[0].columns], table.has_header
        except NoHeader:
            if stated.keys() & POSITION_NAMES or not (found := self._positions(views)):
                raise
            (view, positions), is_understood = found, False
            table = find_table(content, [view], stated | _counted_from_1(positions[0]))
        readings = [
            user | {"time": time} | position
            for position in positions
            for time in _times(table)
            for user in ([user_columns(table)] if is_understood else _users(table, time, position))
        ]
        if len(readings) > 1:
            raise _ambiguous(table, readings, has_two_orders=len(positions) > 1)
        remark = f"columns inferred from their cells: {_as_setting(table, readings[0])}"
        remark += f"; {table.remark}" if table.remark else ""
        table = dataclasses.replace(table, stated=table.stated | without_position(readings[0]), remark=remark)
        if not table.has_header:
            self._last = table
        return table

    def with_point_order(self, table: Table) -> Table:
        """Settle the order of the coordinates in a headerless `position` column, if the centre shows it."""
        columns = table.positions[0].columns.get("position", ())
        if table.has_header or len(columns) != 1 or self._options.xy_unit not in (None, DEGREES):
            return table
        cells = _sample(table)[columns[0]]
        orders = column_types.point_orders(columns[0], cells)
        if len(near := self._near_centre(orders)) == 1:
            return dataclasses.replace(table, positions=[Position(near[0].columns, "")])
        if len(orders) > 1 and cells[0].upper().startswith("POINT"):
            number = columns[0] + 1
            warn(
                f"{table.path}: its points are read with the longitude first, as in WKT, but both orders "
                f"fit; in columns, replace position with lon_lat = {number} or lat_lon = {number}"
            )
        return table

    def table_like_previous(self, content: Content, views: list[View]) -> Table | None:
        """The table, if the file has the layout of the last one that had no header."""
        if self._last is None:
            return None
        views = [view for view in views if view.separator == self._last.view.separator]
        columns = _counted_from_1(self._last.stated | self._last.positions[0].columns)
        try:
            table = find_table(content, views, columns)
        except NoHeader:
            return None
        has_same_time = table.stated["time"] in column_types.time_choices(_sample(table))
        return table if has_same_time and table.header.cells == self._last.header.cells else None

    def _positions(self, views: list[View]) -> tuple[View, list[Columns]] | None:
        for view in views:
            rows = [row.cells for row in first_rows(view) if sum(map(has_digit, row.cells)) > 1]
            width = statistics.mode(map(len, rows)) if rows else 0
            if orders := column_types.position_choices(column_types.sample_of(rows, width)):
                return view, [order.columns for order in self._near_centre(orders) or orders]
        return None

    def _near_centre(self, orders: list[DegreeColumns]) -> list[DegreeColumns]:
        if self._options.centre is None or len(orders) < 2:
            return []
        around = area_of(self._options.centre, geography.FAR_M, DEGREES)
        return [order for order in orders if around.holds(np.array([order.middle]))[0]]


def _ambiguous(table: Table, readings: list[Columns], has_two_orders: bool) -> Ambiguous:
    cause = "its headings do not settle the columns" if table.has_header else "no header names the columns"
    fits, remedy = f"{len(readings)} readings fit the cells", ""
    if has_two_orders:
        fits += ", as both orders of latitude and longitude do"
        remedy = ". A centre (--centre) near the trace also settles the order"
    choices = [f"{_as_setting(table, each)} (--columns {_as_flag(each)})" for each in readings[:_MOST_SHOWN]]
    error = Ambiguous(f"{table.path}: {cause}, and {fits}; choose {', or '.join(choices)}{remedy}")
    error.has_header = table.has_header
    return error


def _times(table: Table) -> list[tuple[int, ...]]:
    try:
        return [time_columns(table)["time"]]
    except NoHeader:
        if choices := column_types.time_choices(_sample(table)):
            return choices
        raise


def _users(table: Table, time: tuple[int, ...], position: Columns) -> list[Columns]:
    """Each column that may name the users. The choice {} makes the file one user."""
    if named := user_columns(table):
        return [named]
    sample = _sample(table)
    used = {*time, *(index for indices in position.values() for index in indices)}
    unused = [index for index in range(len(sample)) if index not in used]
    labels = [index for index in unused if column_types.holds_labels(sample[index])]
    if len(table.sample) > 2:
        labels = [index for index in labels if not _counts_rows(table, index)]
    leading = [index for index in labels if index < min(used)]
    if sure := leading or [index for index in labels if _separates_equal_times(table, time, index)]:
        return [{"user": (index,)} for index in sure]
    # Further right, a whole number may as well be a speed. A flag such as "occupied" is no user.
    no_flags = [index for index in labels if not _FLAGS.issuperset(map(str.lower, sample[index]))]
    varying = [index for index in no_flags if len(set(_cells(table, index))) > 1]
    choices: list[Columns] = [{"user": (index,)} for index in varying]
    return [*choices, {}]


def _separates_equal_times(table: Table, time: tuple[int, ...], index: int) -> bool:
    """Whether most rows share their time with another, and this column tells all of those apart."""
    rows = [cells for cells in table.sample if len(cells) >= len(table.header.cells)]
    times = [tuple(cells[column] for column in time) for cells in rows]
    n_shared = sum(count for count in Counter(times).values() if count > 1)
    labelled = {(moment, cells[index]) for moment, cells in zip(times, rows, strict=True)}
    return 2 * n_shared > len(rows) and len(labelled) == len(rows)


def _sample(table: Table) -> Sample:
    return column_types.sample_of(table.sample, len(table.header.cells))


def _counted_from_1(columns: Columns) -> Stated:
    return {name: tuple(index + 1 for index in indices) for name, indices in columns.items()}


def _as_setting(table: Table, reading: Columns) -> str:
    """A reading as the `columns` line of a TOML file, by heading where there is one."""
    entries = []
    for name, indices in reading.items():
        given = [table.header.cells[index] or index + 1 for index in indices]
        entries.append(f"{name} = {json.dumps(given if len(given) > 1 else given[0], ensure_ascii=False)}")
    return f"columns = {{ {', '.join(entries)} }}"


def _as_flag(reading: Columns) -> str:
    numbered = _counted_from_1(reading)
    return ",".join(f"{name}={'+'.join(map(str, numbers))}" for name, numbers in numbered.items())


def _counts_rows(table: Table, index: int) -> bool:
    """Whether a column rises through the whole file, as a database's key does."""
    numbers = (int(cell) if cell.isdecimal() else -1 for cell in _cells(table, index))
    return all(earlier < later for earlier, later in itertools.pairwise(numbers))


def _repeats(table: Table, index: int) -> bool:
    labels = list(filter(None, _cells(table, index)))
    return len(set(labels)) < len(labels)


def _cells(table: Table, index: int) -> Iterator[str]:
    return (cell for chunk in table.chunks({"one": (index,)}) for cell in chunk.cells["one"])
