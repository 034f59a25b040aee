"""A table of text cells, for a terminal, Markdown or LaTeX."""

import re
from typing import NamedTuple

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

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
    return (
        f"{seconds * 1e3:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
        if seconds < 100
        else f"{seconds:.0f} s"
    )


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    text_columns: int = 1  # aligned left; the rest are numbers

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return _MARKDOWN.sub(r"\\\g<0>", printable(text))

        rule = ["---" if index < self.text_columns else "--:" for index in range(len(self.header))]
        lines = [f"| {' | '.join(map(escaped, row))} |" for row in (self.header, rule, *self.rows)]
        return "\n".join(lines) + "\n" + "".join(f"\n{escaped(note)}\n" for note in self.notes)

    def latex(self) -> str:
        """Needs the booktabs package."""
        head, *body = (
            " & ".join(printable(cell).translate(str.maketrans(_LATEX)) for cell in row) + r" \\"
            for row in (self.header, *self.rows)
        )
        columns = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            head,
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([*lines, *(f"% {printable(note)}" for note in self.notes)]) + "\n"

    def show(self) -> None:
        console = Console(highlight=False)
        if not console.is_terminal:
            console.width = 1_000
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
        for index, heading in enumerate(self.header):
            table.add_column(
                heading, justify="left" if index < self.text_columns else "right", overflow="fold"
            )
        for row in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        console.print(table)
        for note in self.notes:
            console.print(Text(printable(note)), soft_wrap=True)
