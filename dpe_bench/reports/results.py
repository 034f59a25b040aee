"""A finished benchmark: its table and its files."""

import dataclasses
from pathlib import Path
from typing import Any

from dpe_bench.reports.statistics import Rows
from dpe_bench.reports.tables import Table, duration
from dpe_gym.support import files

COLUMNS = ("scenario", "instance", "method", "dpe", "local_dpe", "server_dpe", "seconds", "status")
TABLE, SUMMARY, REPORT, MARKDOWN, LATEX = OUTPUTS = (
    "results.csv",
    "summary.json",
    "report.html",
    "table.md",
    "table.tex",
)
_DETAILS = {
    "trained_on_another_scenario": "was trained on other settings, those of",
    "normalisation": "is normalised by",
}


def with_interval(found: dict[str, Any] | None, digits: int) -> str:
    if found is None or found["value"] is None:
        return "n/a"
    interval = "" if found["low"] is None else f" [{found['low']:.{digits}f}, {found['high']:.{digits}f}]"
    return f"{found['value']:.{digits}f}{interval}"


@dataclasses.dataclass(frozen=True, repr=False)
class Results:
    """What `benchmark` returns.

    Attributes:
        summary: what summary.json holds, such as `summary["methods"][label]["score"]["value"]`.
        rows: a dict for each instance and method, with the columns of results.csv and `upper_bound`.
    """

    summary: dict[str, Any]
    rows: list[dict[str, Any]]
    _by_method: Rows

    def markdown(self) -> str:
        return self._table().markdown()

    def latex(self) -> str:
        return self._table().latex()

    def show(self) -> None:
        """Print the table."""
        self._table().show()

    __repr__ = _repr_markdown_ = markdown

    def _table(self) -> Table:
        methods = self.summary["methods"]
        seeds = any(len(method["runs"]) > 1 for method in methods.values())
        rows = [
            [
                label if len(method["runs"]) == 1 else f"{label} ({len(method['runs'])} seeds)",
                with_interval(method["score"], 4),
                *([with_interval(method["score_iqm"], 4)] if seeds else []),
                f"{method['dpe']:.2f}",
                f"{method['server_dpe']:.2f}",
                with_interval(method["dpe_ratio_to_daur"], 4),
                with_interval(method["server_dpe_ratio_to_daur"], 3),
                duration(method["median_seconds"]),
            ]
            for label, method in methods.items()
        ]
        header = [
            "method",
            "score",
            *["score IQM"] * seeds,
            "DPE",
            "server DPE",
            "DPE / DAUR",
            "server DPE / DAUR",
            "time",
        ]
        return Table(header, rows, self._notes())

    def _notes(self) -> list[str]:
        settings, reference, methods = (self.summary[key] for key in ("settings", "reference", "methods"))
        notes = [
            f"{settings['scenario']}, {settings['instances']} test instances. "
            "Score = 1 - (optimal DPE - DPE) / optimal server DPE. "
            "Brackets: paired 95% bootstrap intervals. Time: the median per decision.",
            f"Certified gap of the optimum: {reference['certified_gap']:.3%} of its server DPE "
            f"(worst instance {reference['worst_certified_gap']:.3%}).",
        ]
        if "daur" not in settings["references"]:
            notes.append("DAUR was not run: it was switched off, or the size is past its limit.")
        if any(run.get("algo") == "gnn" for method in methods.values() for run in method["runs"].values()):
            notes.append("gnn trains on the model's gradient; ppo, sac and td3 see only the reward.")
        for label, method in methods.items():
            for detail, wording in _DETAILS.items():
                if found := sorted({run[detail] for run in method["runs"].values() if run.get(detail)}):
                    notes.append(f"{label} {wording} {', '.join(found)}.")
        statuses = reference["statuses"] | {label: method["statuses"] for label, method in methods.items()}
        for label, counts in statuses.items():
            if unusual := {
                status: count for status, count in counts.items() if status not in ("ok", "optimal")
            }:
                counted = (
                    " A failed decision counts as DPE 0."
                    if any(s.startswith("failed:") for s in unusual)
                    else ""
                )
                notes.append(
                    f"{label}: {sum(unusual.values())} of {sum(counts.values())} decisions did not end well, "
                    f'most often as "{next(iter(unusual))}".{counted}'
                )
        return notes


def write_results(results: Results, folder: Path) -> None:
    from dpe_bench.reports.report import bench_report  # loads matplotlib

    lines = ([row[column] for column in COLUMNS] for row in results.rows)
    files.write_atomically(folder / TABLE, files.csv_text([COLUMNS, *lines]))
    files.write_atomically(folder / MARKDOWN, results.markdown())
    files.write_atomically(folder / LATEX, results.latex())
    files.write_atomically(
        folder / REPORT, bench_report(results.summary, results._by_method, results._table())
    )
    files.write_json(folder / SUMMARY, results.summary)
