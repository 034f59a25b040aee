"""`dpe reproduce`: run the experiments, and write their figures, tables and page."""

import collections
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpe_bench.paper import convergence, sweeps, variants
from dpe_bench.paper.cases import Case, run_case
from dpe_bench.paper.findings import METHODS, Findings, Number
from dpe_bench.reports.pages import plot_style, render
from dpe_bench.reports.tables import Table
from dpe_bench.running.journal import Journal, open_journal
from dpe_bench.running.workers import check_workers, run_jobs
from dpe_bench.sweeping import sweep
from dpe_gym.envs.common.rendering import png
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.support import checks, files
from dpe_gym.support.progress import progress_bar
from dpe_gym.support.versions import versions

DRAWS, QUICK_DRAWS = 100, 8
EXPERIMENTS = {
    "methods": sweeps.METHODS_EXPERIMENT,
    **convergence.EXPERIMENTS,
    **variants.EXPERIMENTS,
    **sweeps.EXPERIMENTS,
}
_OUTPUTS = [
    "report.html",
    "summary.json",
    "numbers.csv",
    "claims.csv",
    *(f"{name}.{kind}" for name in EXPERIMENTS for kind in ("csv", "png")),
]


def reproduce(
    experiment: str | None, out: Path, draws: int, jobs: int, dask: str | None, overwrite: bool
) -> list[Table]:
    """Run one experiment or all. Returns the tables of numbers and claims of all that `out` holds whole."""
    if experiment is not None:
        checks.one_of("experiment", experiment, [*EXPERIMENTS, "all"])
    check_workers(jobs, dask)
    settings = {"command": "reproduce", "draws": checks.integer("draws", draws, high=100_000)}
    keys = {
        name: {label: case.keys(draws) for label, case in one.cases.items()}
        for name, one in EXPERIMENTS.items()
    }
    chosen = list(EXPERIMENTS) if experiment in (None, "all") else [str(experiment)]
    wanted = dict.fromkeys(key for name in chosen for case in keys[name].values() for key in case)
    with open_journal(out, settings, _OUTPUTS, overwrite) as journal:
        for name in chosen:
            _sweep_into(journal, EXPERIMENTS[name].points, draws, jobs, dask)
        missing = [key for key in wanted if key not in journal.results]
        with progress_bar("experiments", len(wanted), len(wanted) - len(missing)) as bar:
            for key, result in run_jobs(run_case, missing, jobs, dask):
                journal.add(key, result)
                bar.advance()
        found, pictures = {}, {}
        for name, cases in keys.items():
            is_complete = all(key in journal.results for case in cases.values() for key in case)
            if is_complete and (name in chosen or (out / f"{name}.csv").exists()):
                data = {label: [journal.results[key] for key in case] for label, case in cases.items()}
                with plot_style():
                    found[name] = EXPERIMENTS[name].analyse(data)
                    pictures[name] = png(found[name].figure)
        statuses = collections.Counter(result["status"] for result in journal.results.values())
        return _write(out, settings, found, pictures, dict(statuses))


def _sweep_into(
    journal: Journal, points: Sequence[dict[str, Any]], draws: int, jobs: int, dask: str | None
) -> None:
    """Run the points that the journal lacks as a sweep. After a break, the solvers' cache has its work."""

    def keys(fields: dict[str, Any]) -> list[str]:
        return [key for method in METHODS for key in Case(method, fields).keys(draws)]

    points = [fields for fields in points if not all(key in journal.results for key in keys(fields))]
    if not points:
        return
    vary = {field: [fields[field] for fields in points] for field in points[0]}
    found = sweep(METHODS, "paper", vary=vary, instances=draws, jobs=jobs, dask=dask)
    for fields, results in zip(points, found.results.values(), strict=True):
        rows = sorted(results.rows, key=lambda row: (METHODS.index(row["method"]), row["instance"]))
        for key, row in zip(keys(fields), rows, strict=True):
            if key not in journal.results:
                journal.add(key, {name: row[name] for name in ("dpe", "server_dpe", "seconds", "status")})


def _write(
    out: Path,
    settings: dict[str, Any],
    found: dict[str, Findings],
    pictures: dict[str, bytes],
    statuses: dict[str, int],
) -> list[Table]:
    numbers = [
        {"experiment": name, **_compared(number)}
        for name, finding in found.items()
        for number in finding.numbers
    ]
    claims = [
        {"experiment": name, **claim._asdict()} for name, finding in found.items() for claim in finding.claims
    ]
    csv_rows = {name: finding.rows for name, finding in found.items()}
    csv_rows |= {"numbers": numbers, "claims": claims}
    for name, rows in csv_rows.items():
        files.write_atomically(out / f"{name}.csv", files.csv_records(rows))
    for name, picture in pictures.items():
        files.write_atomically(out / f"{name}.png", picture)
    notes = [
        f"Ours is the mean over draws: {settings['draws']} for most points, "
        "fewer at the larger sizes. The paper's values come from one draw.",
        "Times and solver iterations come from different machines and solvers, so no difference is given.",
        f"Solver statuses: {', '.join(f'{status} {count}' for status, count in sorted(statuses.items()))}.",
    ]
    header = ["quantity", "paper", "ours", "5-95% of draws", "difference"]
    verdicts = [[claim["text"], claim["verdict"], claim["evidence"]] for claim in claims]
    on_claims = "Brackets: 95% intervals of paired differences. A claim ties when its interval includes 0."
    tables = [
        Table(header, [_cells(row) for row in numbers], notes),
        Table(["the paper's claim", "verdict", "evidence"], verdicts, [on_claims], text_columns=3),
    ]
    summary: dict[str, Any] = {"settings": settings, "seeds": {"first_instance": TEST_SEED, "solvers": 0}}
    summary |= {"versions": versions(), "statuses": statuses, "numbers": numbers, "claims": claims}
    sections = [(name, EXPERIMENTS[name], picture) for name, picture in pictures.items()]
    tables = [table for table in tables if table.rows]
    files.write_atomically(
        out / "report.html", render("reproduce.html", summary=summary, tables=tables, sections=sections)
    )
    files.write_json(out / "summary.json", summary)
    return tables


def _compared(number: Number) -> dict[str, Any]:
    row: dict[str, Any] = {"quantity": number.quantity, "paper": number.paper}
    row |= dict.fromkeys(("ours", "low", "high", "relative_difference"))
    if number.ours is not None:
        row["ours"] = float(number.ours.mean())
        row["low"], row["high"] = np.quantile(number.ours, [0.05, 0.95]).tolist()
        row["relative_difference"] = row["ours"] / number.paper - 1 if number.comparable else None
    return row


def _cells(row: dict[str, Any]) -> list[str]:
    def shown(value: float) -> str:
        return f"{value:.2f}" if not 1e-6 < abs(value) < 0.1 else f"{value:.2g}"

    if row["ours"] is None:
        return [row["quantity"], f"{row['paper']:g}", "n/a", "", ""]
    difference = "" if row["relative_difference"] is None else f"{row['relative_difference']:+.1%}"
    spread = f"{shown(row['low'])} to {shown(row['high'])}"
    return [row["quantity"], f"{row['paper']:g}", shown(row["ours"]), spread, difference]
