"""A finished benchmark: its tables and its files."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from dpe_bench.problems.problem import COST_BOUND, Column, Columns, minimises_cost
from dpe_bench.reports.notes import SHIPPED_MARK, baselines_in, notes, ranking_in
from dpe_bench.reports.statistics import Rows
from dpe_bench.reports.tables import Cut, Table, duration
from dpe_bench.running.old_runs import problem_in
from dpe_gym.support import files

TABLE, SUMMARY, REPORT = "results.csv", "summary.json", "report.html"
MARKDOWN, LATEX = "table.md", "table.tex"
OUTPUTS = TABLE, SUMMARY, REPORT, MARKDOWN, LATEX

Method = dict[str, Any]
# For each heading, the function that writes a method's cell.
Cells = dict[str, Callable[[Method], str]]
_SERVICE_CUTS = [Cut(one) for one in ("95% delay (s)", "Jain", "energy (J)", "device", "dropped")]


def with_interval(found: dict[str, Any] | None, digits: int) -> str:
    if found is None or found["value"] is None:
        return "n/a"
    interval = "" if found["low"] is None else f" [{found['low']:.{digits}f}, {found['high']:.{digits}f}]"
    return f"{found['value']:.{digits}f}{interval}"


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """What `benchmark` returns.

    Attributes:
        summary: what summary.json holds, such as `summary["methods"][label]["score"]["value"]`. Under the
            objective "cost", the tables lead with "cost_over_bound" in place of "score".
        rows: a dict for each test and method, with the columns of results.csv, `dpe` and `upper_bound`.
    """

    summary: dict[str, Any]
    rows: list[dict[str, Any]]
    _by_method: Rows

    def markdown(self) -> str:
        """The tables of scores and of service with their notes, as in table.md."""
        return "\n".join(table.markdown() for table in self._tables())

    def latex(self) -> str:
        """One table of every column and interval, for the booktabs package, as in table.tex."""
        service = _means(self._columns.service)
        whole = self._table(self._score_cells() | service | {"time": _time}, list(notes(self.summary)))
        return "\n".join(table.latex() for table in (whole, *self._class_tables()))

    def show(self) -> None:
        """Print the tables of scores and of service, and their notes."""
        scores, service, *by_class = self._tables()
        scores.show()
        print()
        more = ["The service of each task class is in report.html and table.md."] if by_class else []
        service._replace(notes=service.notes + more).show()

    __repr__ = _repr_markdown_ = markdown

    @property
    def _columns(self) -> Columns:
        return problem_in(self.summary).columns(self.summary["scenario"])

    def _tables(self) -> list[Table]:
        """The scores, the service with all notes, and the service by class if tasks have classes."""
        service = _means(self._columns.service) | {"time": _time}
        return [
            self._table(self._score_cells(), [])._replace(cuts=self._score_cuts()),
            self._table(service, list(notes(self.summary)))._replace(cuts=_SERVICE_CUTS),
            *self._class_tables(),
        ]

    def _table(self, cells: Cells, notes: list[str]) -> Table:
        rows = []
        for label, method in self.summary["methods"].items():
            texts = [method["error"]] if method["error"] else [cell(method) for cell in cells.values()]
            rows.append([_marked(label, method), *texts])
        return Table(["method", *cells], rows, notes)

    def _class_tables(self) -> list[Table]:
        cells, rows = _means(self._columns.service), []
        for label, method in self.summary["methods"].items():
            if not method["error"]:
                for name, measures in method.get("classes", {}).items():
                    rows.append([label, name, *(cell(measures) for cell in cells.values())])
        return (
            [Table(["method", "class", *cells], rows, [], text_columns=2, cuts=_SERVICE_CUTS)] if rows else []
        )

    def _score_cells(self) -> Cells:
        methods, objective = self.summary["methods"], self._columns.objective
        score = ranking_in(self.summary).column
        digits = 3 if minimises_cost(self.summary["scenario"]) else 4
        cells = {score.heading: _estimate(score.name, digits)}
        if any(len(method["runs"]) > 1 for method in methods.values()):
            cells[f"{score.heading} IQM"] = _estimate(f"{score.name}_iqm", digits)
        for baseline, heading in self._lead_headings().items():
            cells[heading] = _estimate(f"{score.name}_minus_{baseline}", digits)
        cells |= _means(objective)
        if "daur" in self.summary["settings"]["references"]:
            for column, ratio_digits in zip(objective, (digits, 3), strict=False):
                if column != COST_BOUND:
                    key = f"{column.name}_ratio_to_daur"
                    cells[f"{column.heading} / DAUR"] = _estimate(key, ratio_digits)
        return cells

    def _lead_headings(self) -> dict[str, str]:
        """For each baseline, the heading of the paired difference to it."""
        prefix = "minus" if minimises_cost(self.summary["scenario"]) else "score -"
        return {baseline: f"{prefix} {baseline}" for baseline in baselines_in(self.summary)}

    def _score_cuts(self) -> list[Cut]:
        """What the table of scores leaves out when it is too wide, first to last."""
        score = ranking_in(self.summary).column.heading
        means = [column.heading for column in reversed(self._columns.objective)]
        ratios, iqm = [f"{heading} / DAUR" for heading in means], f"{score} IQM"
        leads = list(reversed(self._lead_headings().values()))
        cuts = [Cut(heading, interval_only=True) for heading in (iqm, *ratios)]
        if minimises_cost(self.summary["scenario"]):
            cuts += [Cut(heading) for heading in (*ratios, iqm)]
        cuts += [Cut(heading, interval_only=True) for heading in leads]
        cuts += [Cut(heading) for heading in (*means[:-1], *ratios, iqm, *means[-1:], *leads)]
        return [*cuts, Cut(score, interval_only=True)]


def _estimate(key: str, digits: int) -> Callable[[Method], str]:
    return lambda method: with_interval(method[key], digits)


def _means(columns: Sequence[Column]) -> Cells:
    def cell(column: Column, method: Method) -> str:
        mean = method.get(column.summary_key)
        return "n/a" if mean is None else column.format.format(mean)

    return {column.heading: partial(cell, column) for column in columns}


def _time(method: Method) -> str:
    return duration(method["median_seconds"]) + (SHIPPED_MARK if method["shipped"] else "")


def _marked(label: str, method: Method) -> str:
    runs = method["runs"].values()
    marks = list(dict.fromkeys(mark for run in runs for mark in run.get("marks", ())))
    if len(runs) > 1:
        marks.append(f"{len(runs)} seeds")
    return f"{label} ({', '.join(marks)})" if marks else label


def write_results(results: Results, folder: Path, with_report: bool = True) -> None:
    columns = results._columns.csv_header
    lines = ([row[column] for column in columns] for row in results.rows)
    files.write_atomically(folder / TABLE, files.csv_text([columns, *lines]))
    files.write_atomically(folder / MARKDOWN, results.markdown())
    files.write_atomically(folder / LATEX, results.latex())
    if with_report:
        from dpe_bench.reports.html_report import bench_report  # loads matplotlib

        page = bench_report(results.summary, results._by_method, results._tables())
        files.write_atomically(folder / REPORT, page)
    files.write_json(folder / SUMMARY, results.summary)
