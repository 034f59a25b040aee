"""Measured gains: a row for each user, a column for each server."""

import itertools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.network import MAX_LINKS, check_size
from dpe_gym.readers.cells import numerals
from dpe_gym.readers.sources import arrays, labels
from dpe_gym.readers.sources.labels import Known
from dpe_gym.readers.text import delimited, formats, layouts
from dpe_gym.readers.text.delimited import Row
from dpe_gym.readers.text.formats import Content
from dpe_gym.support import files
from dpe_gym.support.checks import Floats

_LABELS = re.compile(r"|#|no\.?|id|index|name|users?([ _]?(id|name))?|unnamed: ?0", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|null|none|-+|#.*[!?]|#n/a", re.IGNORECASE)
_SUMMARIES = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
# Not #1 or #Ann followed by numbers, which label a user; nor #N/A; nor a lone # that heads the labels.
_COMMENT = re.compile(r"\s*(%|#+[ ]|#+$|#(?![\d,;\t|]|\S*[!?]|N/A)(?!.*[,;\t| ]\s*[-\d][\d.,eE+-]*\s*$))")


class _Matrix(NamedTuple):
    values: NDArray[Any]  # real, or complex channels
    lines: list[int]


def read_gains(path: Path, unit: object, variable: Any, users: Known, servers: Known) -> Floats:
    """Linear gains, shape (N, M), from a file in `unit`. Labels that are the sites' names set the order."""
    content = formats.open_content(path)
    readable = (formats.TEXT, formats.XLSX, formats.NPY, formats.MATLAB)
    content.require(readable, "gains must be a CSV, .xlsx, .npy or MATLAB file")
    if variable is not None and content.format != formats.MATLAB:
        raise ValueError(f"gain_variable is {variable!r}, but {path} is not a MATLAB file")
    if content.format in (formats.TEXT, formats.XLSX):
        in_db = _is_db(path, unit)
        return _linear(path, _read_table(content, users, servers), in_db)
    array = (
        arrays.read_npy(content) if content.format == formats.NPY else arrays.read_matlab(content, variable)
    )
    if unit is None and np.iscomplexobj(array):
        unit = "linear"
    return _linear(path, _Matrix(array, list(range(1, len(array) + 1))), _is_db(path, unit))


def _is_db(path: Path, unit: object) -> bool:
    if not isinstance(unit, str) or unit.lower() not in ("linear", "db"):
        raise ValueError(f'gain_unit is {unit!r}; state whether {path.name} is "linear" or "dB"')
    return unit.lower() == "db"


def _linear(path: Path, matrix: _Matrix, in_db: bool) -> Floats:
    is_complex = np.iscomplexobj(matrix.values)
    if is_complex and in_db:
        raise ValueError(f'gain_unit is "dB", but {path.name} holds complex channels, which are "linear"')
    values = np.abs(matrix.values.astype(complex)) ** 2 if is_complex else matrix.values.astype(np.float64)
    if in_db:
        valid, rule = values <= 0, "a gain in dB must be at most 0 (negate a path loss; -inf is no link)"
    else:
        valid = (values >= 0) & (values <= 1)
        rule = 'a linear gain must be from 0 to 1 (for decibels, set gain_unit to "dB")'
        if is_complex:
            rule = "the gain abs(h)^2 of a channel h must be at most 1, with the path loss included"
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise ValueError(
            f"{path}, row {matrix.lines[row]}: server {column} has {values[row, column]:g}; {rule}"
        )
    return 10 ** (values / 10) if in_db else values


def _read_table(content: Content, users: Known, servers: Known) -> _Matrix:
    path = content.path
    table, comments = _sheet(content) if content.format == formats.XLSX else _text(content)
    header, body = _split(table)
    if not body:
        raise ValueError(f"{path}: no rows of numbers found")
    labelled = _has_labels(header, body)
    width = max(_width(header), _width(body[0].cells))
    with files.located(path):
        check_size(len(body), width - labelled)
    for line, cells in body:
        if labelled and _SUMMARIES.fullmatch(cells[0]):
            raise ValueError(
                f"{path}, row {line}: {cells[0]!r} looks like a summary, not a user; remove that row"
            )
    above = [comment for line, comment in comments.items() if line < body[0].line]
    header = _labels_row(header[: _width(header)], above, (width, width - labelled), servers)
    headings = ([""] * width + header)[-width:]
    columns = _server_columns(path, headings, body, labelled, servers)
    if labelled:
        body = _user_rows(path, body, users)
    return _Matrix(_values(path, body, columns, width), [row.line for row in body])


def _sheet(content: Content) -> tuple[list[Row], dict[int, str]]:
    def has_numbers(sheet: layouts.View) -> bool:
        head = itertools.islice(sheet.rows(), layouts.HEAD_ROWS)
        return any(_is_number(cell) for row in head for cell in row.cells)

    filled = list(filter(has_numbers, layouts.sheets(content)))
    if len(filled) > 1:
        warnings.warn(f"{content.path}: only the sheet {filled[0].sheet!r} is read", stacklevel=2)
    table = list(filled[0].rows()) if filled else []
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in table), default=0)
    width = max((len(row.cells) for row in table), default=0)
    return [Row(line, (cells + [""] * width)[margin:width]) for line, cells in table], {}


def _text(content: Content) -> tuple[list[Row], dict[int, str]]:
    """The rows, and the comments by their line."""
    lines = delimited.read_text(content).split("\n")
    data = ["" if _COMMENT.match(line) else line for line in lines]
    filled = [index for index, line in enumerate(data) if line.strip()]
    if not filled:
        return [], {}
    last = data[filled[-1]].strip()
    # The comma comes after the others because it may be a decimal mark.
    separator = next((mark for mark in ";\t|," if mark in last), " " if " " in last else ",")
    if sum(line.count(separator) for line in data) > 3 * MAX_LINKS:
        raise ValueError(f"{content.path}: it has more than the limit of {MAX_LINKS:,} links")
    table = list(delimited.rows(content.path, (line + "\n" for line in data), separator))
    return table, {index + 1: line.lstrip("#% \t") for index, line in enumerate(lines) if line != data[index]}


def _labels_row(header: list[str], comments: list[str], widths: tuple[int, int], servers: Known) -> list[str]:
    """NumPy's savetxt writes its header as a comment. One counts as such if it fits the columns."""
    candidates = [header] if header else []
    for comment, separator in itertools.product(reversed(comments), (",", ";", "\t", "|", None)):
        cells = [cell.strip(' "') for cell in comment.split(separator)]
        if _width(cells) in widths:
            candidates.append(cells[: _width(cells)])
    matching = [cells for cells in candidates if labels.matched(cells, servers)]
    return next(iter(matching or candidates), [])


def _server_columns(
    path: Path, headings: list[str], body: list[Row], first: int, servers: Known
) -> list[int]:
    def is_note(column: int) -> bool:
        """A column with a heading and no number at all, such as a date, is no server."""
        cells = (row.cells[column] if column < len(row.cells) else "" for row in body)
        return bool(headings[column]) and all(map(_is_text, cells))

    columns = [column for column in range(first, len(headings)) if not is_note(column)]
    columns = columns or list(range(first, len(headings)))
    names = [headings[column] for column in columns]
    if order := labels.matched(names, servers):
        _warn_unused(path, "server", names, order)
        return [columns[index] for index in order]
    labels.check_file_order(path, "server", names, servers)
    return columns


def _user_rows(path: Path, body: list[Row], users: Known) -> list[Row]:
    firsts = [row.cells[0] for row in body]
    if order := labels.matched(firsts, users):
        _warn_unused(path, "user", firsts, order)
        return [body[index] for index in order]
    labels.check_file_order(path, "user", firsts, users)
    return body


def _warn_unused(path: Path, kind: str, names: list[str], used: list[int]) -> None:
    if unused := [names[index] for index in sorted(set(range(len(names))) - set(used))]:
        more = f", nor those of {len(unused) - 1:,} more" if len(unused) > 1 else ""
        warnings.warn(
            f"{path}: {unused[0]!r} is none of the {kind}s, so its gains are not used{more}", stacklevel=2
        )


def _values(path: Path, body: list[Row], columns: list[int], width: int) -> NDArray[Any]:
    rows = []
    for row in body:
        with files.located(f"{path}, row {row.line}"):
            if len(row.cells) < width or any(row.cells[width:]):
                raise ValueError(f"it has {len(row.cells)} cells; every row must have {width}")
            rows.append(np.array([_number(row.cells[column]) for column in columns]))
    return np.array(rows)


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _split(table: list[Row]) -> tuple[list[str], list[Row]]:
    """The header, which may be empty, and the body. Titles come first."""
    start = 0
    while start < len(table) and _width(table[start].cells) == 1 and _is_heading(table[start].cells[0]):
        start += 1
    cells = [cell for cell in table[start].cells if cell] if start < len(table) else []
    # No gain is a whole number above 0, so such cells are the servers' numbers.
    numbered = any(cell.isdecimal() and int(cell) for cell in cells[-1:])
    if cells and all(_is_heading(cell) or (numbered and cell.isdecimal()) for cell in cells):
        # Of two rows of headings, the upper names groups of columns.
        if start + 1 < len(table) and _is_header(table[start + 1].cells, below=cells):
            start += 1
        return table[start].cells, table[start + 1 :]
    # A line with one label, above rows with a label each, is a user whose gains are missing.
    if (
        start
        and cells
        and len(table[start - 1].cells) >= _width(table[start].cells) > 1
        and _is_heading(cells[0])
    ):
        start -= 1
    return [], table[start:]


def _is_header(cells: list[str], below: list[str]) -> bool:
    return _width(cells) > len(set(below)) and all(map(_is_text, cells[1 : _width(cells)]))


def _is_heading(cell: str) -> bool:
    return not _is_number(cell) and not _MISSING.fullmatch(cell)


def _is_text(cell: str) -> bool:
    """Text, and not a gain that is missing or has a unit."""
    return bool(cell) and _is_heading(cell) and not re.match(r"[-\u2212]|[\d.,]+([eE]-\d+)?\s*\w*$", cell)


def _has_labels(header: list[str], body: list[Row]) -> bool:
    firsts = [row.cells[0] for row in body]
    if _width(body[0].cells) < 2 and _width(header) < 2:
        return False
    # Under a title such as "user gains in dB", the first column still holds gains.
    holds_gains = all(
        _is_number(cell) and (_number(cell).real < 0 or _number(cell).real % 1) for cell in firsts
    )
    if header and _LABELS.fullmatch(header[0]) and not holds_gains:
        return True
    if all(cell and _is_heading(cell) for cell in firsts):
        return True
    return all(cell.isdecimal() for cell in firsts) and any(map(int, firsts))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _number(cell: str) -> float | complex:
    # No gain is in the thousands, so a comma can only be a decimal mark.
    text = numerals.in_ascii(cell).replace(",", ".")
    try:
        return float(text)
    except ValueError:
        pass
    try:
        # Both parts are required, so that labels such as J or 2i stay labels.
        if re.fullmatch(r"\(?.*[\d.]\s*[-+]\s*-?[\d.][\d.eE+-]*[ij]\)?", text):
            return complex(text.replace(" ", "").replace("+-", "-").replace("i", "j"))
    except ValueError:
        pass
    raise ValueError(f"{cell!r} is not a number; every link needs a gain")
