"""A table of text cells, for a terminal, Markdown or LaTeX."""

import os
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

import rich.box
import rich.table
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

_GAP = 2
# The width, in characters, that a table is cut to in Markdown and in a pipe.
_PAGE_WIDTH = 100
_SHORTENED = "Shortened to fit; report.html and table.tex have every column and interval."
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"|": r"\textbar{}", "<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"}
_MARKDOWN = re.compile(r"[\\|*`<>&$~]|(?<!\w)_|_(?!\w)|\](?=\()")


def printable(text: str) -> str:
    """The text on one line, and with no control characters for a terminal to act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def _as_markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", printable(text))


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"


class Cut(NamedTuple):
    """A column, or only the interval in its cells, that a table leaves out when it is too wide."""

    heading: str
    interval_only: bool = False


class Table(NamedTuple):
    """A row may have fewer cells than the header: its last one is then text that spans the rest."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    text_columns: int = 1  # aligned left; the rest are numbers
    cuts: Sequence[Cut] = ()  # made in this order, until the table fits

    def markdown(self) -> str:
        shown = self._cut_to(_PAGE_WIDTH, Table._markdown_width)
        paragraphs = ["\n".join(shown._markdown_lines()), *map(_as_markdown, shown.notes)]
        return "\n\n".join(paragraphs) + "\n"

    def latex(self) -> str:
        """The table as LaTeX, for the booktabs package."""

        def line(row: list[str]) -> str:
            cells = [printable(cell).translate(str.maketrans(_LATEX)) for cell in row]
            if spare := len(self.header) - len(row):
                cells[-1] = rf"\multicolumn{{{spare + 1}}}{{l}}{{{cells[-1]}}}"
            return " & ".join(cells) + r" \\"

        columns = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            line(self.header),
            r"\midrule",
            *map(line, self.rows),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([*lines, *(f"% {printable(note)}" for note in self.notes)]) + "\n"

    def show(self) -> None:
        """Print the table and its notes. Numbers are never broken over lines."""
        console = Console(highlight=False)
        width = console.width
        if not console.is_terminal and "COLUMNS" not in os.environ:
            width, console.width = _PAGE_WIDTH, 1_000  # in a pipe, no text is wrapped
        shown = self._cut_to(width, lambda table: table._width(wrap_headings=True))
        shown._print(console, wrap_headings=shown._width(wrap_headings=False) > width)
        for note in shown.notes:
            lines = textwrap.fill(
                printable(note), console.width, break_long_words=False, break_on_hyphens=False
            )
            console.print(Text(lines), soft_wrap=True)

    def _cut_to(self, width: int, width_of: Callable[["Table"], int]) -> "Table":
        shown = self
        for cut in self.cuts:
            if width_of(shown) > width:
                shown = shown._without(cut)
        return self if shown is self else shown._replace(notes=[_SHORTENED, *self.notes])

    def _markdown_lines(self) -> list[str]:
        rule = ["---" if index < self.text_columns else "--:" for index in range(len(self.header))]
        padded = [row + [""] * (len(self.header) - len(row)) for row in self.rows]
        return [f"| {' | '.join(map(_as_markdown, row))} |" for row in (self.header, rule, *padded)]

    def _markdown_width(self) -> int:
        return max(map(cell_len, self._replace(rows=self._whole_rows())._markdown_lines()))

    def _whole_rows(self) -> list[list[str]]:
        return [row for row in self.rows if len(row) == len(self.header)]

    def _widths(self, wrap_headings: bool) -> list[int]:
        widths = []
        for heading, *cells in zip(self.header, *self._whole_rows(), strict=True):
            heading_lines = heading.split() if wrap_headings else [heading]
            widths.append(max(map(cell_len, [*heading_lines, *cells]), default=0))
        return widths

    def _width(self, wrap_headings: bool) -> int:
        return sum(self._widths(wrap_headings)) + _GAP * (len(self.header) - 1)

    def _without(self, cut: Cut) -> "Table":
        if cut.heading not in self.header:
            return self
        index = self.header.index(cut.heading)

        def shortened(row: list[str]) -> list[str]:
            if len(row) < len(self.header):
                return row
            kept = [row[index].partition(" [")[0]] if cut.interval_only else []
            return [*row[:index], *kept, *row[index + 1 :]]

        return self._replace(header=shortened(self.header), rows=[shortened(row) for row in self.rows])

    def _print(self, console: Console, wrap_headings: bool) -> None:
        widths = self._widths(wrap_headings)
        table = rich.table.Table(
            box=rich.box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False
        )
        for index, (heading, width) in enumerate(zip(self.header, widths, strict=True)):
            if index < self.text_columns:
                table.add_column(heading, overflow="fold")
            else:
                table.add_column(heading, justify="right", width=width)
        for row in self._whole_rows():
            table.add_row(*(Text(printable(cell)) for cell in row))
        console.print(table)
        for first, *rest in self.rows:
            if len(rest) + 1 < len(self.header):
                line = (" " * _GAP).join([first.ljust(widths[0]), *rest])
                console.print(Text(printable(line)), soft_wrap=True)
