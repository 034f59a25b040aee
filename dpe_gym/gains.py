"""Measured gain matrices: a row for each user, a column for each server."""

import itertools
import re
from pathlib import Path

import numpy as np

from dpe_gym import delimited, files
from dpe_gym.checks import Floats
from dpe_gym.delimited import Row
from dpe_gym.network import MAX_LINKS, check_size

_LABELS = re.compile(r"|#|no\.?|id|index|name|users?([ _]?(id|name))?|unnamed: ?0", re.IGNORECASE)
_SUMMARIES = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def read_gains(path: Path, unit: object) -> Floats:
    """Linear gains, shape (N, M), from a .npy or CSV file in `unit`."""
    if not isinstance(unit, str) or unit.lower() not in ("linear", "db"):
        raise ValueError(f'gain_unit is {unit!r}; state whether {path.name} is "linear" or "dB"')
    values, lines = _read_npy(path) if path.suffix.lower() == ".npy" else _read_csv(path)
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


def _read_csv(path: Path) -> tuple[Floats, list[int]]:
    text = delimited.read_text(path)
    last = text.strip().rpartition("\n")[2]
    # The comma comes after the others because it may be a decimal mark.
    separator = next((mark for mark in ";\t|," if mark in last), " " if " " in last else ",")
    if text.count(separator) > 3 * MAX_LINKS:
        raise ValueError(f"{path}: it has more than the limit of {MAX_LINKS:,} links")
    table = list(delimited.rows(path, text, separator))
    header = list(itertools.takewhile(_is_heading, table))
    body = table[len(header) :]
    if not body:
        raise ValueError(f"{path}: no rows of numbers found")
    labelled = bool(header and len(header[-1].cells) > 1 and _LABELS.fullmatch(header[-1].cells[0]))
    labelled |= all(row.cells[0] and not _is_number(row.cells[0]) for row in body)
    width = max(max(i for i, cell in enumerate(row.cells) if cell) + 1 for row in body[:1] + header[-1:])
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
    return values, [row.line for row in body]


def _is_heading(row: Row) -> bool:
    """A title or a header: text without numbers, or the columns 0, 1, 2 ... under an empty corner."""
    cells = [cell for cell in row.cells if cell]
    counted = any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))
    return not any(map(_is_number, cells)) or (counted and (not row.cells[0] or cells[-1] not in "01"))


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
