"""A table of text cells, for a terminal, Markdown or LaTeX."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import rich.box
import rich.table
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

_GAP = 2
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"} | {
    mark: f"\\{mark}" for mark in "&%$#_{}"
}
_MARKDOWN = re.compile(r"[\\|*`<>&$~]|(?<!\w)_|_(?!\w)|\](?=\()")


def printable(text: str) -> str:
    """On one line, and with no control characters for a terminal to act on."""
    return "".join(character if character.isprintable() else " " for character in text)


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"


class Cut(NamedTuple):
    """A column that a narrow terminal can do without, or without the brackets that end its cells."""

    heading: str
    interval_only: bool = False


class Table(NamedTuple):
    """A row may have fewer cells than the header: its last one is then text that spans the rest."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    text_columns: int = 1  # aligned left; the rest are numbers
    cuts: Sequence[Cut] = ()  # made in this order, until the table fits the terminal

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return _MARKDOWN.sub(r"\\\g<0>", printable(text))

        rule = ["---" if index < self.text_columns else "--:" for index in range(len(self.header))]
        padded = [row + [""] * (len(self.header) - len(row)) for row in self.rows]
        lines = [f"| {' | '.join(map(escaped, row))} |" for row in (self.header, rule, *padded)]
        return "\n".join(lines) + "\n" + "".join(f"\n{escaped(note)}\n" for note in self.notes)

    def latex(self) -> str:
        """Needs the booktabs package."""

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
        """Numbers are never broken over lines. A pipe gets the whole table, unless COLUMNS is set."""
        console = Console(highlight=False)
        if not console.is_terminal and "COLUMNS" not in os.environ:
            console.width = 1_000
        shown = self
        for cut in self.cuts:
            if shown._width(wrap_headings=True) > console.width:
                shown = shown._without(cut)
        shown._print(console)
        if shown is not self:
            console.print("Shortened to fit; a wider terminal and the files show more.", soft_wrap=True)
        for note in self.notes:
            console.print(Text(printable(note)), soft_wrap=True)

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

    def _print(self, console: Console) -> None:
        widths = self._widths(wrap_headings=self._width(wrap_headings=False) > console.width)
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
