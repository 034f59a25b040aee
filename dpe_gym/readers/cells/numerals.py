"""Numbers as they are written: decimal commas and thousands separators."""

import math
import re
from collections.abc import Iterable

import numpy as np

from dpe_gym.support.checks import Floats

_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"([-+]?)([\d.,]*\d[.,]?)(.*)", re.DOTALL)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_PLAIN_FORMS = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_TWO_POINTS = re.compile(r"\.\d+\.")


def decimal_mark(columns: Iterable[list[str]], separator: str) -> str:
    """The decimal mark that the numbers show: "." or ",". If none does, "", or ";" among semicolons."""
    cells = [cell for column in columns for cell in column]
    text = "\n".join(cells)
    if separator != ";" and "," not in text and not _TWO_POINTS.search(text):
        return "."
    seen = set()
    for cell in set(cells):
        if match := _NUMBER.fullmatch(_tidy(cell)):
            seen.add(_evident_mark(match[2]))
    seen.discard("")
    if len(seen) == 1:
        return seen.pop()
    # Spreadsheets write semicolons where the comma is taken by decimals.
    return ";" if not seen and separator == ";" else ""


def plain_floats(cells: list[str], mark: str) -> Floats:
    """Read bare numbers with the decimal `mark` quickly. Any other cell gives NaN."""
    if mark == ",":
        cells = ["" if "." in cell else cell.replace(",", ".") for cell in cells]
    elif mark != ".":
        cells = ["" if "." in cell else cell for cell in cells]
    try:
        return np.fromiter(map(float, cells), np.float64)
    except ValueError:
        return np.fromiter(map(_float_or_nan, cells), np.float64)


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def plain_number(cell: str, mark: str) -> str:
    """`cell` with a decimal point and no grouping. A unit after the number is kept."""
    match = _NUMBER.fullmatch(_tidy(cell))
    if match is None:
        return cell
    sign, digits, rest = match.groups()
    own = _evident_mark(digits)
    if not own and not digits.isdigit():
        # One mark before three digits: "1,234" or "1.234".
        used = "," if "," in digits else "."
        if used != mark and (used, mark) not in ((".", ""), (",", ";")):
            raise ValueError(
                f"{cell!r} could be {digits.replace(used, '')} or {digits.replace(',', '.')}0; "
                "write it without a thousands separator, or with a fourth decimal"
            )
        own = used
    grouping = "," if own == "." else "."
    if grouping in digits and not _GROUPED[grouping].fullmatch(digits.partition(own)[0]):
        return cell
    return sign + digits.replace(grouping, "").replace(",", ".") + rest


def in_ascii(cell: str) -> str:
    """`cell` with the Unicode minus sign and full-width characters replaced by ASCII."""
    return cell if cell.isascii() else cell.translate(_PLAIN_FORMS)


def _tidy(cell: str) -> str:
    return _SPACED.sub("", in_ascii(cell).lstrip("'"))


def _evident_mark(digits: str) -> str:
    marks = [character for character in digits if character in ".,"]
    if not marks or (len(marks) == 1 and _GROUPED[marks[0]].fullmatch(digits)):
        return ""
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]
