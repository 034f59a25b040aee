"""A measure against a varied field, with a curve for each method, as a paper prints it."""

import io
import math
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dpe_bench.problems.problem import Row
from dpe_bench.reports.pages import short_label
from dpe_bench.running.sweep_points import is_number, text_of, unit_of
from dpe_gym.support.figures import TrueTypeFigure

COLUMN_INCHES = 3.5  # of an IEEE paper
_STYLE: Any = {
    "font.family": "STIXGeneral",  # like Times, and it comes with matplotlib
    "mathtext.fontset": "stix",
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
}
# Marker and dashes tell the curves apart in grey. The three lengths share no factor.
_MARKERS = "os^vD<>Xph*"
_DASHES = ("-", "--", "-.", ":")
_COLOURS = ("#000000", "#0060a0", "#c04800", "#007a58", "#a04080", "#8a6a00", "#606060")
# Values that span more than this factor get a logarithmic axis.
_WIDE = 50
_UNITS = {
    "Hz": {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1},
    "bit": {"GB": 8e9, "MB": 8e6, "kB": 8e3, "bit": 1},
    "bps": {"Gbit/s": 1e9, "Mbit/s": 1e6, "kbit/s": 1e3, "bit/s": 1},
    "W": {"W": 1, "mW": 1e-3},
    "m": {"km": 1e3, "m": 1},
}
_NAMES = {
    "n_users": "Number of users",
    "n_servers": "Number of servers",
    "state_bits": "State size",
    "link_bps": "Backhaul rate",
    "max_power_w": "Maximum transmit power",
    "task_rate_hz": "Task arrival rate per user",
    "slot_s": "Slot length",
    "cloud_bps": "Rate of the link to the cloud",
}


def column_figure(rows: list[Row], field: str, measure: str, ylabel: str) -> Figure:
    """A figure one IEEE column wide, of `measure` against `field`. `rows` are those of sweep.csv."""
    labels = [short_label(label) for label in dict.fromkeys(row["method"] for row in rows)]
    n_columns = max(min(len(labels), 64 // (max(map(len, labels)) + 8)), 1)
    with matplotlib.rc_context(_STYLE):
        height = 2.25 + 0.16 * math.ceil(len(labels) / n_columns)
        figure = TrueTypeFigure(figsize=(COLUMN_INCHES, height), layout="constrained")
        axes = figure.add_subplot(ylabel=ylabel)
        lines = draw_curves(axes, rows, field, measure)
        axes.grid(color="0.88", linewidth=0.5)
        means = [row[measure] for row in rows if row[measure] is not None]
        if measure not in ("score", "cost_over_bound") and _is_wide(means):
            axes.set_yscale("log")
        if not any(means):
            axes.set_ylim(-0.05, 1.05)
        if not means:
            axes.text(0.5, 0.5, "no method has a value", ha="center", transform=axes.transAxes)
        figure.legend(
            lines,
            [f" {label}" for label in labels],  # a label that starts with _ would be left out
            loc="outside upper center",
            ncols=n_columns,
            frameon=False,
            handlelength=2.6,
            handletextpad=0.2,
            columnspacing=0.9,
            labelspacing=0.25,
            borderaxespad=0.1,
        )
    return figure


def draw_curves(axes: Axes, rows: list[Row], field: str, measure: str) -> list[Line2D]:
    """Draw each method's `measure` with error bars from its _low and _high. Named values get no lines."""
    values = list(dict.fromkeys(row[field] for row in rows))
    labels = list(dict.fromkeys(row["method"] for row in rows))
    is_numeric = all(map(is_number, values))
    places = _numeric_axis(axes, field, values) if is_numeric else _named_axis(axes, field, values)
    lines = []
    for index, label in enumerate(labels):
        own = sorted((row for row in rows if row["method"] == label), key=lambda row: places[row[field]])
        mean, low, high = np.array(
            [[row[measure + end] for row in own] for end in ("", "_low", "_high")], float
        )
        offset = 0.0 if is_numeric else 0.6 * ((index + 0.5) / len(labels) - 0.5)
        curve = axes.errorbar(
            [places[row[field]] + offset for row in own],
            mean,
            np.nan_to_num(np.abs([mean - low, high - mean])),
            label=label,
            color=_COLOURS[index % len(_COLOURS)],
            marker=_MARKERS[index % len(_MARKERS)],
            linestyle=_DASHES[index % len(_DASHES)] if is_numeric else "none",
            markerfacecolor="none",
            markersize=4.5,
            markeredgewidth=0.8,
            linewidth=1.0,
            elinewidth=0.6,
            capsize=1.5,
        )
        line, caps, _ = curve.lines
        for cap in caps:
            cap.set_markeredgewidth(0.6)
        lines.append(line)
    return lines


def saved(figure: Figure, kind: str) -> bytes:
    """The figure as "pdf" or "png". The same figure gives the same bytes."""
    content = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(
            content, format=kind, dpi=300, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    return content.getvalue()


def _is_wide(values: list[float]) -> bool:
    return len(values) > 1 and 0 < _WIDE * min(values) < max(values)


def _numeric_axis(axes: Axes, field: str, values: list[float]) -> dict[Any, float]:
    """Label the axis in the unit that suits the values, and return their places in it."""
    kind, largest = unit_of(field), max(map(abs, values))
    sizes = _UNITS.get(kind, {kind: 1})
    unit = next((name for name, size in sizes.items() if largest >= 2 * size), list(sizes)[-1])
    axes.set_xlabel(f"{_name(field)} ({unit})" if unit else _name(field))
    places = {value: value / sizes[unit] for value in values}
    if len(values) > 2 and _is_wide(values):
        axes.set_xscale("log")
    elif all(isinstance(value, int) for value in values) and sizes[unit] == 1:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return places


def _named_axis(axes: Axes, field: str, values: list[Any]) -> dict[Any, float]:
    names = [short_label(text_of(value)) for value in values]
    slanted: dict[str, Any] = {"rotation": 25, "ha": "right"} if sum(map(len, names)) > 45 else {}
    axes.set_xticks(range(len(values)), names, **slanted)
    axes.set(xlabel=_name(field), xlim=(-0.5, len(values) - 0.5))
    return {value: float(place) for place, value in enumerate(values)}


def _name(field: str) -> str:
    """A field's axis label, such as "Server CPU" for server_cpu_hz."""
    words = field.split("_")
    if unit_of(field) and words[-1] in ("hz", "bits", "w", "m", "s", "mps", "db"):
        words.pop()
    return _NAMES.get(field) or " ".join(words).capitalize().replace("cpu", "CPU")
