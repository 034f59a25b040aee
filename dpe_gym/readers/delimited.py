"""Text and tables as people and spreadsheets save them: encodings, separators and number formats."""

import codecs
import csv
import io
import re
import tomllib
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dpe_gym.support import files

MAX_TEXT_BYTES = 200 * 2**20
SEPARATORS = ",;\t|"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"#(?!\d)")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'\u2019](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"([-+]?)([\d.,]*\d[.,]?)(.*)", re.DOTALL)
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}


class Row(NamedTuple):
    line: int  # from 1, as an editor or a spreadsheet counts
    cells: list[str]


def read_text(path: Path) -> str:
    content = files.read_bytes(path, MAX_TEXT_BYTES)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path}: this is a workbook or an archive, not text; save it as CSV")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"{path}: not valid {encoding} text ({error.reason})") from None
        warnings.warn(
            f"{path}: not UTF-8, so read as Windows-1252. Numbers are unaffected; "
            "if names look wrong, save the file as UTF-8",
            stacklevel=2,
        )
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with files.located(path):
        if not text.strip():
            raise ValueError("the file is empty")
        try:
            return files.without_format(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f'not valid TOML: {error}; text and units need quotes, as in "10 MHz"') from None


def rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """The rows that are neither blank nor a comment, with their cells trimmed."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            trimmed = [cell.strip().strip("\u200b") for cell in cells]
            if reader.line_num > line and any(_holds_rows(cell, separator, len(cells)) for cell in trimmed):
                raise ValueError(
                    f"{path}, row {line}: a quote is not closed, so later rows fall into one cell"
                )
            if any(trimmed) and not (_COMMENT.match(trimmed[0]) and not any(trimmed[1:])):
                yield Row(line, trimmed)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, row {line}: not valid CSV ({error})") from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return any(
        line.count(separator) >= max(width - 1, 1) and any(map(str.isdigit, line))
        for line in cell.split("\n")[1:]
    )


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The file's decimal mark, as far as its numbers show: ".", "," or "" for unknown."""
    seen = set()
    for cell in cells:
        if match := _NUMBER.fullmatch(_tidy(cell)):
            seen.add(_evident_mark(match[2]))
    seen.discard("")
    if len(seen) == 1:
        return seen.pop()
    # Spreadsheets write semicolons where the comma is taken by decimals.
    return ";" if not seen and separator == ";" else ""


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


def _tidy(cell: str) -> str:
    return _SPACED.sub("", cell.replace("\u2212", "-").lstrip("'"))


def _evident_mark(digits: str) -> str:
    marks = [character for character in digits if character in ".,"]
    if not marks or (len(marks) == 1 and _GROUPED[marks[0]].fullmatch(digits)):
        return ""
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]
