"""DAUR's design choices: the rounding, the rank penalty, and the association weights."""

from typing import Any

import numpy as np

from dpe_bench.paper import findings
from dpe_bench.paper.cases import Case
from dpe_bench.paper.convergence import SIZES
from dpe_bench.paper.findings import TERMS, Claim, Data, Experiment, Findings, Number, band, values
from solvers.daur.rounding import ROUNDINGS

_PENALTIES = (0.01, 0.1, 1.0, 10.0, 50.0, 175.0, 500.0, 1000.0)
_CONFERENCE = {"rank_constraint": False, "rounding": "hungarian"}


def _rounding(data: Data) -> Findings:
    figure, axes = findings.panels(3)
    rows, names, ylabels = [], list(ROUNDINGS), TERMS | {"seconds": "time to round (s)"}
    split = {
        (label, name): [result["roundings"][name] for result in results]
        for label, results in data.items()
        for name in names
    }
    for shift, (label, results) in zip((-0.1, 0.1), data.items(), strict=True):
        label_rows = [
            {"solution": label, "rounding": name, **findings.term_columns(split[label, name])}
            | band(values(split[label, name], "seconds")).columns("seconds")
            | {"fractional_draws": values(results, "fractional").mean()}
            for name in names
        ]
        rows += label_rows
        for panel, (name, ylabel) in zip(axes, ylabels.items(), strict=True):
            findings.draw_points(panel, names, label_rows, name, shift, label=label)
            panel.set_ylabel(ylabel)
            panel.tick_params(axis="x", labelrotation=25)
    axes[-1].set_yscale("log")
    findings.add_legend(figure)
    dpe = {name: values(split["with the rank penalty", name], "dpe") for name in names}
    seconds = {name: np.median(values(split["with the rank penalty", name], "seconds")) for name in names}
    rival = max((name for name in names if name != "rank_one"), key=lambda name: dpe[name].mean())
    slowest = max(names, key=lambda name: seconds[name])
    tied = np.mean(np.ptp(list(dpe.values()), axis=0) < 1e-9)
    evidence = f"all five tie in {tied:.0%} of draws; rank_one minus {rival}, the best of the others"
    timing = ", ".join(f"{name} {value * 1e3:.2g} ms" for name, value in seconds.items())
    best = findings.beats("Rank-one rounding gives the highest DPE", dpe["rank_one"], dpe[rival], evidence)
    text = "The secondary discrete problem is the slowest rounding"
    return Findings(figure, rows, [], [best, Claim(text, findings.verdict(slowest == "secondary"), timing)])


def _penalty(data: Data) -> Findings:
    figure, (axes,) = findings.panels(1)
    before, after = (
        {penalty: np.array([result["residuals"][index] for result in data[penalty]]) for penalty in data}
        for index in (0, -1)
    )
    rows = [
        {"penalty": penalty, "draws": len(after[penalty]), "rank_one_draws": np.mean(after[penalty] < 0.01)}
        | band(before[penalty]).columns("residual_before")
        | band(after[penalty]).columns("residual")
        for penalty in _PENALTIES
    ]
    findings.draw_line(
        axes, _PENALTIES, rows, "residual_before", "the plain relaxation", color="C7", marker=""
    )
    findings.draw_line(axes, _PENALTIES, rows, "residual", "with the penalty")
    axes.axvline(175, color="crimson", linestyle=":", label="the paper's weight")
    axes.set(xscale="log", xlabel="penalty weight", ylabel="trace minus largest eigenvalue", ylim=(0, None))
    findings.add_legend(figure)
    at_175, beyond, plain = after[175.0].mean(), after[1000.0].mean(), before[175.0].mean()
    reached = f"mean residual {plain:.3f} without it, {at_175:.3f} at 175"
    reached += f"; rank one in {np.mean(after[175.0] < 0.01):.0%} of draws"
    difference, far = "residual at 0.01 minus at 175", f"{at_175:.3f} at 175, {beyond:.3f} at 1000"
    keeps_its_order = 0.3 * at_175 <= beyond <= 3 * at_175
    claims = [
        findings.beats("A larger penalty lowers the rank residual", after[0.01], after[175.0], difference),
        Claim("The penalty drives the residual to 0", findings.verdict(at_175 < 0.1 * plain), reached),
        Claim("Above 175 the residual keeps its order", findings.verdict(keeps_its_order), far),
    ]
    return Findings(figure, rows, [], claims)


def _compare(data: Data, axis: str) -> Findings:
    """Draw the variants side by side within each group. `data` is keyed by (group, variant)."""
    figure, axes = findings.panels(3)
    groups, variants = (list(dict.fromkeys(part)) for part in zip(*data, strict=True))
    rows: list[dict[str, Any]] = []
    ylabels = TERMS | {"shortfall": "optimal DPE - DPE"}
    for index, variant in enumerate(variants):
        variant_rows = []
        for group in groups:
            shortfall = values(data[group, "optimal"], "dpe") - values(data[group, variant], "dpe")
            columns = findings.term_columns(data[group, variant]) | band(shortfall).columns("shortfall")
            variant_rows.append({axis: group, "variant": variant, **columns})
        rows += variant_rows
        for panel, (name, label) in zip(axes, ylabels.items(), strict=True):
            colour = findings.COLOURS.get(variant, f"C{index}")
            findings.draw_points(
                panel, groups, variant_rows, name, (index - 1) * 0.15, label=variant, color=colour
            )
            panel.set(xlabel=axis, ylabel=label)
    return Findings(figure, rows)


def _rank_constraint(data: Data) -> Findings:
    found = _compare(data, "users x servers")
    findings.add_legend(found.figure)
    for size in SIZES:
        kept, dropped = values(data[size, "kept"], "dpe"), values(data[size, "dropped"], "dpe")
        evidence = f"equal in {np.mean(np.abs(kept - dropped) < 1e-6):.0%} of draws; difference"
        found.claims.append(
            findings.beats(f"Keeping the rank constraint is better at {size}", kept, dropped, evidence)
        )
    return found


def _printed_weights(data: Data) -> Findings:
    found = _compare(data, "method")
    findings.draw_published(found.figure.axes[0], [0, 1], [83.25, 87.87], "the paper")
    findings.add_legend(found.figure)
    share = {
        variant: values(data["daur", variant], "server_dpe").sum()
        / values(data["daur", "optimal"], "server_dpe").sum()
        for variant in ("printed", "corrected")
    }
    evidence = f"DAUR reaches {share['printed']:.1%} of the optimal server DPE as printed, "
    evidence += f"{share['corrected']:.1%} corrected"
    verdict = findings.verdict(share["printed"] > 0.99 * share["corrected"])
    found.claims.append(Claim("The association weights work as printed", verdict, evidence))
    return found


def _conference(data: Data) -> Findings:
    found = _compare(data, "method")
    findings.draw_published(
        found.figure.axes[0], [-0.15, 0, 0.85, 1], [83.25, 81.87, 87.87, 86.48], "the paper"
    )
    findings.add_legend(found.figure)
    new, old = values(data["daur", "journal"], "dpe"), values(data["daur", "conference"], "dpe")
    found.numbers += [
        Number("DPE of aauco, conference version", 81.87, values(data["aauco", "conference"], "dpe")),
        Number("DPE of daur, conference version", 86.48, old),
        Number("gain over the conference version (%)", 1.6, 100 * (new / old - 1)),
        Number("fewest Mosek iterations, conference version", 30, None),
        Number("most Mosek iterations, conference version", 58, None),
    ]
    found.claims.append(
        findings.beats("The journal version improves on the conference version", new, old, "difference")
    )
    return found


def _two_methods(variants: dict[str, dict[str, Any]]) -> dict[Any, Case]:
    cases = {
        (method, name): Case(method, {}, options)
        for method in ("aauco", "daur")
        for name, options in variants.items()
    }
    return cases | {(method, "optimal"): Case("optimal") for method in ("aauco", "daur")}


EXPERIMENTS = {
    "rounding": Experiment(
        "Rounding methods",
        "One association step from a random association and random bandwidth shares, "
        "as in the paper; no resource step.",
        {
            "the plain relaxation": Case("association", {}, {"rank_constraint": False}, effort=5),
            "with the rank penalty": Case("association", effort=5),
        },
        _rounding,
    ),
    "penalty": Experiment(
        "Penalty weight against rank residual",
        "From a random start. From the default start no capacity binds, "
        "and the relaxation already has rank one.",
        {penalty: Case("association", {}, {"penalty": penalty}) for penalty in _PENALTIES},
        _penalty,
    ),
    "rank_constraint": Experiment(
        "Keeping against dropping the rank constraint",
        "The whole of DAUR, with and without the rank penalty.",
        {
            (size, variant): Case("optimal" if variant == "optimal" else "daur", fields, options, effort=0.5)
            for size, fields in SIZES.items()
            for variant, options in {"kept": {}, "dropped": {"rank_constraint": False}, "optimal": {}}.items()
        },
        _rank_constraint,
    ),
    "printed_weights": Experiment(
        "Printed against corrected association weights",
        "As printed, a link that is not in use has no cost in the association step.",
        _two_methods({"corrected": {}, "printed": {"weights": "printed"}}),
        _printed_weights,
    ),
    "conference": Experiment(
        "The journal against the conference version",
        "The conference version drops the rank constraint and rounds by the Hungarian method.",
        _two_methods({"journal": {}, "conference": _CONFERENCE}),
        _conference,
    ),
}
