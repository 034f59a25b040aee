"""Measured gain matrices: a row for each user, a column for each server."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dpe_gym.model.network import MAX_LINKS, check_size
from dpe_gym.readers import delimited
from dpe_gym.readers.delimited import Row
from dpe_gym.support import files
from dpe_gym.support.checks import Floats

_LABELS = re.compile(r"|#|no\.?|id|index|name|users?([ _]?(id|name))?|unnamed: ?0", re.IGNORECASE)
_MISSING = re.compile(r"n/?a|null|none|-+|#.*[!?]|#n/a", re.IGNORECASE)
_SUMMARIES = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def read_gains(path: Path, unit: object, user_names: Any, server_names: Any) -> Floats:
    """Linear gains, shape (N, M), from a file in `unit`. Labels that are the sites' names set the order."""
    if not isinstance(unit, str) or unit.lower() not in ("linear", "db"):
        raise ValueError(f'gain_unit is {unit!r}; state whether {path.name} is "linear" or "dB"')
    values, lines = (
        _read_npy(path) if path.suffix.lower() == ".npy" else _read_csv(path, user_names, server_names)
    )
    if unit.lower() == "db":
        valid, rule = values <= 0, "a gain in dB must be at most 0 (negate a path loss; -inf is no link)"
    else:
        valid = (values >= 0) & (values <= 1)
        rule = 'a linear gain must be from 0 to 1 (for decibels, set gain_unit to "dB")'
    if not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise ValueError(f"{path}, row {lines[row]}: server {column} has {values[row, column]:g}; {rule}")
    return 10 ** (values / 10) if unit.lower() == "db" else values


def _read_npy(path: Path) -> tuple[Floats, list[int]]:
    with files.located(path):
        try:
            # Mapped, so that the header's size is checked before any memory is taken.
            values = np.lib.format.open_memmap(path, mode="r")
        except (OSError, ValueError, EOFError) as error:
            raise ValueError(f"not a readable .npy file of numbers ({error})") from None
        if values.ndim != 2 or values.dtype.kind not in "iuf" or not values.size:
            raise ValueError(f"it holds {values.dtype} of shape {values.shape}; it must be a real matrix")
        check_size(*values.shape)
    return np.array(values, dtype=np.float64), list(range(1, len(values) + 1))


def _read_csv(path: Path, user_names: Any, server_names: Any) -> tuple[Floats, list[int]]:
    text = delimited.read_text(path)
    last = text.strip().rpartition("\n")[2]
    # The comma comes after the others because it may be a decimal mark.
    separator = next((mark for mark in ";\t|," if mark in last), " " if " " in last else ",")
    if text.count(separator) > 3 * MAX_LINKS:
        raise ValueError(f"{path}: it has more than the limit of {MAX_LINKS:,} links")
    header, body = _split(list(delimited.rows(path, text, separator)))
    if not body:
        raise ValueError(f"{path}: no rows of numbers found")
    labelled = _has_labels(header, body)
    width = max(_width(header), _width(body[0].cells))
    values = np.empty((len(body), width - labelled))
    with files.located(path):
        check_size(*values.shape)
    for index, row in enumerate(body):
        with files.located(f"{path}, row {row.line}"):
            if labelled and _SUMMARIES.fullmatch(row.cells[0]):
                raise ValueError(f"{row.cells[0]!r} looks like a summary, not a user; remove that row")
            if len(row.cells) < width or any(row.cells[width:]):
                raise ValueError(f"it has {len(row.cells)} cells; every row must have {width}")
            values[index] = [_number(cell) for cell in row.cells[labelled:width]]
    users = _order([row.cells[0] for row in body], user_names if labelled else None)
    headings = ([""] * width + header[: _width(header)])[-values.shape[1] :]
    return values[np.ix_(users, _order(headings, server_names))], [body[user].line for user in users]


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _split(table: list[Row]) -> tuple[list[str], list[Row]]:
    """The header, which may be empty, and the body. Titles come first, and there is at most one header."""
    start = 0
    while start < len(table) and _width(table[start].cells) == 1 and _is_heading(table[start].cells[0]):
        start += 1
    cells = [cell for cell in table[start].cells if cell] if start < len(table) else []
    # No gain is a whole number above 0, so such cells are the servers' numbers.
    numbered = any(cell.isdecimal() and int(cell) for cell in cells[-1:])
    if cells and all(_is_heading(cell) or (numbered and cell.isdecimal()) for cell in cells):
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


def _is_heading(cell: str) -> bool:
    return not _is_number(cell) and not _MISSING.fullmatch(cell)


def _has_labels(header: list[str], body: list[Row]) -> bool:
    firsts = [row.cells[0] for row in body]
    if _width(body[0].cells) < 2 and _width(header) < 2:
        return False
    named = bool(header and _LABELS.fullmatch(header[0])) or all(
        cell and _is_heading(cell) for cell in firsts
    )
    return named or (all(cell.isdecimal() for cell in firsts) and any(map(int, firsts)))


def _order(labels: list[str], names: Any) -> list[int]:
    """Where each name stands among the labels, if they are the same names; else the order as it is."""
    position = {label: index for index, label in enumerate(labels)}
    if (
        isinstance(names, list | tuple)
        and len(position) == len(labels)
        and sorted(map(str, names)) == sorted(labels)
    ):
        return [position[str(name)] for name in names]
    return list(range(len(labels)))


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _number(cell: str) -> float:
    try:
        # No gain is in the thousands, so a comma can only be a decimal mark.
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        raise ValueError(f"{cell!r} is not a number; every link needs a gain") from None
