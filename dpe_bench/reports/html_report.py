"""The benchmark's HTML report."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dpe_bench.problems import service
from dpe_bench.reports.notes import Summary, baselines_in, ranking_in
from dpe_bench.reports.pages import plot_style, render, short_label
from dpe_bench.reports.statistics import Rows, column, instance_scores
from dpe_bench.reports.tables import Table
from dpe_bench.running.old_runs import problem_in
from dpe_gym.envs.common.rendering import png

# A shortfall is how much worse than 1 a score is. Shortfalls run from 0.01% to several times the whole.
_LEAST_SHORTFALL = 1e-4


def bench_report(summary: Summary, rows: Rows, tables: list[Table]) -> str:
    problem = problem_in(summary)
    best, test = problem.reference, problem.test_name
    ranking = ranking_in(summary)
    target, title, score = ranking.best_name, ranking.column.axis, ranking.column.heading
    plots: list[tuple[str, str, Callable[[Summary, Rows], Figure]]] = [
        (title, f"At a {score} of 1, a method equals {target}. Bars are 95% intervals.", _scores),
        (
            "Performance profile",
            f"The share of {test}s on which a method is this close to {target}.",
            _profile,
        ),
        (f"{title} against decision time", "Up and to the left is better.", _against_time),
    ]
    if "slot_dpe" in rows[best][0]:
        caption = f"Means over the {test}s. A slot's score can pass 1, as {best} plans for the sum."
        plots.insert(1, ("Reward over time", caption, _over_time))
    if "classes" in rows[best][0]:
        plots.insert(1, ("Service by class", "A better rank can come with more dropped tasks.", _by_class))
    caption = f"A dot for each {test}; the mark is the mean with its 95% interval."
    for other in dict.fromkeys(["daur", *baselines_in(summary)]):
        if other in rows:
            title = f"Paired differences to {other.replace('daur', 'DAUR')}"
            plots.append((title, caption, partial(_differences, other=other)))
    scored = {label: method for label, method in summary["methods"].items() if not method["error"]}
    pictures = []
    with plot_style():
        for title, caption, draw in plots if scored else ():
            pictures.append((title, caption, png(draw(summary | {"methods": scored}, rows))))
    return render("bench.html", summary=summary, tables=tables, pictures=pictures)


def _colour(index: int) -> Any:
    return colormaps["tab20"]((2 * index + index // 10) % 20)


def _point_style(index: int) -> dict[str, Any]:
    return {"marker": "osD^v"[index % 5], "linestyle": "none", "color": _colour(index)}


def _row_axes(methods: dict[str, Any], xlabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8.5, 1.2 + 0.33 * len(methods)))
    axes = figure.add_subplot(xlabel=xlabel, ylim=(len(methods) - 0.5, -0.5))
    axes.set_yticks(range(len(methods)), [short_label(label) for label in methods])
    return figure, axes


def _draw_estimate(axes: Axes, row: int, found: dict[str, Any], colour: Any) -> None:
    if found["value"] is not None:
        axes.plot(found["value"], row, "D", color=colour, markersize=5)
    if found["low"] is not None:
        axes.plot([found["low"], found["high"]], [row, row], "|-", color=colour)


def _scores(summary: Summary, rows: Rows) -> Figure:
    methods, score = summary["methods"], ranking_in(summary).column
    figure, axes = _row_axes(methods, score.heading)
    axes.axvline(1, color="black", linewidth=0.8)
    for index, method in enumerate(methods.values()):
        _draw_estimate(axes, index, method[score.name], _colour(index))
    return figure


def _legend(figure: Figure, axes: Axes, methods: dict[str, Any]) -> None:
    figure.legend(axes.lines, [f" {short_label(label)}" for label in methods], loc="outside right upper")


def _shortfall_name(summary: Summary) -> str:
    ranking = ranking_in(summary)
    return f"1 - {ranking.column.heading}" if ranking.sign > 0 else f"{ranking.column.heading} - 1"


def _profile(summary: Summary, rows: Rows) -> Figure:
    methods, best, ranking = summary["methods"], summary["reference"]["method"], ranking_in(summary)
    figure = Figure(figsize=(8.5, 4.4))
    axes = figure.add_subplot(xscale="log", ylabel="share of the tests")
    axes.set_xlabel(f"{_shortfall_name(summary)}, at most")
    shortfalls = [
        np.sort(ranking.sign * (1 - instance_scores(rows, list(method["runs"]), best, ranking)), axis=None)
        for method in methods.values()
    ]
    limits = np.geomspace(_LEAST_SHORTFALL, 1.5 * max(1.0, *(values[-1] for values in shortfalls)), 400)
    for index, values in enumerate(shortfalls):
        axes.plot(limits, np.searchsorted(values, limits, side="right") / len(values), color=_colour(index))
    _legend(figure, axes, methods)
    return figure


def _against_time(summary: Summary, rows: Rows) -> Figure:
    methods, ranking = summary["methods"], ranking_in(summary)
    figure = Figure(figsize=(8.5, 4.4))
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="median time per decision (s)")
    axes.set_ylabel(f"{_shortfall_name(summary)} (shown as at least {_LEAST_SHORTFALL:g})")
    for index, method in enumerate(methods.values()):
        shortfall = max(ranking.sign * (1 - (method[ranking.column.name]["value"] or 0)), _LEAST_SHORTFALL)
        axes.plot(max(method["median_seconds"], 1e-7), shortfall, markersize=8, **_point_style(index))
    axes.invert_yaxis()
    _legend(figure, axes, methods)
    return figure


def _over_time(summary: Summary, rows: Rows) -> Figure:
    methods, best = summary["methods"], summary["reference"]["method"]
    figure = Figure(figsize=(8.5, 6.4))
    rewards, scores = figure.subplots(2, sharex=True)
    rewards.set_ylabel("reward (DPE)")
    scores.set(xlabel="slot", ylabel="score")
    scores.xaxis.set_major_locator(MaxNLocator(integer=True))
    # Given episodes may differ in length.
    n_slots = min(len(row["slot_dpe"]) for row in rows[best])

    def mean_curve(names: list[str]) -> Any:
        return np.mean([row["slot_dpe"][:n_slots] for name in names for row in rows[name]], axis=0)

    best_dpe = mean_curve([best])
    best_server_dpe = column(rows, [best], "server_dpe").mean() or 1.0
    for index, method in enumerate(methods.values()):
        dpe = mean_curve(list(method["runs"]))
        rewards.plot(dpe, color=_colour(index))
        scores.plot(1 - (best_dpe - dpe) / best_server_dpe, color=_colour(index))
    # One very poor method would press all others into a line.
    lowest, highest = scores.dataLim.intervaly
    if lowest < 0 < highest:
        scores.set_ylim(0, highest + 0.05)
    _legend(figure, rewards, methods)
    return figure


def _by_class(summary: Summary, rows: Rows) -> Figure:
    methods, columns = summary["methods"], service.COLUMNS
    names = list(dict.fromkeys(name for method in methods.values() for name in method["classes"]))
    figure = Figure(figsize=(8.5, 1.5 + 0.33 * len(methods)))
    panels = figure.subplots(1, len(columns), sharey=True)
    panels[0].set_yticks(range(len(methods)), [short_label(label) for label in methods])
    panels[0].set_ylim(len(methods) - 0.5, -0.5)
    for axes, own in zip(panels, columns, strict=True):
        for index, name in enumerate(names):
            values = [method["classes"].get(name, {}).get(own.summary_key) for method in methods.values()]
            axes.plot(np.array(values, float), range(len(methods)), mfc="none", **_point_style(index))
        axes.set(xlabel=own.heading, xlim=(0, None))
    figure.legend(
        panels[0].lines, [f" {short_label(name)}" for name in names], loc="outside upper center", ncols=5
    )
    return figure


def _differences(summary: Summary, rows: Rows, other: str) -> Figure:
    methods, measure = summary["methods"], ranking_in(summary).measure
    figure, axes = _row_axes(methods, f"{measure.heading} minus that of {other} on the same test")
    axes.axvline(0, color="black", linewidth=0.8)
    for index, method in enumerate(methods.values()):
        own, theirs = column(rows, list(method["runs"]), measure.name), column(rows, [other], measure.name)
        differences = (own - theirs).mean(axis=0)
        offsets = np.linspace(-0.3, 0.3, len(differences))
        axes.plot(differences, index + offsets, ".", color=_colour(index), alpha=0.4, markersize=4)
        _draw_estimate(axes, index, method[f"{measure.name}_minus_{other}"], "black")
    return figure
