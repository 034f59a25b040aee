"""`dpe reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dpe_bench.cli.console import unused_folder
from dpe_bench.cli.flags import Dask, Jobs, Out, Overwrite, count


def reproduce(
    experiment: Annotated[
        str | None, Argument(help="One experiment; by default all.", show_default=False)
    ] = None,
    out: Out = None,
    quick: Annotated[bool, Option("--quick", help="Few draws: about two minutes.")] = False,
    draws: Annotated[int | None, count(help_text="Draws for each point; 100 by default.")] = None,
    jobs: Jobs = 1,
    dask: Dask = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's experiments."""
    from dpe_bench.paper import runner  # loads cvxpy and matplotlib

    out = out or unused_folder(Path("results", "reproduce"))
    draws = (runner.QUICK_DRAWS if quick else runner.DRAWS) if draws is None else draws
    for table in runner.reproduce(experiment, out, draws, jobs, dask, overwrite):
        table.show()
        print()
    print(f"Report: {out / 'report.html'}")
