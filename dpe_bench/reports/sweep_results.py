"""A finished sweep: its rows, tables, figures and files."""

import collections
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.problem import Problem, Row
from dpe_bench.reports.notes import notes_on_methods, scenario_name
from dpe_bench.reports.results import REPORT, SUMMARY, Results
from dpe_bench.reports.statistics import Estimate, column, mean_of
from dpe_bench.reports.tables import Table
from dpe_bench.running.points import Point, text_of
from dpe_bench.running.runner import Contest
from dpe_gym import Scenario
from dpe_gym.support import checks, files
from dpe_gym.support.versions import versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE = "sweep.csv"
_NOTHING: Estimate = {"value": None, "low": None, "high": None}


class Measure(NamedTuple):
    """Its name is that of its column in sweep.csv, and of its figures."""

    field: str  # of a test's result
    format: str
    axis: str
    per_user: bool = False


def measures_of(problem: Problem) -> dict[str, Measure]:
    return {
        "score": Measure("score", "{:.4f}", "Score"),
        "dpe": Measure("dpe", "{:.2f}", "DPE"),
        "server_dpe": Measure("server_dpe", "{:.2f}", "Server DPE"),
        **{one.summary_key: Measure(one.name, one.format, one.axis, one.per_user) for one in problem.columns},
    }


def outputs_of(problem: Problem) -> list[str]:
    return [
        TABLE,
        REPORT,
        SUMMARY,
        *(f"{name}.{kind}" for name in measures_of(problem) for kind in ("pdf", "png")),
    ]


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
    _measures: dict[str, Measure]

    @classmethod
    def of(
        cls,
        base: Scenario,
        points: list[Point],
        contests: list[Contest],
        results: list[Results | None],
        misfits: list[dict[str, str]],
    ) -> "Sweep":
        problem = PROBLEMS[points[0].scenario.problem]
        groups = {label: members for contest in contests for label, members in contest.groups.items()}
        # The seeds of one method are named one by one where they do not fit.
        seeds = {entrant.name: label for label, members in groups.items() for entrant in members}
        causes = [{seeds.get(name, name): cause for name, cause in own.items()} for own in misfits]
        labels = list(dict.fromkeys([*groups, *(label for own in causes for label in own)]))
        measures = measures_of(problem)
        rows = [
            _row(point, label, found, own.get(label), measures)
            for point, found, own in zip(points, results, causes, strict=True)
            for label in labels
        ]
        done = {point.value: found for point, found in zip(points, results, strict=True) if found is not None}
        field, name = next(iter(points[0].values)), scenario_name(base.to_dict())
        return cls(field, rows, _notes(name, field, problem, rows, done), done, name, measures)

    def figure(self, measure: str = "score") -> "Figure":
        """A matplotlib figure of one column of `rows`, such as "delay_s", for you to change and save."""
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
    point: Point, label: str, results: Results | None, misfit: str | None, measures: dict[str, Measure]
) -> Row:
    method = None if results is None else results.summary["methods"].get(label)
    estimates, rest = dict.fromkeys(measures, _NOTHING), dict.fromkeys(("seconds", "tests", "failed", "note"))
    if results is None or method is None:
        rest["note"] = misfit or "by default it does not run at this size"
    elif method["error"]:
        rest["note"] = method["error"]
    else:
        estimates["score"] = method["score"]
        for name in measures.keys() - {"score"}:
            values = column(results._by_method, list(method["runs"]), measures[name].field)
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
        f"{name}, {' or '.join(counts)} test {problem.wording.test}s at each {field}, with the same seeds. "
        f"Score = {problem.yardstick.formula.format(problem.reference)}. Intervals: 95% bootstrap.",
        f"Certified gap of {problem.wording.reference}: "
        f"at most {gap:.3%} of its {problem.yardstick.scale_name}.",
        *problem.wording.notes({row["method"] for row in rows}),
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
