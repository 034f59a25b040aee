"""`dpe tune`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from dpe_bench.cli import flags
from dpe_bench.problems import PROBLEMS
from dpe_bench.reports.tables import Table
from dpe_bench.running import tuning
from dpe_bench.running.workers import check_workers
from dpe_gym.support import files


@flags.with_scenario_flags
def tune(
    fields: dict[str, Any],
    scenario: Annotated[
        str | None,
        Option(help=f"{flags.SCENARIO_HELP} By default commute; sensors with --tasks or a task field."),
    ] = None,
    methods: Annotated[
        str | None, Option(help="Comma-separated; by default every rule with options to fit.")
    ] = None,
    instances: Annotated[
        int, flags.count("--instances", "--episodes", "--workloads", help_text="How many to validate on.")
    ] = 8,
    out: Annotated[Path, Option(help="The file to write, for dpe bench --tuned.")] = Path("tuned.json"),
    jobs: flags.Jobs = 1,
    dask: flags.Dask = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Fit the rules' options on validation episodes or workloads."""
    check_workers(jobs, dask)
    if out.is_dir():
        raise ValueError(f"{out} is a folder; the output must be a file")
    if out.exists() and not overwrite:
        raise ValueError(f"{out} already exists; choose another file, or pass --overwrite to replace it")
    source = flags.scenario_from(scenario or flags.default_preset(fields, otherwise="commute"), fields)
    names = tuning.tunable(source) if methods is None else [name.strip() for name in methods.split(",")]
    document = tuning.tune(names, source, instances, jobs, dask)
    files.write_json(out, document)
    rows, measure = [], PROBLEMS[source.problem].ranking({"objective": source.objective}).measure
    for name, found in document["methods"].items():
        options = ", ".join(f"{option}={value}" for option, value in found["options"].items())
        means = [f"{found[key]:.6g}" for key in (f"default_{measure.name}", measure.name)]
        rows.append([name, options or "its defaults", *means])
    header = ["method", "best options", f"{measure.heading} by default", f"{measure.heading} tuned"]
    Table(header, rows, [], text_columns=2).show()
    print(f"Wrote {out}; give it to dpe bench as --tuned.")
