"""The `dpe` command."""

import io
import sys
import warnings
from typing import Annotated

import typer
from typer import Option

import dpe_gym
from dpe_bench.cli import bench, demo, reproduce, scenario, solve, sweep, train, tune
from dpe_bench.cli.console import stop
from dpe_bench.reports.tables import printable
from dpe_bench.running.workers import WorkerLost
from dpe_gym.support.jit import announce_compiling

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMANDS = demo.demo, bench.bench, sweep.sweep, train.train, tune.tune, solve.solve, reproduce.reproduce
for _command in _COMMANDS:
    app.command()(_command)
app.command("scenario")(scenario.print_scenario)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, Option("--version", help="Print the version.")] = False
) -> None:
    """Train, solve and compare resource allocation in wireless edge networks."""
    if version or context.invoked_subcommand is None:
        print(f"dpe-gym {dpe_gym.__version__}" if version else context.get_help())
        raise typer.Exit


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {printable(str(message))}\n"
    announce_compiling()
    try:
        sys.exit(app(prog_name="dpe", standalone_mode=False))
    except (ValueError, OSError) as error:
        stop(error, 2)
    except (WorkerLost, FloatingPointError) as error:
        stop(error, 1)
    except Exception as error:
        # Typer does not export the class of its usage errors.
        if hasattr(error, "format_message"):
            stop(error.format_message(), 2)
        raise
