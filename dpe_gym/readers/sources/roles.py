"""Which columns of a trace hold the time and the user, by `columns` or by their headings."""

import itertools
from collections.abc import Iterator

from dpe_gym.readers.text import headings, layouts
from dpe_gym.readers.text.delimited import MISSING
from dpe_gym.readers.text.headings import Columns
from dpe_gym.readers.text.table import NoHeader, Table
from dpe_gym.support import checks, files

TIME_NAMES = ("time", "end_time", "duration")
USER_NAMES = ("user", "id", "name")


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
    """Empty if no column names the user."""
    with files.located(table.path):
        checks.all_of("name in columns for traces", table.stated, [*TIME_NAMES, *USER_NAMES])
    for name in USER_NAMES:
        if name in table.stated:
            return {"user": table.stated[name]}
    header = table.header.cells
    index = headings.user_column(header)
    if index is not None and headings.key(header[index]) == "id" and counts_rows(table, index):
        index = None
    # A feature's id names a user only if it repeats. Else it names the point.
    has_ids = header[-1] == layouts.FEATURE_ID and _repeats(table, len(header) - 1)
    if has_ids and (index is None or not _repeats(table, index)):
        index = len(header) - 1
    return {} if index is None else {"user": (index,)}


def counts_rows(table: Table, index: int) -> bool:
    """Whether a column rises through the whole file, as a database's key does."""
    numbers = (int(cell) if cell.isdecimal() else -1 for cell in _cells(table, index))
    return all(earlier < later for earlier, later in itertools.pairwise(numbers))


def is_constant(table: Table, index: int) -> bool:
    return all(earlier == later for earlier, later in itertools.pairwise(_cells(table, index)))


def _repeats(table: Table, index: int) -> bool:
    labels = list(filter(None, _cells(table, index)))
    return len(set(labels)) < len(labels)


def _cells(table: Table, index: int) -> Iterator[str]:
    return (cell for chunk in table.chunks({"one": (index,)}) for cell in chunk.cells["one"])
