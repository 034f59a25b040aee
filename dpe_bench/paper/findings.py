"""What an experiment is and gives, and the statistics and drawing that experiments share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpe_bench.paper.cases import Case, Result
from dpe_bench.reports.statistics import estimate
from dpe_gym.support.checks import Floats

Data = dict[Any, list[Result]]

PAPER_METHODS = ("rucaa", "gucaa", "aauco", "gucro", "daur")
METHODS = (*PAPER_METHODS, "optimal")
COLOURS = dict(zip(METHODS, ("C7", "C1", "C2", "C4", "C0", "black"), strict=True))
TERMS = {"dpe": "DPE", "server_dpe": "server DPE"}


class Number(NamedTuple):
    """A figure that the paper states, and ours on each draw; None if it has no counterpart here."""

    quantity: str
    paper: float
    ours: Floats | None
    comparable: bool = True  # False for times and iterations, which depend on the machine and the solver


class Claim(NamedTuple):
    text: str
    verdict: str  # "holds", "ties", "does not hold" or "too few draws"
    evidence: str


@dataclasses.dataclass
class Findings:
    figure: Figure
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)  # the CSV
    numbers: list[Number] = dataclasses.field(default_factory=list)
    claims: list[Claim] = dataclasses.field(default_factory=list)


class Experiment(NamedTuple):
    title: str
    caption: str
    cases: dict[Any, Case]
    analyse: Callable[[Data], Findings]
    points: Sequence[dict[str, Any]] = ()  # the fields of those cases that make a sweep of METHODS


class Band(NamedTuple):
    """A mean over draws, and its 95% bootstrap interval."""

    mean: float
    low: float
    high: float

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}


def band(draws: Floats) -> Band:
    found = estimate(lambda seeds, chosen: draws[chosen].mean(axis=(-1, -2)), 1, len(draws))
    mean = float(draws.mean())
    return Band(mean, *(mean if (end := found[name]) is None else end for name in ("low", "high")))


def values(results: list[Result], field: str) -> Floats:
    return np.array([result[field] for result in results], dtype=np.float64)


def term_columns(results: list[Result]) -> dict[str, float]:
    columns = {"draws": len(results)} | band(values(results, "dpe")).columns("dpe")
    return columns | band(values(results, "server_dpe")).columns("server_dpe")


def verdict(holds: object) -> str:
    return "holds" if holds else "does not hold"


def beats(text: str, first: Floats, second: Floats, what: str) -> Claim:
    """A claim that `first` is larger, judged by the interval of the paired differences."""
    mean, low, high = band(first - second)
    if len(first) < 2:
        return Claim(text, "too few draws", f"{what}: {mean:+.4f}")
    outcome = "holds" if low > 1e-6 else "does not hold" if high < -1e-6 else "ties"
    return Claim(text, outcome, f"{what}: {mean:+.4f} [{low:+.4f}, {high:+.4f}]")


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11 if count > 1 else 7, 3.9))
    return figure, [figure.add_subplot(1, count, index + 1) for index in range(count)]


def _mean_and_interval(rows: list[dict[str, Any]], name: str) -> Floats:
    return np.array([[row[name + end] for row in rows] for end in ("", "_low", "_high")])


def draw_line(axes: Axes, x: Any, rows: list[dict[str, Any]], name: str, label: str, **style: Any) -> None:
    """Draw the column `name` of the rows as a line with its band."""
    mean, low, high = _mean_and_interval(rows, name)
    style = {"color": COLOURS.get(label, "C9"), "marker": "."} | style
    (line,) = axes.plot(x, mean, label=label, linestyle="--" if label == "optimal" else "-", **style)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)


def draw_points(
    axes: Axes, labels: list[str], rows: list[dict[str, Any]], name: str, shift: float = 0, **style: Any
) -> None:
    """Draw the column `name` of the rows as points with error bars, one over each label."""
    mean, low, high = _mean_and_interval(rows, name)
    errors = np.abs([mean - low, high - mean])
    axes.errorbar(np.arange(len(rows)) + shift, mean, errors, fmt="o", capsize=3, markersize=4, **style)
    axes.set_xticks(range(len(labels)), labels)
    axes.set_xlim(-0.5, len(labels) - 0.5)


def draw_published(axes: Axes, x: Any, published: Any, label: str) -> None:
    axes.plot(x, published, "*", color="crimson", markersize=11, label=label, zorder=5)


def add_legend(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=7)
