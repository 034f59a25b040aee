"""A finished sweep: its rows, tables, figures and files."""

import collections
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpe_bench.problems.problem import COST_BOUND, COST_OVER_BOUND, DPE_COLUMNS, Column, Problem, Row
from dpe_bench.reports.notes import notes_on_methods, ranking_in, scenario_name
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


def measures_of(configs: list[BenchmarkConfig]) -> dict[str, Column]:
    """What a sweep reports, by its name in sweep.csv. The first is what all points can be ranked by."""
    rankings = dict.fromkeys(config.ranking for config in configs)
    scores = [one.column for one in (configs[0].problem.score, COST_OVER_BOUND) if one in rankings]
    objectives = [column for config in configs for column in config.columns.objective]
    service = [column for config in configs for column in config.columns.service]
    return {column.summary_key: column for column in (*scores, *objectives, *service)}


def _plotted(measures: dict[str, Column]) -> list[str]:
    """The measures that have a figure. The lower bound is a curve in that of the cost."""
    return [name for name in measures if name != COST_BOUND.name]


def outputs_of(configs: list[BenchmarkConfig]) -> list[str]:
    figures = [f"{name}.{kind}" for name in _plotted(measures_of(configs)) for kind in ("pdf", "png")]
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
        problem, measures = configs[0].problem, measures_of(configs)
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

    def figure(self, measure: str | None = None) -> "Figure":
        """A matplotlib figure of one column of `rows`, such as "delay_s", to change and save.

        The default is "score", or "cost_over_bound" if the objective is "cost" at every value.
        """
        from dpe_bench.reports.curves import column_figure  # loads matplotlib

        measure = self._first_measure if measure is None else measure
        checks.one_of("measure", measure, _plotted(self._measures))
        return column_figure(self._rows_for(measure), self.field, measure, self._measures[measure].axis)

    def markdown(self) -> str:
        """The table of scores, with the notes."""
        return self._table(self._first_measure, self.notes).markdown()

    def show(self) -> None:
        """Print the table of scores."""
        self._table(self._first_measure, self.notes).show()

    __repr__ = _repr_markdown_ = markdown

    @property
    def _first_measure(self) -> str:
        return next(iter(self._measures))

    def _rows_for(self, measure: str) -> list[Row]:
        """The rows, and for the cost also its lower bound, as if that were a method."""
        if measure != "cost":
            return self.rows
        bounds: dict[Any, Row] = {}
        for row in self.rows:
            if row[self.field] not in bounds or row[COST_BOUND.name] is not None:
                values = {f"cost{end}": row[f"{COST_BOUND.name}{end}"] for end in ("", "_low", "_high")}
                bounds[row[self.field]] = row | values | {"method": COST_BOUND.heading}
        return [*self.rows, *bounds.values()]

    def _table(self, measure: str, notes: list[str]) -> Table:
        by_method, form = collections.defaultdict(list), self._measures[measure].format
        for row in self._rows_for(measure):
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
        rest["note"] = skip_reason or "by default it does not run at this value"
    elif method["error"]:
        rest["note"] = method["error"]
    else:
        scores = measures.keys() & {"score", ranking_in(results.summary).column.name}
        estimates |= {name: method[name] for name in scores}
        # Where a sweep mixes objectives, each point leaves out the measures of the other.
        of_dpe = {column.name for column in DPE_COLUMNS if column not in results._columns.objective}
        for name in measures.keys() - scores - of_dpe:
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
    gaps_by_ranking = collections.defaultdict(list)
    for found in results.values():
        gaps_by_ranking[ranking_in(found.summary)].append(found.summary["reference"]["certified_gap"])
    formulas = " ".join(f"{one.column.heading.capitalize()} = {one.formula}." for one in gaps_by_ranking)
    if len(gaps_by_ranking) > 1:
        formulas += " Under cost, the score is what tasks save against being dropped, over its upper bound."
    widest = " and ".join(f"{max(own):.3%} of its {one.scale_name}" for one, own in gaps_by_ranking.items())
    notes = [
        f"{name}, {' or '.join(counts)} test {problem.test_name}s at each {field}, with the same seeds. "
        f"{formulas} Intervals: 95% bootstrap.",
        f"Certified gap of {problem.reference}: at most {widest}.",
    ]
    places, methods = collections.defaultdict(list), {row["method"] for row in rows}
    for value, found in results.items():
        for note in (*problem.notes(methods, found.summary["scenario"]), *notes_on_methods(found.summary)):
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
    for name in _plotted(sweep._measures):
        figure = sweep.figure(name)
        picture = saved(figure, "png")
        files.write_atomically(folder / f"{name}.png", picture)
        files.write_atomically(folder / f"{name}.pdf", saved(figure, "pdf"))
        sections.append((name, sweep._measures[name].axis, picture, sweep._table(name, [])))
    summary = {
        "scenario": sweep._scenario,
        "field": sweep.field,
        "notes": sweep.notes,
        "versions": versions(),
    }
    files.write_atomically(folder / REPORT, render("sweep.html", summary=summary, sections=sections))
    files.write_json(folder / SUMMARY, summary | {"rows": sweep.rows})


__getattr__ = old_names(__name__)
