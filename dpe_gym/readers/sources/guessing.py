"""The columns of a trace that no heading names, told by their cells where only one reading fits."""

import dataclasses
import json
import statistics
import warnings
from collections import Counter
from collections.abc import Iterable

import numpy as np

from dpe_gym.readers.cells import kinds
from dpe_gym.readers.cells.kinds import Order, Sample
from dpe_gym.readers.sources import geography, roles
from dpe_gym.readers.sources.options import Options, area_of
from dpe_gym.readers.text.columns import POSITION_NAMES, Stated
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.headings import DEGREES, Columns, Position
from dpe_gym.readers.text.layouts import View
from dpe_gym.readers.text.table import NoHeader, Table, find_table, first_rows

_FLAGS = {"0", "1", "true", "false"}
_MOST_SHOWN = 6


class Ambiguous(NoHeader):
    """Several readings fit the cells. With a header, the file may be notes; without one, it is data."""

    has_header = False


class Guesser:
    """Reads the files of one trace. Those with no header are read alike, as some are too short to tell."""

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
            for user in ([roles.user_columns(table)] if is_understood else _users(table, time, position))
        ]
        if len(readings) > 1:
            raise self._ambiguous(table, readings, has_two_orders=len(positions) > 1)
        others = {name: indices for name, indices in readings[0].items() if name not in POSITION_NAMES}
        remark = f"told by their cells, {_as_setting(table, readings[0])}"
        remark += f"; {table.remark}" if table.remark else ""
        table = dataclasses.replace(table, stated=table.stated | others, remark=remark)
        if not table.has_header:
            self._last = table
        return table

    def settled(self, table: Table) -> Table:
        """With no header, `position` names a column but no order. The centre may show the order."""
        columns = table.positions[0].columns.get("position", ())
        if table.has_header or len(columns) != 1 or self._options.xy_unit not in (None, DEGREES):
            return table
        cells = _sample(table)[columns[0]]
        orders = kinds.point_orders(columns[0], cells)
        if len(near := self._near_centre(orders)) == 1:
            return dataclasses.replace(table, positions=[Position(near[0].columns, "")])
        if len(orders) > 1 and cells[0].upper().startswith("POINT"):
            number = columns[0] + 1
            warnings.warn(
                f"{table.path}: its points are read with the longitude first, as in WKT, but both orders "
                f"fit; in columns, replace position with lon_lat = {number} or lat_lon = {number}",
                stacklevel=2,
            )
        return table

    def like_the_last(self, content: Content, views: list[View]) -> Table | None:
        """The table, if the file has the layout of the last one that had no header."""
        if self._last is None:
            return None
        views = [view for view in views if view.separator == self._last.view.separator]
        try:
            table = find_table(
                content, views, _counted_from_1(self._last.stated | self._last.positions[0].columns)
            )
        except NoHeader:
            return None
        is_alike = table.header.cells == self._last.header.cells
        return table if is_alike and table.stated["time"] in kinds.time_choices(_sample(table)) else None

    def _positions(self, views: list[View]) -> tuple[View, list[Columns]] | None:
        for view in views:
            rows = [row.cells for row in first_rows(view) if _has_numbers(row.cells)]
            if not rows:
                continue
            sample = kinds.sample_of(rows, statistics.mode(map(len, rows)))
            if orders := kinds.position_choices(sample):
                near = self._near_centre(orders)
                return view, [order.columns for order in near or orders]
        return None

    def _near_centre(self, orders: list[Order]) -> list[Order]:
        if self._options.centre is None or len(orders) < 2:
            return []
        around = area_of(self._options.centre, geography.FAR_M, DEGREES)
        return [order for order in orders if around.holds(np.array([order.middle]))[0]]

    def _ambiguous(self, table: Table, readings: list[Columns], has_two_orders: bool) -> Ambiguous:
        cause = (
            "its headings do not settle the columns" if table.has_header else "no header names the columns"
        )
        fits = f"{len(readings)} readings fit the cells"
        remedy = ""
        if has_two_orders:
            fits += ", as both orders of latitude and longitude do"
            remedy = ". A centre (--centre) near the trace also settles the order"
        choices = ", or ".join(
            f"{_as_setting(table, reading)} (--columns {_as_flag(reading)})"
            for reading in readings[:_MOST_SHOWN]
        )
        error = Ambiguous(f"{table.path}: {cause}, and {fits}; choose {choices}{remedy}")
        error.has_header = table.has_header
        return error


def _times(table: Table) -> list[tuple[int, ...]]:
    try:
        return [roles.time_columns(table)["time"]]
    except NoHeader:
        if choices := kinds.time_choices(_sample(table)):
            return choices
        raise


def _users(table: Table, time: tuple[int, ...], position: Columns) -> list[Columns]:
    """Each column that can name the users. An empty choice makes the file one user."""
    if named := roles.user_columns(table):
        return [named]
    sample = _sample(table)
    used = {*time, *(index for indices in position.values() for index in indices)}
    labels = [index for index, cells in enumerate(sample) if index not in used and kinds.holds_labels(cells)]
    if len(table.sample) > 2:
        labels = [index for index in labels if not roles.counts_rows(table, index)]
    leading = [index for index in labels if index < min(used)]
    if sure := leading or [index for index in labels if _parts_times(table, time, index)]:
        return [{"user": (index,)} for index in sure]
    # Further right, a whole number may as well be a speed. A flag such as "occupied" is no user.
    doubtful = [
        index
        for index in labels
        if not _FLAGS.issuperset(map(str.lower, sample[index])) and not roles.is_constant(table, index)
    ]
    choices: list[Columns] = [{"user": (index,)} for index in doubtful]
    return [*choices, {}]


def _parts_times(table: Table, time: tuple[int, ...], index: int) -> bool:
    """Whether most rows share their time with another, and this column tells all of those apart."""
    rows = [cells for cells in table.sample if len(cells) >= len(table.header.cells)]
    times = [tuple(cells[column] for column in time) for cells in rows]
    n_shared = sum(count for count in Counter(times).values() if count > 1)
    labelled = {(moment, cells[index]) for moment, cells in zip(times, rows, strict=True)}
    return 2 * n_shared > len(rows) and len(labelled) == len(rows)


def _sample(table: Table) -> Sample:
    return kinds.sample_of(table.sample, len(table.header.cells))


def _has_numbers(cells: Iterable[str]) -> bool:
    return sum(any(map(str.isdigit, cell)) for cell in cells) > 1


def _counted_from_1(columns: Columns) -> Stated:
    return {name: tuple(index + 1 for index in indices) for name, indices in columns.items()}


def _as_setting(table: Table, reading: Columns) -> str:
    """As in a TOML file, by heading where there is one."""
    entries = []
    for name, indices in reading.items():
        given = [table.header.cells[index] or index + 1 for index in indices]
        entries.append(f"{name} = {json.dumps(given if len(given) > 1 else given[0], ensure_ascii=False)}")
    return f"columns = {{ {', '.join(entries)} }}"


def _as_flag(reading: Columns) -> str:
    return ",".join(
        f"{name}={'+'.join(map(str, numbers))}" for name, numbers in _counted_from_1(reading).items()
    )
