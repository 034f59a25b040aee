"""The five methods at the default setting, and along each of the paper's sweeps."""

import functools
from typing import Any, NamedTuple

import numpy as np

from dpe_bench.paper import findings
from dpe_bench.paper.cases import Case
from dpe_bench.paper.findings import METHODS, PAPER_METHODS, TERMS, Claim, Data, Experiment, Findings, values
from dpe_bench.reports.curves import draw_curves

_BASELINES = [method for method in PAPER_METHODS if method != "daur"]
_PUBLISHED = {"rucaa": 80.78, "gucaa": 80.38, "aauco": 83.25, "gucro": 84.82, "daur": 87.87}


class _Sweep(NamedTuple):
    title: str
    axis: str
    points: dict[Any, dict[str, Any]]  # the fields at each x
    published: dict[Any, float]  # DAUR's DPE
    trend: int  # the paper's: 1 for rising, -1 for falling, 0 for none


def _scaled(field: str, unit: float, *points: float) -> dict[Any, dict[str, Any]]:
    """The fields at each point. The last is the default setting, whose results other experiments share."""
    return {point: {field: point * unit} for point in points[:-1]} | {points[-1]: {}}


def _weights(delay: float) -> dict[str, float]:
    return {} if delay == 0.5 else {"delay_weight": delay, "energy_weight": round(1 - delay, 1)}


def _preference(factor: float) -> dict[str, float]:
    return {"user_preference": 2e-6 * factor, "server_preference": 2e-6 * factor}


_SWEEPS = {
    "bandwidth": _Sweep(
        "Bandwidth",
        "bandwidth (MHz)",
        _scaled("bandwidth_hz", 1e6, 1, 2, 4, 6, 8, 10),
        {1: 83.35, 10: 87.87},
        1,
    ),
    "server_cpu": _Sweep(
        "Server CPU",
        "server CPU (GHz)",
        _scaled("server_cpu_hz", 1e9, 2, 4, 8, 12, 16, 20),
        {2: 78.99, 20: 87.87},
        1,
    ),
    "user_cpu": _Sweep(
        "User CPU",
        "user CPU (GHz)",
        _scaled("user_cpu_hz", 1e9, 0.1, 0.2, 0.4, 0.6, 0.8, 1),
        {0.1: 26.29, 1: 87.87},
        1,
    ),
    "power": _Sweep(
        "Transmit power",
        "top power (W)",
        _scaled("max_power_w", 1, 0.02, 0.04, 0.08, 0.12, 0.16, 0.2),
        {0.02: 85.52, 0.2: 87.87},
        1,
    ),
    "cost_weights": _Sweep(
        "Delay and energy weights",
        "delay weight (1 - energy weight)",
        {delay: _weights(delay) for delay in (0.1, 0.3, 0.5, 0.7, 0.9)},
        {0.1: 203.99, 0.5: 87.87, 0.9: 81.38},
        -1,
    ),
    "preference": _Sweep(
        "Preference weights",
        "preference",
        {
            "low": _preference(0.2),
            "medium": _preference(0.5),
            "mixed": {"mixed_preference": True},
            "high": {},
        },
        {"low": 17.29, "medium": 43.03, "mixed": 52.42, "high": 87.87},
        0,
    ),
}


def _methods(data: Data) -> Findings:
    figure, axes = findings.panels(2)
    rows = [
        {"method": method, **findings.term_columns(data[method]), "paper_dpe": _PUBLISHED.get(method)}
        for method in METHODS
    ]
    for panel, (name, label) in zip(axes, TERMS.items(), strict=True):
        spread = np.quantile([values(data[method], name) for method in METHODS], [0.05, 0.95], axis=1)
        panel.vlines(
            range(len(METHODS)), *spread, color="C0", alpha=0.2, linewidth=14, label="5-95% of draws"
        )
        findings.draw_points(panel, list(METHODS), rows, name, label="mean")
        panel.set_ylabel(label)
    findings.draw_published(axes[0], range(len(_PUBLISHED)), list(_PUBLISHED.values()), "the paper")
    findings.add_legend(figure)
    dpe = {method: values(data[method], "dpe") for method in METHODS}
    runner_up = max(_BASELINES, key=lambda method: dpe[method].mean())
    lead = f"DAUR minus {runner_up}, the next best"
    claims = [
        findings.beats("DAUR beats the four baselines", dpe["daur"], dpe[runner_up], lead),
        findings.beats("GUCRO beats AAUCO", dpe["gucro"], dpe["aauco"], "difference"),
        findings.beats("RUCAA scores above GUCAA", dpe["rucaa"], dpe["gucaa"], "difference"),
    ]
    numbers = [
        findings.Number(f"DPE of {method}", published, dpe[method])
        for method, published in _PUBLISHED.items()
    ]
    return Findings(figure, rows, numbers, claims)


def _sweep(sweep: _Sweep, data: Data) -> Findings:
    figure, axes = findings.panels(2)
    points = list(sweep.points)
    rows = [
        {
            sweep.axis: point,
            "method": method,
            **findings.term_columns(data[point, method]),
            "paper_dpe": sweep.published.get(point) if method == "daur" else None,
        }
        for method in METHODS
        for point in points
    ]
    for panel, (name, label) in zip(axes, TERMS.items(), strict=True):
        draw_curves(panel, rows, sweep.axis, name)
        panel.set(xlabel=sweep.axis, ylabel=label)
    places = [point if sweep.trend else points.index(point) + 0.15 for point in sweep.published]
    findings.draw_published(axes[0], places, list(sweep.published.values()), "the paper's DAUR")
    for place, point in zip(places, sweep.published, strict=True):
        row = next(row for row in rows if row["paper_dpe"] and row[sweep.axis] == point)
        # DAUR's local term is the same on every draw, unless the preferences are drawn too.
        if point != "mixed":
            row["paper_server_dpe"] = row["paper_dpe"] - (row["dpe"] - row["server_dpe"])
            findings.draw_published(axes[1], place, row["paper_server_dpe"], "")
    findings.add_legend(figure)

    dpe = {key: values(results, "dpe") for key, results in data.items()}
    numbers = [
        findings.Number(f"DPE of daur at {sweep.axis} {point}", value, dpe[point, "daur"])
        for point, value in sweep.published.items()
    ]
    leads = {
        (point, method): dpe[point, "daur"] - dpe[point, method] for point in points for method in _BASELINES
    }
    point, closest = min(leads, key=lambda key: leads[key].mean())
    text, evidence = f"{sweep.title}: DAUR is best at every point", f"least lead, over {closest} at {point}"
    claims = [findings.beats(text, dpe[point, "daur"], dpe[point, closest], evidence)]
    if sweep.trend:
        means = np.array([dpe[point, "daur"].mean() for point in points])
        steady = (sweep.trend * np.diff(means) > -1e-4 * means[1:]).all()
        text = f"{sweep.title}: DAUR's DPE {'rises' if sweep.trend > 0 else 'falls'} along the sweep"
        claims.append(Claim(text, findings.verdict(steady), ", ".join(f"{mean:.2f}" for mean in means)))
    return Findings(figure, rows, numbers, claims)


METHODS_EXPERIMENT = Experiment(
    "The five methods",
    "10 users and 2 servers. The paper's values come from one draw.",
    {method: Case(method) for method in METHODS},
    _methods,
)
EXPERIMENTS = {
    name: Experiment(
        sweep.title,
        "Every point uses the same draws. A star on the right is the paper's total minus our local term."
        + " Mixed scales each preference by its own uniform number from 0 to 1." * (name == "preference"),
        {
            (point, method): Case(method, fields)
            for point, fields in sweep.points.items()
            for method in METHODS
        },
        functools.partial(_sweep, sweep),
        # The default point is shared with other experiments, and "mixed" is no field of a scenario.
        [fields for point, fields in sweep.points.items() if fields and point != "mixed"],
    )
    for name, sweep in _SWEEPS.items()
}
