"""A finished benchmark: its table and its files."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dpe_bench.problems import PROBLEMS, service
from dpe_bench.reports.notes import SHIPPED_MARK, notes, problem_in
from dpe_bench.reports.statistics import Rows
from dpe_bench.reports.tables import Cut, Table, duration
from dpe_gym.support import files

TABLE, SUMMARY, REPORT, MARKDOWN, LATEX = OUTPUTS = (
    "results.csv",
    "summary.json",
    "report.html",
    "table.md",
    "table.tex",
)
# What a narrow terminal does without, first to last.
_CUTS = (
    Cut("score IQM"),
    Cut("server DPE / DAUR", interval_only=True),
    Cut("DPE / DAUR", interval_only=True),
    Cut("server DPE"),
    Cut("DPE"),
    *(Cut(f"score - {rival}", interval_only=True) for one in PROBLEMS.values() for rival in one.rivals),
    Cut("95% delay (s)"),
    Cut("Jain"),
    Cut("energy (J)"),
    Cut("DPE / DAUR"),
    Cut("delay (s)"),
    Cut("server DPE / DAUR"),
    Cut("dropped"),
    Cut("score", interval_only=True),
)

Method = dict[str, Any]


def with_interval(found: dict[str, Any] | None, digits: int) -> str:
    if found is None or found["value"] is None:
        return "n/a"
    interval = "" if found["low"] is None else f" [{found['low']:.{digits}f}, {found['high']:.{digits}f}]"
    return f"{found['value']:.{digits}f}{interval}"


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """What `benchmark` returns.

    Attributes:
        summary: what summary.json holds, such as `summary["methods"][label]["score"]["value"]`.
        rows: a dict for each test and method, with the columns of results.csv and `upper_bound`.
    """

    summary: dict[str, Any]
    rows: list[dict[str, Any]]
    _by_method: Rows

    def markdown(self) -> str:
        """The table with its notes, as in table.md."""
        return "\n".join(table.markdown() for table in self._tables())

    def latex(self) -> str:
        """The table for the booktabs package, as in table.tex."""
        return "\n".join(table.latex() for table in self._tables())

    def show(self) -> None:
        """Print the table."""
        for table in self._tables():
            table.show()

    __repr__ = _repr_markdown_ = markdown

    def _tables(self) -> list[Table]:
        """The methods' table and, where tasks have classes, one with a row for each method and class."""
        own, rows = problem_in(self.summary).columns, []
        for label, method in self.summary["methods"].items():
            for name, measures in ({} if method["error"] else method.get("classes", {})).items():
                rows.append([label, name, *(_mean(one.summary_key, one.format)(measures) for one in own)])
        by_class = Table(["method", "class", *(one.heading for one in own)], rows, [], text_columns=2)
        return [self._table(), by_class] if rows else [self._table()]

    def _table(self) -> Table:
        columns, rows = _columns(self.summary), []
        for label, method in self.summary["methods"].items():
            cells = [method["error"]] if method["error"] else [cell(method) for cell in columns.values()]
            rows.append([_marked(label, method), *cells])
        return Table(["method", *columns], rows, notes(self.summary), cuts=_CUTS)


def _columns(summary: dict[str, Any]) -> dict[str, Callable[[Method], str]]:
    """Each heading, and how a method's cell under it is written."""
    methods, problem = summary["methods"], problem_in(summary)
    columns = {"score": _estimate("score", 4)}
    if any(len(method["runs"]) > 1 for method in methods.values()):
        columns["score IQM"] = _estimate("score_iqm", 4)
    for rival in filter(methods.__contains__, problem.rivals):
        columns[f"score - {rival}"] = _estimate(f"score_minus_{rival}", 4)
    columns |= {"DPE": _mean("dpe"), "server DPE": _mean("server_dpe")}
    if "daur" in summary["settings"]["references"]:
        columns["DPE / DAUR"] = _estimate("dpe_ratio_to_daur", 4)
        columns["server DPE / DAUR"] = _estimate("server_dpe_ratio_to_daur", 3)
    means = {column.heading: _mean(column.summary_key, column.format) for column in problem.columns}
    of_service = {column.heading: means.pop(column.heading) for column in service.COLUMNS}
    return columns | means | {"time": _time} | of_service


def _estimate(key: str, digits: int) -> Callable[[Method], str]:
    return lambda method: with_interval(method[key], digits)


def _mean(key: str, form: str = "{:.2f}") -> Callable[[Method], str]:
    return lambda method: "n/a" if method.get(key) is None else form.format(method[key])


def _time(method: Method) -> str:
    return duration(method["median_seconds"]) + (SHIPPED_MARK if method["shipped"] else "")


def _marked(label: str, method: Method) -> str:
    runs = method["runs"].values()
    marks = list(dict.fromkeys(mark for run in runs for mark in run.get("marks", ())))
    if len(runs) > 1:
        marks.append(f"{len(runs)} seeds")
    return f"{label} ({', '.join(marks)})" if marks else label


def write_results(results: Results, folder: Path, with_report: bool = True) -> None:
    columns = problem_in(results.summary).csv_columns
    lines = ([row[column] for column in columns] for row in results.rows)
    files.write_atomically(folder / TABLE, files.csv_text([columns, *lines]))
    files.write_atomically(folder / MARKDOWN, results.markdown())
    files.write_atomically(folder / LATEX, results.latex())
    if with_report:
        from dpe_bench.reports.report import bench_report  # loads matplotlib

        page = bench_report(results.summary, results._by_method, results._tables())
        files.write_atomically(folder / REPORT, page)
    files.write_json(folder / SUMMARY, results.summary)
