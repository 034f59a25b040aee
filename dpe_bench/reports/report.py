"""The benchmark's HTML report."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dpe_bench.reports.pages import plot_style, render
from dpe_bench.reports.statistics import Rows, column, instance_scores
from dpe_bench.reports.tables import Table, printable
from dpe_gym.envs.rendering import png

# Shortfalls run from 0.01% to several times the whole server DPE.
_LEAST_SHORTFALL = 1e-4


def bench_report(summary: dict[str, Any], rows: Rows, table: Table) -> str:
    methods = summary["methods"]
    plots = [
        ("Score", "1 is optimal. Bars are 95% intervals.", _scores),
        (
            "Performance profile",
            "The part of all decisions that come within a given distance of the optimum.",
            _profile,
        ),
        ("Score against decision time", "Up and to the left is better.", _against_time),
    ]
    if "daur" in rows:
        plots.append(
            (
                "Paired differences to DAUR",
                "A dot for each instance; the mark is the mean with its 95% interval.",
                _differences,
            )
        )
    with plot_style():
        pictures = [(title, caption, png(draw(methods, rows))) for title, caption, draw in plots]
    return render("bench.html", summary=summary, table=table, pictures=pictures)


def _colour(index: int) -> Any:
    return colormaps["tab20"]((2 * index + index // 10) % 20)


def _short(label: str) -> str:
    """Dollar signs are escaped, or matplotlib would read the text between them as mathematics."""
    return printable(label if len(label) <= 30 else f"...{label[-27:]}").replace("$", r"\$")


def _row_axes(methods: dict[str, Any], xlabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8.5, 1.2 + 0.33 * len(methods)))
    axes = figure.add_subplot(xlabel=xlabel, ylim=(len(methods) - 0.5, -0.5))
    axes.set_yticks(range(len(methods)), [_short(label) for label in methods])
    return figure, axes


def _mark(axes: Axes, row: int, found: dict[str, Any], colour: Any) -> None:
    if found["value"] is not None:
        axes.plot(found["value"], row, "D", color=colour, markersize=5)
    if found["low"] is not None:
        axes.plot([found["low"], found["high"]], [row, row], "|-", color=colour)


def _scores(methods: dict[str, Any], rows: Rows) -> Figure:
    figure, axes = _row_axes(methods, "score")
    axes.axvline(1, color="black", linewidth=0.8)
    for index, method in enumerate(methods.values()):
        _mark(axes, index, method["score"], _colour(index))
    return figure


def _legend(figure: Figure, axes: Axes, methods: dict[str, Any]) -> None:
    figure.legend(axes.lines, [f" {_short(label)}" for label in methods], loc="outside right upper")


def _profile(methods: dict[str, Any], rows: Rows) -> Figure:
    figure = Figure(figsize=(8.5, 4.4))
    axes = figure.add_subplot(xscale="log", xlabel="1 - score, at most", ylabel="part of decisions")
    shortfalls = [
        np.sort(1 - instance_scores(rows, list(method["runs"])), axis=None) for method in methods.values()
    ]
    limits = np.geomspace(_LEAST_SHORTFALL, 1.5 * max(1.0, *(values[-1] for values in shortfalls)), 400)
    for index, values in enumerate(shortfalls):
        axes.plot(limits, np.searchsorted(values, limits, side="right") / len(values), color=_colour(index))
    _legend(figure, axes, methods)
    return figure


def _against_time(methods: dict[str, Any], rows: Rows) -> Figure:
    figure = Figure(figsize=(8.5, 4.4))
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="median time per decision (s)")
    axes.set_ylabel(f"1 - score (shown as at least {_LEAST_SHORTFALL:g})")
    for index, method in enumerate(methods.values()):
        shortfall = max(1 - (method["score"]["value"] or 0), _LEAST_SHORTFALL)
        axes.plot(
            max(method["median_seconds"], 1e-7),
            shortfall,
            "osD^v"[index % 5],
            color=_colour(index),
            markersize=8,
        )
    axes.invert_yaxis()
    _legend(figure, axes, methods)
    return figure


def _differences(methods: dict[str, Any], rows: Rows) -> Figure:
    figure, axes = _row_axes(methods, "DPE minus DAUR's DPE on the same instance")
    axes.axvline(0, color="black", linewidth=0.8)
    for index, method in enumerate(methods.values()):
        differences = (column(rows, list(method["runs"]), "dpe") - column(rows, ["daur"], "dpe")).mean(axis=0)
        offsets = np.linspace(-0.3, 0.3, len(differences))
        axes.plot(differences, index + offsets, ".", color=_colour(index), alpha=0.4, markersize=4)
        _mark(axes, index, method["dpe_minus_daur"], "black")
    return figure
