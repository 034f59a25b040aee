"""A finished sweep: its rows, tables, figures and files."""

import collections
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpe_bench.problems.problem import Column, Columns, Problem, Row
from dpe_bench.reports.notes import notes_on_methods, scenario_name
from dpe_bench.reports.results import REPORT, SUMMARY, Results
from dpe_bench.reports.statistics import NO_ESTIMATE, column, mean_of
from dpe_bench.reports.tables import Table
from dpe_bench.running.runner import BenchmarkConfig
from dpe_bench.running.sweep_points import Point, text_of
from dpe_gym import Scenario
from dpe_gym.support import checks, files
from dpe_gym.support.moved import old_names
from dpe_gym.support.versions import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE = "sweep.csv"
_SCORE = Column("score", "{:.4f}", "Score")


def measures_of(columns: Columns) -> dict[str, Column]:
    """What a sweep plots, by the name that it has in sweep.csv and as a figure's file."""
    return {column.summary_key: column for column in (_SCORE, *columns.all)}


def outputs_of(columns: Columns) -> list[str]:
    figures = [f"{name}.{kind}" for name in measures_of(columns) for kind in ("pdf", "png")]
    return [TABLE, REPORT, SUMMARY, *figures]


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` returns.

    Attributes:
        field: the field on the horizontal axis.
        rows: those of sweep.csv, a dict for each value and method. In a gap, the measures are None.
        notes: what a reader needs in order to quote the figures fairly.
        results: the benchmark at each value, by that value in SI units.
    """

    field: str
    rows: list[Row]
    notes: list[str]
    results: dict[Any, Results]
    _scenario: str
    _measures: dict[str, Column]

    @classmethod
    def of(
        cls,
        base: Scenario,
        points: list[Point],
        configs: list[BenchmarkConfig],
        results: list[Results | None],
        skipped: list[dict[str, str]],
    ) -> "Sweep":
        problem, measures = configs[0].problem, measures_of(configs[0].columns)
        groups = {label: specs for config in configs for label, specs in config.groups.items()}
        # The seeds of one method are named one by one where they do not fit.
        seeds = {spec.name: label for label, specs in groups.items() for spec in specs}
        causes = [{seeds.get(name, name): cause for name, cause in own.items()} for own in skipped]
        labels = list(dict.fromkeys([*groups, *(label for own in causes for label in own)]))
        rows = [
            _row(point, label, found, own.get(label), measures)
            for point, found, own in zip(points, results, causes, strict=True)
            for label in labels
        ]
        done = {point.value: found for point, found in zip(points, results, strict=True) if found is not None}
        field, name = next(iter(points[0].values)), scenario_name(base.to_dict())
        return cls(field, rows, _notes(name, field, problem, rows, done), done, name, measures)

    def figure(self, measure: str = "score") -> "Figure":
        """A matplotlib figure of one column of `rows`, such as "delay_s", to change and save."""
        from dpe_bench.reports.curves import column_figure  # loads matplotlib

        checks.one_of("measure", measure, self._measures)
        return column_figure(self.rows, self.field, measure, self._measures[measure].axis)

    def markdown(self) -> str:
        """The table of scores, with the notes."""
        return self._table("score", self.notes).markdown()

    def show(self) -> None:
        """Print the table of scores."""
        self._table("score", self.notes).show()

    __repr__ = _repr_markdown_ = markdown

    def _table(self, measure: str, notes: list[str]) -> Table:
        by_method, form = collections.defaultdict(list), self._measures[measure].format
        for row in self.rows:
            by_method[row["method"]].append("n/a" if row[measure] is None else form.format(row[measure]))
        values = dict.fromkeys(text_of(row[self.field]) for row in self.rows)
        rows = [[label, *cells] for label, cells in by_method.items()]
        return Table([f"{measure} at {self.field}", *values], rows, notes)


def _row(
    point: Point, label: str, results: Results | None, skip_reason: str | None, measures: dict[str, Column]
) -> Row:
    method = None if results is None else results.summary["methods"].get(label)
    estimates, rest = (
        dict.fromkeys(measures, NO_ESTIMATE),
        dict.fromkeys(("seconds", "tests", "failed", "note")),
    )
    if results is None or method is None:
        rest["note"] = skip_reason or "by default it does not run at this size"
    elif method["error"]:
        rest["note"] = method["error"]
    else:
        estimates["score"] = method["score"]
        for name in measures.keys() - {"score"}:
            values = column(results._by_method, list(method["runs"]), measures[name].name)
            estimates[name] = mean_of(values / point.scenario.n_users if measures[name].per_user else values)
        rest |= {"seconds": method["median_seconds"], "failed": method["failed"]}
        rest["tests"] = results.summary["settings"]["instances"]
    means = {name: found["value"] for name, found in estimates.items()}
    ends = {f"{name}_{end}": found[end] for name, found in estimates.items() for end in ("low", "high")}
    return point.values | {"method": label} | means | ends | rest


def _notes(
    name: str, field: str, problem: Problem, rows: list[Row], results: dict[Any, Results]
) -> list[str]:
    counts = dict.fromkeys(str(found.summary["settings"]["instances"]) for found in results.values())
    gap = max(found.summary["reference"]["certified_gap"] for found in results.values())
    notes = [
        f"{name}, {' or '.join(counts)} test {problem.test_name}s at each {field}, with the same seeds. "
        f"Score = {problem.score.formula}. Intervals: 95% bootstrap.",
        f"Certified gap of {problem.reference}: at most {gap:.3%} of its {problem.score.scale_name}.",
        *problem.notes({row["method"] for row in rows}),
    ]
    places = collections.defaultdict(list)
    for value, found in results.items():
        for note in notes_on_methods(found.summary):
            places[note].append(text_of(value))
    for note, values in places.items():
        notes.append(note if len(values) == len(results) else f"At {field} {', '.join(values)}: {note}")
    gaps = collections.defaultdict(list)
    for row in rows:
        if row["note"]:
            gaps[row["method"]].append(row)
    for label, own in gaps.items():
        where = ", ".join(text_of(row[field]) for row in own)
        notes.append(f"{label} leaves a gap at {field} {where}: {own[0]['note']}.")
    return notes


def write_sweep(sweep: Sweep, folder: Path) -> None:
    from dpe_bench.reports.curves import saved  # loads matplotlib
    from dpe_bench.reports.pages import render

    files.write_atomically(folder / TABLE, files.csv_records(sweep.rows))
    sections = []
    for name, measure in sweep._measures.items():
        figure = sweep.figure(name)
        picture = saved(figure, "png")
        files.write_atomically(folder / f"{name}.png", picture)
        files.write_atomically(folder / f"{name}.pdf", saved(figure, "pdf"))
        sections.append((name, measure.axis, picture, sweep._table(name, [])))
    summary = {
        "scenario": sweep._scenario,
        "field": sweep.field,
        "notes": sweep.notes,
        "versions": versions(),
    }
    files.write_atomically(folder / REPORT, render("sweep.html", summary=summary, sections=sections))
    files.write_json(folder / SUMMARY, summary | {"rows": sweep.rows})


__getattr__ = old_names(__name__)
