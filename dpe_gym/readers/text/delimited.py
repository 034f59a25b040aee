"""Text as people and spreadsheets save it: encodings, line endings, separators and quotes."""

import codecs
import csv
import io
import itertools
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dpe_gym.readers.text import formats
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.messages import warn
from dpe_gym.support import files

SEPARATORS = ",;\t| "
# Few enough to stay in the processor's cache, and to be gone before the garbage collector runs.
BATCH_ROWS = 600
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
MISSING = re.compile(
    r"|n[/.]?a\.?|na[nt]|null|nil|none|unknown|[-\u2013\u2014?.]+|\\n|<na>|#n/a|#.*[!?]", re.I
)

_MAX_LINE_BYTES = 2**24
_COMMENT = re.compile(r"#(?!\d)")
_QUOTED = re.compile(r'(?<![\w.])"[^"]*"|\([^()]*\)')


class Row(NamedTuple):
    line: int  # from 1, as an editor or a spreadsheet counts
    cells: list[str]


class Batch(NamedTuple):
    """Some rows, which may be untrimmed or blank."""

    lines: Sequence[int]
    rows: Sequence[list[str]]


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
        warn(
            f"{content.path}: not UTF-8, so read as Windows-1252. Numbers are unaffected; "
            "if names look wrong, save the file as UTF-8"
        )
        return "cp1252"
    return encoding


def count_lines(content: Content) -> int:
    """Count the lines, leaving out most blank ones, as some programs write one after each row."""
    feeds = returns = unbroken_bytes = 0
    for block in content.blocks():
        feeds += block.count(b"\n") - block.count(b"\n\n") - block.count(b"\n\r\n")
        returns += block.count(b"\r")
        unbroken_bytes = 0 if b"\n" in block or b"\r" in block else unbroken_bytes + len(block)
        if unbroken_bytes > _MAX_LINE_BYTES:
            raise ValueError(f"{content.path}: a line is longer than {_MAX_LINE_BYTES // 2**20} MB")
    return feeds or returns


def uncommented_lines(content: Content) -> Iterator[tuple[int, str]]:
    """The number and the text before any # of each line of a simulator's file that has such text."""
    for line, text in enumerate(lines(content, formats.marked_encoding(content.head)), start=1):
        if statement := text.partition("#")[0].strip():
            yield line, statement


def lines(content: Content, encoding: str) -> Iterator[str]:
    with content.stream() as stream, io.TextIOWrapper(stream, encoding, errors="replace") as text:
        while block := text.readlines(2**14):
            # Byte-order marks, and the padding that old programs end a file with.
            block[0] = block[0].lstrip("\ufeff")
            block[-1] = block[-1].rstrip("\x1a\x00")
            yield from block


def evident_separator(sample: list[str]) -> str:
    """The separator that most lines have equally often. A comma, which may mark decimals, is tried late."""
    unquoted = [_QUOTED.sub("", line).strip(" \n") for line in sample if has_digit(line)]
    for separator in ";\t|, ":
        counts = Counter(line.count(separator) for line in unquoted if separator in line)
        if counts and 2 * max(counts.values()) > len(unquoted):
            return separator
    last = unquoted[-1] if unquoted else ""
    return next((separator for separator in ";\t|, " if separator in last), ",")


def rows(path: Path, text_lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are neither blank nor a comment, with their cells trimmed."""
    reader = csv.reader(text_lines, delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for untrimmed in reader:
            cells = trimmed(untrimmed)
            next_line = first_line + reader.line_num
            if next_line > line + 1 and any(_spans_rows(cell, separator, len(cells)) for cell in cells):
                raise ValueError(f"{path}, row {line}: a quote is not closed, so later rows join this one")
            if not is_blank(cells):
                yield Row(line, cells)
            line = next_line
    except csv.Error as error:
        raise ValueError(f"{path}, row {line}: not valid CSV ({error})") from None


def batches(path: Path, text_lines: Iterator[str], separator: str) -> Iterator[Batch]:
    """The rows in batches. This is several times faster than `rows` while no quoted cell spans lines."""
    line = 1
    while block := list(itertools.islice(text_lines, BATCH_ROWS)):
        table: list[list[str]] = []
        with suppress(csv.Error):  # `rows` then reports it with its line
            table = list(csv.reader(block, delimiter=separator, skipinitialspace=True))
        if len(table) < len(block) or "\n" in "".join(table[-1]):
            yield from batched(rows(path, itertools.chain(block, text_lines), separator, line))
            return
        yield Batch(range(line, line + len(block)), table)
        line += len(block)


def batched(table: Iterator[Row]) -> Iterator[Batch]:
    while batch := list(itertools.islice(table, BATCH_ROWS)):
        yield Batch(*zip(*batch, strict=True))


def trimmed(cells: Iterable[str]) -> list[str]:
    stripped = list(map(str.strip, cells))
    return [cell.strip("\u200b") for cell in stripped] if "\u200b" in "".join(stripped) else stripped


def filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def is_blank(cells: list[str]) -> bool:
    """Whether a row is empty, or holds only a comment."""
    return not any(cells) or (bool(_COMMENT.match(cells[0])) and not any(cells[1:]))


def _spans_rows(cell: str, separator: str, width: int) -> bool:
    """Whether the later lines of a quoted cell look like rows of data."""
    _, *later = cell.split("\n")
    return any(line.count(separator) >= max(width - 1, 1) and has_digit(line) for line in later)
