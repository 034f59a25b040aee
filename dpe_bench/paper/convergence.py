"""How DAUR and its steps converge, and what they cost as the network grows."""

import itertools
from typing import Any

import numpy as np

from dpe_bench.paper import findings
from dpe_bench.paper.cases import Case, Result
from dpe_bench.paper.findings import METHODS, TERMS, Claim, Data, Experiment, Findings, Number, band, values
from dpe_gym.support.checks import Floats
from solvers.daur.relaxation import MATRICES

SIZES = {"10 x 2": {}, "20 x 3": {"n_users": 20, "n_servers": 3}, "30 x 4": {"n_users": 30, "n_servers": 4}}
# For each quantity of the paper's table: its three values, and whether ours can be compared with them.
_PAPER_TABLE = {
    "outer_rounds": ((1, 1, 1), True),
    "association_rounds": ((1, 1, 1), True),
    "resource_rounds": ((3, 2, 1), True),
    "association_iterations": ((21, 25, 41), False),
    "resource_iterations": ((76, 57, 30), False),
    "association_seconds": ((0.19, 13.88, 228.78), False),
    "resource_seconds": ((0.03, 0.10, 0.08), False),
    "seconds": ((0.22, 13.98, 228.86), False),
}
_PAPER_SECONDS = {"rucaa": 0.0012, "gucaa": 0.0012, "aauco": 0.19, "gucro": 0.08, "daur": 0.22}


def _first_round_of(result: Result, name: str) -> list[dict[str, Any]]:
    """The history of that step in the first outer round, after the entry that it starts from."""
    history = result["history"]
    indices = [index for index, step in enumerate(history) if step["name"] == name and step["round"] == 1]
    return history[indices[0] - 1 : indices[-1] + 1] if indices else history[-1:]


def _rounds(results: list[Result], name: str) -> Floats:
    return np.array([len(_first_round_of(result, name)) - 1.0 for result in results])


def _curves(
    histories: dict[str, list[list[dict[str, Any]]]], axes: list[Any], xlabel: str
) -> list[dict[str, Any]]:
    """Both terms against the position in the history. A history that has ended keeps its last value."""
    length, rows = max(len(history) for group in histories.values() for history in group), []
    for label, group in histories.items():
        curve = []
        for index in range(length):
            steps = [history[min(index, len(history) - 1)] for history in group]
            curve.append({"curve": label, "round": index, **findings.term_columns(steps)})
        rows += curve
        for panel, (name, ylabel) in zip(axes, TERMS.items(), strict=False):
            findings.draw_line(panel, range(length), curve, name, label)
            panel.set(xlabel=xlabel, ylabel=ylabel)
            panel.locator_params(axis="x", integer=True)
    return rows


def _step_convergence(name: str, data: Data) -> Findings:
    figure, axes = findings.panels(2)
    histories = {
        label: [_first_round_of(result, name) for result in results] for label, results in data.items()
    }
    histories["optimal"] = [result["history"] for result in data["optimal"]]
    rows = _curves(histories, axes, "convex problems solved")
    findings.add_legend(figure)
    most = {label: int(_rounds(results, name).max()) for label, results in data.items() if label != "optimal"}
    counts = "; ".join(f"{label}: at most {count}" for label, count in most.items())
    text = f"The {name.removesuffix('s')} step converges within 8 iterations"
    evidence = f"counting convex problems, not Mosek's iterations: {counts}"
    return Findings(figure, rows, [], [Claim(text, findings.verdict(most["daur"] <= 8), evidence)])


def _all_methods(data: Data) -> Findings:
    figure, (by_round, server_by_round, by_time) = findings.panels(3)
    histories = {method: [result["history"] for result in data[method]] for method in METHODS}
    rows = _curves(histories, [by_round, server_by_round], "convex problems solved")
    longest_s = max(values(results, "seconds").max() for results in data.values())
    times = np.geomspace(1e-4, 1.2 * longest_s, 40)
    for method, group in histories.items():
        # A method's curve begins when half of the draws have an answer; the others count with their first.
        begins_s, curve = np.median([history[0]["seconds"] for history in group]), []
        for time in times[times >= begins_s].tolist():
            steps = [_best_by(history, time) for history in group]
            curve.append({"curve": method, "seconds": time, **findings.term_columns(steps)})
        rows += curve
        findings.draw_line(by_time, [row["seconds"] for row in curve], curve, "dpe", method, marker="")
    by_time.set(xscale="log", xlabel="time (s)", ylabel="DPE")
    findings.draw_published(by_round, [1, 4], [83.25, 87.87], "the paper's DAUR")
    findings.add_legend(figure)
    after_association = np.array(
        [_first_round_of(result, "association")[-1]["dpe"] for result in data["daur"]]
    )
    numbers = [
        Number("DPE of daur after its association step", 83.25, after_association),
        Number("association rounds of aauco", 1, _rounds(data["aauco"], "association")),
        Number("resource rounds of gucro", 2, _rounds(data["gucro"], "resources")),
    ]
    for method, seconds in _PAPER_SECONDS.items():
        numbers.append(
            Number(f"seconds of {method}", seconds, values(data[method], "seconds"), comparable=False)
        )
    return Findings(figure, rows, numbers)


def _best_by(history: list[dict[str, Any]], seconds: float) -> dict[str, Any]:
    """The best step up to that time, or else the first."""
    finished = [step for step in history if step["seconds"] <= seconds]
    return max([history[0], *finished], key=lambda step: step["dpe"])


def _effort(result: Result) -> dict[str, float]:
    """A run's rounds, iterations and times. An outer round counts if it gains 0.01% of the server DPE."""
    history = result["history"]
    final = result["dpe"] - 1e-4 * result["server_dpe"]
    effort = {
        "outer_rounds": next(step["round"] for step in history if step["dpe"] >= final),
        "seconds": result["seconds"],
    }
    for name, prefix in (("association", "association"), ("resources", "resource")):
        first = _first_round_of(result, name)[1:]
        effort[f"{prefix}_rounds"] = len(first)
        effort[f"{prefix}_iterations"] = sum(step["iterations"] for step in first)
        pairs = [(before, step) for before, step in itertools.pairwise(history) if step["name"] == name]
        effort[f"{prefix}_seconds"] = sum(step["seconds"] - before["seconds"] for before, step in pairs)
    return effort


def _scaling(data: Data) -> Findings:
    figure, (times, rounds) = findings.panels(2)
    efforts = {key: [_effort(result) for result in results] for key, results in data.items()}
    rows = []
    for shift, matrix in zip((-0.07, 0.07), MATRICES, strict=True):
        matrix_rows: list[dict[str, Any]] = [
            {"size": size, "matrix": matrix, **findings.term_columns(data[size, matrix])} for size in SIZES
        ]
        for row, name in itertools.product(matrix_rows, _PAPER_TABLE):
            row |= band(values(efforts[row["size"], matrix], name)).columns(name)
        rows += matrix_rows
        findings.draw_points(times, list(SIZES), matrix_rows, "seconds", shift, label=matrix)
        findings.draw_points(rounds, list(SIZES), matrix_rows, "outer_rounds", shift)
    (paper_seconds, _), (paper_rounds, _) = _PAPER_TABLE["seconds"], _PAPER_TABLE["outer_rounds"]
    findings.draw_published(times, range(3), paper_seconds, "the paper (another machine and solver)")
    findings.draw_published(rounds, range(3), paper_rounds, "")
    times.set(yscale="log", ylabel="time of DAUR (s)", xlabel="users x servers")
    top = 1 + max(row["outer_rounds_high"] for row in rows)
    rounds.set(ylim=(0, top), ylabel="outer rounds that gain", xlabel="users x servers")
    findings.add_legend(figure)
    numbers = []
    for name, (published, comparable) in _PAPER_TABLE.items():
        for size, paper in zip(SIZES, published, strict=True):
            quantity = f"{name.replace('_', ' ')} at {size}, dense"
            numbers.append(Number(quantity, paper, values(efforts[size, "dense"], name), comparable))
    runs = [effort for group in efforts.values() for effort in group]
    most = np.array([max(run[name] for name in _PAPER_TABLE if "rounds" in name) for run in runs])
    share = np.mean(most < 10)
    evidence = f"so in {share:.0%} of {len(most)} runs; the most is {most.max()}"
    claim = Claim("The numbers of rounds are often in single digits", findings.verdict(share > 0.5), evidence)
    return Findings(figure, rows, numbers, [claim])


EXPERIMENTS = {
    "resource_step": Experiment(
        "Convergence of the resource step",
        "The true DPE after each round of fractional programming, in the first outer round.",
        {method: Case(method) for method in ("gucro", "daur", "optimal")},
        lambda data: _step_convergence("resources", data),
    ),
    "association_step": Experiment(
        "Convergence of the association step",
        "The true DPE of the rounded association, after the relaxation and each round of the rank penalty. "
        "The resources are not yet optimised, which is the distance to the optimum.",
        {
            "daur": Case("daur"),
            "from a random start": Case("aauco", {}, {"start": "random"}),
            "optimal": Case("optimal"),
        },
        lambda data: _step_convergence("association", data),
    ),
    "convergence": Experiment(
        "Convergence of all methods",
        "By convex problem solved, and by time on this machine.",
        {method: Case(method) for method in METHODS},
        _all_methods,
    ),
    "scaling": Experiment(
        "Rounds and times by size",
        "The paper's times come from another machine and from Mosek, so they support no claim of a speed-up. "
        "The dense matrix is solved from a cold start, the blocks from their linear program's optimum.",
        {
            (size, matrix): Case("daur", fields, {"matrix": matrix} if matrix == "dense" else {}, effort=0.2)
            for size, fields in SIZES.items()
            for matrix in MATRICES
        },
        _scaling,
    ),
}
