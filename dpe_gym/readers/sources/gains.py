"""Measured gains: a row for each user, a column for each server."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.network import MAX_LINKS, check_size
from dpe_gym.readers.cells import numerals
from dpe_gym.readers.sources.gain_arrays import read_matlab, read_npy
from dpe_gym.readers.sources.gain_labels import SiteIds, in_site_order, matched
from dpe_gym.readers.text import delimited, formats, table_views
from dpe_gym.readers.text.delimited import Row, filled_width
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.messages import warn
from dpe_gym.support import files
from dpe_gym.support.checks import Floats

_LABELS = re.compile(r"|#|no\.?|id|index|name|users?([ _]?(id|name))?|unnamed: ?0", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|null|none|-+|#.*[!?]|#n/a", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?.*[\d.]\s*[-+]\s*-?[\d.][\d.eE+-]*[ij]\)?")
_SUMMARIES = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
# Not #1 or #Ann followed by numbers, which label a user; nor #N/A; nor a lone # that heads the labels.
_COMMENT = re.compile(r"\s*(%|#+[ ]|#+$|#(?![\d,;\t|]|\S*[!?]|N/A)(?!.*[,;\t| ]\s*[-\d][\d.,eE+-]*\s*$))")


def read_gains(path: Path, unit: object, variable: Any, users: SiteIds, servers: SiteIds) -> Floats:
    """Linear gains, shape (N, M), from a file in `unit`. Labels that are the sites' names set the order."""
    content = formats.open_content(path)
    readable = (formats.TEXT, formats.XLSX, formats.NPY, formats.MATLAB)
    content.require(readable, "gains must be a CSV, .xlsx, .npy or MATLAB file")
    if variable is not None and content.format != formats.MATLAB:
        raise ValueError(f"gain_variable is {variable!r}, but {path} is not a MATLAB file")
    if content.format in (formats.TEXT, formats.XLSX):
        in_db = _is_db(path, unit)
        return _linear(path, *_read_table(content, users, servers), in_db)
    array = read_npy(content) if content.format == formats.NPY else read_matlab(content, variable)
    if unit is None and np.iscomplexobj(array):
        unit = "linear"
    return _linear(path, array, list(range(1, len(array) + 1)), _is_db(path, unit))


def _is_db(path: Path, unit: object) -> bool:
    if not isinstance(unit, str) or unit.lower() not in ("linear", "db"):
        raise ValueError(f'gain_unit is {unit!r}; state whether {path.name} is "linear" or "dB"')
    return unit.lower() == "db"


def _linear(path: Path, matrix: NDArray[Any], lines: list[int], in_db: bool) -> Floats:
    """Checked linear gains, from real gains or complex channels. `lines` has the line of each row."""
    is_complex = np.iscomplexobj(matrix)
    if is_complex and in_db:
        raise ValueError(f'gain_unit is "dB", but {path.name} holds complex channels, which are "linear"')
    values = np.abs(matrix.astype(complex)) ** 2 if is_complex else matrix.astype(np.float64)
    if in_db:
        valid, rule = values <= 0, "a gain in dB must be at most 0 (negate a path loss; -inf is no link)"
    else:
        valid = (values >= 0) & (values <= 1)
        rule = 'a linear gain must be from 0 to 1 (for decibels, set gain_unit to "dB")'
        if is_complex:
            rule = "the gain abs(h)^2 of a channel h must be at most 1, with the path loss included"
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise ValueError(f"{path}, row {lines[row]}: server {column} has {values[row, column]:g}; {rule}")
    return 10 ** (values / 10) if in_db else values


def _read_table(content: Content, users: SiteIds, servers: SiteIds) -> tuple[NDArray[Any], list[int]]:
    path = content.path
    table, comments = _sheet_rows(content) if content.format == formats.XLSX else _text_rows(content)
    header, body = _header_and_body(table)
    if not body:
        raise ValueError(f"{path}: no rows of numbers found")
    labelled = _has_labels(header, body)
    width = max(filled_width(header), filled_width(body[0].cells))
    with files.located(path):
        check_size(len(body), width - labelled)
    for line, (label, *_) in body:
        if labelled and _SUMMARIES.fullmatch(label):
            raise ValueError(f"{path}, row {line}: {label!r} looks like a summary, not a user; remove it")
    above = [comment for line, comment in comments.items() if line < body[0].line]
    header = _server_labels(header[: filled_width(header)], above, {width, width - labelled}, servers)
    headings = ([""] * width + header)[-width:]
    columns = list(range(labelled, width))
    columns = [column for column in columns if not _is_note(headings, body, column)] or columns
    columns = in_site_order(path, "server", columns, [headings[column] for column in columns], servers)
    if labelled:
        body = in_site_order(path, "user", body, [row.cells[0] for row in body], users)
    rows = []
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(f"{path}, row {line}: it has {len(cells)} cells; every row must have {width}")
        gains = [_number(cells[column]) for column in columns]
        if None in gains:
            cell = cells[columns[gains.index(None)]]
            raise ValueError(f"{path}, row {line}: {cell!r} is not a number; every link needs a gain")
        rows.append(np.array(gains))
    return np.array(rows), [row.line for row in body]


def _sheet_rows(content: Content) -> tuple[list[Row], dict[int, str]]:
    def has_numbers(sheet: table_views.View) -> bool:
        head = itertools.islice(sheet.rows(), table_views.HEAD_ROWS)
        return any(_number(cell) is not None for row in head for cell in row.cells)

    filled = list(filter(has_numbers, table_views.sheets(content)))
    if len(filled) > 1:
        warn(f"{content.path}: only the sheet {filled[0].sheet!r} is read")
    table = list(filled[0].rows()) if filled else []
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in table), default=0)
    width = max((len(row.cells) for row in table), default=0)
    return [Row(line, (cells + [""] * width)[margin:width]) for line, cells in table], {}


def _text_rows(content: Content) -> tuple[list[Row], dict[int, str]]:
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


def _server_labels(header: list[str], above: list[str], widths: set[int], servers: SiteIds) -> list[str]:
    """The servers' labels: the header, or a comment `above` that fits, as NumPy's savetxt writes."""
    candidates = [header] if header else []
    for comment, separator in itertools.product(reversed(above), (",", ";", "\t", "|", None)):
        cells = [cell.strip(' "') for cell in comment.split(separator)]
        if filled_width(cells) in widths:
            candidates.append(cells[: filled_width(cells)])
    matching = [cells for cells in candidates if matched(cells, servers)]
    return next(iter(matching or candidates), [])


def _is_note(headings: list[str], body: list[Row], column: int) -> bool:
    """Whether a column has a heading and no number at all, as one of dates has. It is then no server."""
    cells = (row.cells[column] if column < len(row.cells) else "" for row in body)
    return bool(headings[column]) and all(map(_is_text, cells))


def _header_and_body(table: list[Row]) -> tuple[list[str], list[Row]]:
    """The header, which may be empty, and the rows of gains. Titles above them are dropped."""
    start = 0
    while start < len(table) and filled_width(table[start].cells) == 1 and _is_heading(table[start].cells[0]):
        start += 1
    cells = [cell for cell in table[start].cells if cell] if start < len(table) else []
    # No gain is a whole number above 0, so such cells are the servers' numbers.
    numbered = any(cell.isdecimal() and int(cell) for cell in cells[-1:])
    if cells and all(_is_heading(cell) or (numbered and cell.isdecimal()) for cell in cells):
        # Of two rows of headings, the upper names groups of columns.
        if start + 1 < len(table) and _is_second_header(table[start + 1].cells, upper=cells):
            start += 1
        return table[start].cells, table[start + 1 :]
    # A line with one label, above rows with a label each, is a user whose gains are missing.
    is_labelled_row = bool(cells) and _is_heading(cells[0])
    if start and is_labelled_row and len(table[start - 1].cells) >= filled_width(table[start].cells) > 1:
        start -= 1
    return [], table[start:]


def _is_second_header(cells: list[str], upper: list[str]) -> bool:
    return filled_width(cells) > len(set(upper)) and all(map(_is_text, cells[1 : filled_width(cells)]))


def _is_heading(cell: str) -> bool:
    return _number(cell) is None and not _MISSING.fullmatch(cell)


def _is_text(cell: str) -> bool:
    """Whether a cell is text, and not a gain that is missing or has a unit."""
    return bool(cell) and _is_heading(cell) and not re.match(r"[-\u2212]|[\d.,]+([eE]-\d+)?\s*\w*$", cell)


def _has_labels(header: list[str], body: list[Row]) -> bool:
    firsts = [row.cells[0] for row in body]
    if filled_width(body[0].cells) < 2 and filled_width(header) < 2:
        return False
    # Under a title such as "user gains in dB", the first column still holds gains.
    holds_gains = all(gain is not None and (gain.real < 0 or gain.real % 1) for gain in map(_number, firsts))
    if header and _LABELS.fullmatch(header[0]) and not holds_gains:
        return True
    if all(cell and _is_heading(cell) for cell in firsts):
        return True
    return all(cell.isdecimal() for cell in firsts) and any(map(int, firsts))


def _number(cell: str) -> float | complex | None:
    # No gain is in the thousands, so a comma can only be a decimal mark.
    text = numerals.in_ascii(cell).replace(",", ".")
    try:
        # Both parts of a complex number are required, so that labels such as J or 2i stay labels.
        if text.endswith(("i", "j", ")")) and _COMPLEX.fullmatch(text):
            return complex(text.replace(" ", "").replace("+-", "-").replace("i", "j"))
        return float(text)
    except ValueError:
        return None
