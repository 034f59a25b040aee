"""Text as people and spreadsheets save it: encodings, line endings, separators and quotes."""

import codecs
import csv
import io
import re
import tomllib
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dpe_gym.readers import formats
from dpe_gym.readers.formats import Content
from dpe_gym.support import files

SEPARATORS = ",;\t| "

_MAX_LINE_BYTES = 2**24
_COMMENT = re.compile(r"#(?!\d)")
_QUOTED = re.compile(r'(?<![\w.])"[^"]*"|\([^()]*\)')


class Row(NamedTuple):
    line: int  # from 1, as an editor or a spreadsheet counts
    cells: list[str]


def read_toml(path: Path) -> dict[str, Any]:
    content = formats.open_content(path)
    content.require([formats.TEXT], "it must be a TOML file")
    text = read_text(content)
    with files.located(path):
        if not text.strip():
            raise ValueError("the file is empty")
        try:
            return files.without_format(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f'not valid TOML: {error}; text and units need quotes, as in "10 MHz"') from None


def read_text(content: Content) -> str:
    return "".join(lines(content, encoding_of(content)))


def encoding_of(content: Content) -> str:
    encoding = formats.marked_encoding(content.head)
    try:
        for _ in codecs.iterdecode(content.blocks(), encoding):
            pass
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"{content.path}: not valid {encoding} text ({error.reason})") from None
        warnings.warn(
            f"{content.path}: not UTF-8, so read as Windows-1252. Numbers are unaffected; "
            "if names look wrong, save the file as UTF-8",
            stacklevel=2,
        )
        return "cp1252"
    return encoding


def count_lines(content: Content) -> int:
    """Without most blank ones, as some programs write one after each row."""
    feeds = returns = unbroken_bytes = 0
    for block in content.blocks():
        feeds += block.count(b"\n") - block.count(b"\n\n") - block.count(b"\n\r\n")
        returns += block.count(b"\r")
        unbroken_bytes = 0 if b"\n" in block or b"\r" in block else unbroken_bytes + len(block)
        if unbroken_bytes > _MAX_LINE_BYTES:
            raise ValueError(f"{content.path}: a line is longer than {_MAX_LINE_BYTES // 2**20} MB")
    return feeds or returns


def lines(content: Content, encoding: str) -> Iterator[str]:
    with content.stream() as stream, io.TextIOWrapper(stream, encoding, errors="replace") as text:
        for line in text:
            # Byte-order marks, and the padding that old programs end a file with.
            yield line.lstrip("\ufeff").rstrip("\x1a\x00")


def evident_separator(sample: list[str]) -> str:
    """The separator that most lines have equally often. The comma yields, as it may be a decimal mark."""
    unquoted = [_QUOTED.sub("", line).strip(" \n") for line in sample if any(map(str.isdigit, line))]
    for separator in ";\t|, ":
        counts = Counter(line.count(separator) for line in unquoted if separator in line)
        if counts and 2 * max(counts.values()) > len(unquoted):
            return separator
    last = unquoted[-1] if unquoted else ""
    return next((separator for separator in ";\t|, " if separator in last), ",")


def rows(path: Path, text_lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are neither blank nor a comment, with their cells trimmed."""
    reader = csv.reader(text_lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for untrimmed in reader:
            cells = list(map(str.strip, untrimmed))
            joined = "".join(cells)
            if "\u200b" in joined:
                cells = [cell.strip("\u200b") for cell in cells]
                joined = "".join(cells)
            if reader.line_num > line and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                raise ValueError(
                    f"{path}, row {line}: a quote is not closed, so later rows fall into one cell"
                )
            if joined and not (joined == cells[0] and _COMMENT.match(joined)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, row {line}: not valid CSV ({error})") from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return any(
        line.count(separator) >= max(width - 1, 1) and any(map(str.isdigit, line))
        for line in cell.split("\n")[1:]
    )
