"""The one path from a file's rows to named columns, for sites and traces alike."""

import dataclasses
import itertools
import operator
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpe_gym.readers.text import delimited, headings, layouts
from dpe_gym.readers.text.columns import POSITION_NAMES, Stated
from dpe_gym.readers.text.delimited import MISSING, Batch, Row
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.headings import Columns, Position
from dpe_gym.readers.text.layouts import View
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


def joined(chunks: Sequence[Chunk]) -> Chunk:
    cells = {name: [cell for chunk in chunks for cell in chunk.cells[name]] for name in chunks[0].cells}
    return chunks[0]._replace(lines=np.concatenate([chunk.lines for chunk in chunks]), cells=cells)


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
        """In pieces, so that a file of any length takes little memory."""
        for batch in self.view.batches():
            lines, rows = batch if self._is_regular(batch) else self._regular(batch)
            if rows:
                cells = {name: _column(rows, indices) for name, indices in columns.items()}
                yield Chunk(self.path, self.view.separator, np.array(lines, np.int64), cells)

    def _is_regular(self, batch: Batch) -> bool:
        if batch.lines[0] <= self.header.line or set(map(len, batch.rows)) != {len(self.header.cells)}:
            return False
        firsts = _column(batch.rows, (0,))
        return all(firsts) and "#" not in "".join(firsts) and self.header.cells[0] not in firsts

    def _regular(self, batch: Batch) -> Batch:
        """Only the rows of data, each as wide as the header. Files that were joined repeat their header."""
        lines, rows = [], []
        for line, cells in zip(batch.lines, map(delimited.trimmed, batch.rows), strict=True):
            is_data = not (delimited.is_blank(cells) or _is_comment(cells) or cells == self.header.cells)
            if line > self.header.line and is_data:
                lines.append(line)
                rows.append(self._fitted(line, cells))
        return Batch(lines, rows)

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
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
    heads = [(view, first_rows(view)) for view in views]
    if not any(head for _, head in heads):
        for view in views[:1]:
            next(view.rows(), None)  # raises what kept the first row from being read
        raise NoHeader(f"{content.path}: the file is empty")
    by_number = all(isinstance(entry, int) for entries in stated.values() for entry in entries)
    if by_number and stated.keys() & POSITION_NAMES:
        return _by_number(content.path, *next((view, head) for view, head in heads if head), stated)
    # The usual names in any row come before odd ones, which a title might happen to contain.
    for plain in (True, False):
        found = filter(None, (_by_header(content.path, view, head, stated, plain) for view, head in heads))
        if table := next(found, None):
            if table.view.sheet and (other := next(found, None)):
                warnings.warn(
                    f"{content.path}: only the sheet {table.view.sheet!r} is read, not {other.view.sheet!r}",
                    stacklevel=2,
                )
            return table
    view, head = next((view, head) for view, head in heads if head)
    raise NoHeader(_no_header(content.path, view, head[0], stated))


def _no_header(path: Path, view: View, first: Row, stated: Stated) -> str:
    named = [repr(entry) for entries in stated.values() for entry in entries if isinstance(entry, str)]
    wanted = f"{' and '.join(named)}, which columns names" if named else "latitude and longitude, or x and y"
    start = (view.separator or ", ").join(first.cells)[:80]
    return (
        f"{path}, row {first.line}: no header with the columns {wanted} (the file starts {start!r}); "
        "name them in columns, by heading or counted from 1, as in "
        "columns = { latitude = 8, longitude = 7 } or --columns latitude=8,longitude=7"
    )


def first_rows(view: View) -> list[Row]:
    head: list[Row] = []
    try:
        for row in itertools.islice(view.rows(), layouts.HEAD_ROWS + 5):
            head.append(row)
    except ValueError:
        # Under a wrong separator, quotes do not pair. Under the right one, reading the body raises it again.
        if not view.separator:
            raise
    return head


def _by_header(path: Path, view: View, head: list[Row], stated: Stated, plain: bool) -> Table | None:
    for at, row in enumerate(head[: layouts.HEAD_ROWS]):
        if view.separator == " " and row.cells[0] == "#":
            row = Row(row.line, row.cells[1:])
        sample = [later.cells for later in head[at + 1 :] if not _is_comment(later.cells)]
        is_tabular = len(row.cells) > 1 and any(abs(len(cells) - len(row.cells)) <= 1 for cells in sample)
        if view.separator == " " and not is_tabular:
            continue  # a sentence, or the heading of one column whose cells have spaces
        with files.located(f"{path}, row {row.line}"):
            columns = _indices(row.cells, stated)
            if columns is None:
                continue
            positions = _stated_position(row.cells, columns)
            if not positions and plain:
                positions = headings.plain_positions(row.cells)
                positions += headings.spare_degrees(row.cells) if positions else []
            elif not positions and _is_header(row.cells):
                positions = headings.other_positions(row.cells, sample)
        if positions:
            return Table(path, view, row, sample, positions, _others(columns))
    return None


def _by_number(path: Path, view: View, head: list[Row], stated: Stated) -> Table:
    """The data starts at the first row without words where the position is. A header may be above it."""
    columns = {name: tuple(int(entry) - 1 for entry in entries) for name, entries in stated.items()}
    spots = [columns[name][0] for name in columns.keys() & POSITION_NAMES]
    needed = 1 + max(max(indices) for indices in columns.values())
    header, remark = None, ""
    if view.separator and _starts_with_summary(head):
        remark = f"row {head[0].line} is left out, as it has another number of cells than the rows below"
        if not _is_one_simulator_header(head[0].cells, head[1].cells):
            warnings.warn(f"{path}: {remark}", stacklevel=2)
        head = head[1:]
    for at, row in enumerate(head):
        if len(row.cells) < needed or _is_comment(row.cells):
            continue
        counts_columns = len(row.cells) > 2 and row.cells == list(map(str, range(len(row.cells))))
        if counts_columns or all(_is_word(row.cells[spot]) for spot in spots):
            header = row
        elif sum(map(bool, row.cells)) > 1 or all(row.cells[spot] for spot in spots):
            if header is not None and view.separator == " " and len(header.cells) < len(row.cells):
                header = None  # a title of a few words
            if header is None:
                # Shorter rows above are titles only if they hold no more than one number.
                short = [above for above in head[:at] if sum(map(_has_number, above.cells)) > 1]
                header = Row((short[0] if short else row).line - 1, [""] * len(row.cells))
            sample = [later.cells for later in head[at:]]
            with files.located(path):
                positions = _stated_position(header.cells, columns)
            return Table(path, view, header, sample, positions, _others(columns), remark)
    widest = max(len(row.cells) for row in head)
    if widest < needed:
        raise NoHeader(f"{path}: columns names column {needed}, but the rows have {widest}")
    numbers = " and ".join(str(spot + 1) for spot in sorted(spots))
    raise NoHeader(f"{path}: columns puts the position in column {numbers}, but no numbers are there")


def _starts_with_summary(head: list[Row]) -> bool:
    """Whether the first row holds only numbers, and more or fewer than the rows below, which agree."""
    first, *below = (row.cells for row in head)
    widths = set(map(len, below))
    if len(below) < 2 or len(widths) > 1 or len(first) < 2 or not all(map(_has_number, first)):
        return False
    return all(len(first) not in (len(cells), sum(map(bool, cells))) for cells in below)


def _is_one_simulator_header(first: list[str], second: list[str]) -> bool:
    """The ONE simulator starts with the ranges of time, x, y and perhaps z, above rows of time, id, x, y."""
    return len(first) in (6, 8) and len(second) in (4, 5)


def _indices(header: list[str], stated: Stated) -> Columns | None:
    """Where the stated columns are, or None if this row does not have them all."""
    spellings = (header, [cell.casefold() for cell in header], list(map(headings.key, header)))

    def index(entry: int | str) -> int | None:
        if isinstance(entry, int):
            return entry - 1 if entry <= len(header) else None
        wanted = (entry, entry.casefold(), headings.key(entry))
        return next(
            (cells.index(text) for cells, text in zip(spellings, wanted, strict=True) if text in cells), None
        )

    columns: Columns = {}
    for name, entries in stated.items():
        columns[name] = tuple(found for entry in entries if (found := index(entry)) is not None)
        if len(columns[name]) < len(entries):
            return None
    return columns


def _stated_position(header: list[str], columns: Columns) -> list[Position]:
    position = {name: indices for name, indices in columns.items() if name in POSITION_NAMES}
    return [headings.position_at(header, position)] if position else []


def _others(columns: Columns) -> Columns:
    return {name: indices for name, indices in columns.items() if name not in POSITION_NAMES}


def _column(rows: Sequence[list[str]], indices: tuple[int, ...]) -> list[str]:
    cells = map(operator.itemgetter(*indices), rows)
    return delimited.trimmed(cells if len(indices) == 1 else map(" ".join, cells))


def _has_number(cell: str) -> bool:
    return bool(re.match(r"[-+\u2212]?\d", cell))


def _is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and not MISSING.fullmatch(cell)


def _is_header(cells: list[str]) -> bool:
    return 2 * sum(map(_has_number, cells)) < len(cells)


def _is_comment(cells: list[str]) -> bool:
    """A site may be called #1 or #North, but then numbers follow."""
    if cells[0][:1] != "#" or cells[0][1:2].isdigit() or MISSING.fullmatch(cells[0]):
        return False
    numbers = sum(bool(re.search(r"\d", cell)) for cell in cells[1:])
    return numbers < 2 if cells[0] == "#" or cells[0][1].isspace() else not numbers
