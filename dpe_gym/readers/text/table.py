"""Finding a table's header and columns, and reading them in chunks, for sites and traces alike."""

import dataclasses
import itertools
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from dpe_gym.readers.text import delimited, headings, table_views
from dpe_gym.readers.text.columns import POSITION_NAMES, Stated
from dpe_gym.readers.text.delimited import MISSING, Batch, Row
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.headings import Columns, Position
from dpe_gym.readers.text.messages import warn
from dpe_gym.readers.text.table_views import View
from dpe_gym.support import files
from dpe_gym.support.checks import Ints

_WORD = re.compile(r"(?!.*POINT\s*Z?M?\s*\()[^\d]*[^\W\d]{2}|[^\W\d]$", re.IGNORECASE)


class NoHeader(ValueError):
    """The columns of the position, or of a trace's time, were not found."""


class Chunk(NamedTuple):
    """Some rows of a table, as the cells of each named column."""

    path: Path
    separator: str
    lines: Ints
    cells: dict[str, list[str]]

    def place(self, index: int) -> str:
        return f"{self.path}, row {self.lines[index]}"

    def take(self, indices: Ints) -> "Chunk":
        chosen = indices.tolist()
        cells = {name: [column[index] for index in chosen] for name, column in self.cells.items()}
        return self._replace(lines=self.lines[indices], cells=cells)


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    view: View
    header: Row  # of empty cells, if the file has none
    sample: list[list[str]]  # the first rows of data
    positions: list[Position]  # the columns that can give the position, best first
    stated: Columns  # the other columns that the user named
    remark: str = ""  # on how it is read, for the line that says what was read
    states_absences: bool = False  # whether a simulator's nodes are switched off and on again

    @property
    def has_header(self) -> bool:
        return any(self.header.cells)

    def chunks(self, columns: Columns) -> Iterator[Chunk]:
        """The cells of `columns`, some rows at a time, so that a file of any length takes little memory."""
        for batch in self.view.batches():
            lines, rows = batch if self._is_clean(batch) else self._cleaned(batch)
            if rows:
                cells = {name: _column(rows, indices) for name, indices in columns.items()}
                yield Chunk(self.path, self.view.separator, np.array(lines, np.int64), cells)

    def _is_clean(self, batch: Batch) -> bool:
        if batch.lines[0] <= self.header.line or set(map(len, batch.rows)) != {len(self.header.cells)}:
            return False
        firsts = _column(batch.rows, (0,))
        return all(firsts) and "#" not in "".join(firsts) and self.header.cells[0] not in firsts

    def _cleaned(self, batch: Batch) -> Batch:
        """The rows of data, each as wide as the header, which files that were joined may repeat."""
        lines, rows = [], []
        for line, cells in zip(batch.lines, map(delimited.trimmed, batch.rows), strict=True):
            is_data = not (delimited.is_blank(cells) or _is_comment(cells) or cells == self.header.cells)
            if line > self.header.line and is_data:
                lines.append(line)
                rows.append(self._padded(line, cells))
        return Batch(lines, rows)

    def _padded(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.header.cells)
        if self.view.separator and any(cells[width:]):
            model = "header" if self.has_header else "first row"
            raise ValueError(
                f"{self.path}, row {line}: it has {len(cells)} cells and the {model} has {width}; "
                f"put quotes around a value that contains {self.view.separator!r}"
            )
        return cells + [""] * (width - len(cells))


def find_table(content: Content, views: list[View], stated: Stated) -> Table:
    """Find the header, below any titles, and in it the position and the columns that are `stated`."""
    heads = [(view, head) for view in views if (head := first_rows(view))]
    if not heads:
        for view in views[:1]:
            next(view.rows(), None)  # raises what kept the first row from being read
        raise NoHeader(f"{content.path}: the file is empty")
    likeliest_view, likeliest_head = heads[0]
    by_number = all(isinstance(entry, int) for entries in stated.values() for entry in entries)
    if by_number and stated.keys() & POSITION_NAMES:
        return _by_number(content.path, likeliest_view, likeliest_head, stated)
    # The usual names in any row come before odd ones, which a title might happen to contain.
    for plain in (True, False):
        found = filter(None, (_by_header(content.path, view, head, stated, plain) for view, head in heads))
        if table := next(found, None):
            if table.view.sheet and (other := next(found, None)):
                warn(f"{content.path}: only the sheet {table.view.sheet!r} is read, not {other.view.sheet!r}")
            return table
    named = [repr(entry) for entries in stated.values() for entry in entries if isinstance(entry, str)]
    wanted = f"{' and '.join(named)}, which columns names" if named else "latitude and longitude, or x and y"
    start = (likeliest_view.separator or ", ").join(likeliest_head[0].cells)[:80]
    raise NoHeader(
        f"{content.path}, row {likeliest_head[0].line}: no header with the columns {wanted} "
        f"(the file starts {start!r}); name them in columns, by heading or counted from 1, as in "
        "columns = { latitude = 8, longitude = 7 } or --columns latitude=8,longitude=7"
    )


def first_rows(view: View) -> list[Row]:
    head: list[Row] = []
    try:
        for row in itertools.islice(view.rows(), table_views.HEAD_ROWS + 5):
            head.append(row)
    except ValueError:
        # Under a wrong separator, quotes do not pair. Under the right one, reading the body raises it again.
        if not view.separator:
            raise
    return head


def _by_header(path: Path, view: View, head: list[Row], stated: Stated, plain: bool) -> Table | None:
    """The table under the first row that names a position, by usual headings if `plain`, else odd ones."""
    for at, row in enumerate(head[: table_views.HEAD_ROWS]):
        if view.separator == " " and row.cells[0] == "#":
            row = Row(row.line, row.cells[1:])
        sample = [later.cells for later in head[at + 1 :] if not _is_comment(later.cells)]
        is_tabular = len(row.cells) > 1 and any(abs(len(cells) - len(row.cells)) <= 1 for cells in sample)
        if view.separator == " " and not is_tabular:
            continue  # a sentence, or the heading of one column whose cells have spaces
        with files.located(f"{path}, row {row.line}"):
            columns = stated_indices(row.cells, stated)
            if columns is None:
                continue
            positions = _stated_position(row.cells, columns)
            if not positions and plain:
                positions = headings.plain_positions(row.cells)
            elif not positions and 2 * sum(map(_has_number, row.cells)) < len(row.cells):  # mostly words
                positions = headings.other_positions(row.cells, sample)
        if positions:
            return Table(path, view, row, sample, positions, without_position(columns))
    return None


def _by_number(path: Path, view: View, head: list[Row], stated: Stated) -> Table:
    """The table whose columns are stated by number. Its data starts where the position has no words."""
    columns = {name: tuple(int(entry) - 1 for entry in entries) for name, entries in stated.items()}
    position_columns = [columns[name][0] for name in columns.keys() & POSITION_NAMES]
    needed = 1 + max(max(indices) for indices in columns.values())
    header = None
    head, remark = _without_summary_line(path, head) if view.separator else (head, "")
    for at, row in enumerate(head):
        if len(row.cells) < needed or _is_comment(row.cells):
            continue
        counts_columns = len(row.cells) > 2 and row.cells == list(map(str, range(len(row.cells))))
        if counts_columns or all(is_word(row.cells[column]) for column in position_columns):
            header = row
        elif sum(map(bool, row.cells)) > 1 or all(row.cells[column] for column in position_columns):
            if header is not None and view.separator == " " and len(header.cells) < len(row.cells):
                header = None  # a title of a few words
            if header is None:
                # Shorter rows above are titles only if they hold no more than one number.
                short = [above for above in head[:at] if sum(map(_has_number, above.cells)) > 1]
                header = Row((short[0] if short else row).line - 1, [""] * len(row.cells))
            sample = [later.cells for later in head[at:]]
            with files.located(path):
                positions = _stated_position(header.cells, columns)
            return Table(path, view, header, sample, positions, without_position(columns), remark)
    widest = max(len(row.cells) for row in head)
    if widest < needed:
        raise NoHeader(f"{path}: columns names column {needed}, but the rows have {widest}")
    numbers = " and ".join(str(column + 1) for column in sorted(position_columns))
    raise NoHeader(f"{path}: columns puts the position in column {numbers}, but no numbers are there")


def _without_summary_line(path: Path, head: list[Row]) -> tuple[list[Row], str]:
    """Drop a first row of numbers that is wider or narrower than the rows below, and say so in a remark."""
    rows = [row for row in head if not _is_comment(row.cells)]
    widths = [delimited.filled_width(row.cells) for row in rows]
    if len(rows) < 3 or len(set(widths[1:])) > 1 or widths[0] in (1, widths[1]):
        return head, ""
    first, *below = rows
    # The ONE simulator always starts with the ranges of time, x, y and perhaps z.
    is_one_simulator = widths[0] in (6, 8) and widths[1] in (4, 5)
    differs_in_empty_cells = len(first.cells) == len(below[0].cells) and not is_one_simulator
    if differs_in_empty_cells or not all(map(_has_number, first.cells[: widths[0]])):
        return head, ""
    remark = f"row {first.line} is left out, as it has another number of cells than the rows below"
    if not is_one_simulator:
        warn(f"{path}: {remark}")
    return below, remark


def stated_indices(header: list[str], stated: Stated) -> Columns | None:
    """Where the stated columns are, or None if this row does not have them all."""

    def index(entry: int | str) -> int | None:
        if isinstance(entry, int):
            return entry - 1 if entry <= len(header) else None
        spellings: list[Callable[[str], str]] = [str, str.casefold, headings.key]  # the exact one first
        found = (at for spelt in spellings for at, cell in enumerate(header) if spelt(cell) == spelt(entry))
        return next(found, None)

    columns = {name: tuple(map(index, entries)) for name, entries in stated.items()}
    return None if any(None in indices for indices in columns.values()) else cast(Columns, columns)


def _stated_position(header: list[str], columns: Columns) -> list[Position]:
    position = {name: indices for name, indices in columns.items() if name in POSITION_NAMES}
    return [headings.position_at(header, position)] if position else []


def without_position(columns: Columns) -> Columns:
    return {name: indices for name, indices in columns.items() if name not in POSITION_NAMES}


def _column(rows: Sequence[list[str]], indices: tuple[int, ...]) -> list[str]:
    cells = map(operator.itemgetter(*indices), rows)
    return delimited.trimmed(cells if len(indices) == 1 else map(" ".join, cells))


def _has_number(cell: str) -> bool:
    return bool(re.match(r"[-+\u2212]?\d", cell))


def is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and not MISSING.fullmatch(cell)


def _is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment. A site may be called #1 or #North, but then numbers follow."""
    if cells[0][:1] != "#" or cells[0][1:2].isdigit() or MISSING.fullmatch(cells[0]):
        return False
    numbers = sum(bool(re.search(r"\d", cell)) for cell in cells[1:])
    return numbers < 2 if cells[0] == "#" or cells[0][1].isspace() else not numbers
