"""The `dpe` command."""

import contextlib
import io
import itertools
import json
import sys
import tomllib
import warnings
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import dpe_gym
from dpe_bench import solving
from dpe_bench.reports.tables import printable
from dpe_bench.runner import benchmark
from dpe_bench.running.workers import WorkerLost
from dpe_bench.scenario_text import scenario_text

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_SCENARIO = "A preset (paper, hotspot, mixed, city) or a TOML file."
Jobs = Annotated[int, Option(help="Worker processes; -1 for one on each core.")]
Dask = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run left in --out.")]
TrustPickle = Annotated[bool, Option("--trust-pickle", help="Allow SB3 zips, which can run any code.")]


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, Option("--version", help="Print the version.")] = False
) -> None:
    """Train, solve and compare resource allocation in wireless edge networks."""
    if version or context.invoked_subcommand is None:
        print(f"dpe-gym {dpe_gym.__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def bench(
    scenario: Annotated[str, Option(help=_SCENARIO)] = "paper",
    methods: Annotated[
        str | None,
        Option(
            help="Comma-separated: solvers, shipped agents, run folders, module:function or SB3 zips. "
            "LABEL=A+B reports training seeds together. By default, all that ship."
        ),
    ] = None,
    instances: Annotated[
        int | None, Option(help="How many test instances; by default 200, or 20 if large.")
    ] = None,
    out: Annotated[Path | None, Option(help="A run with the same settings carries on here.")] = None,
    jobs: Jobs = 1,
    dask: Dask = None,
    daur: Annotated[bool, Option(help="Run DAUR for the ratios, also when it is not in --methods.")] = True,
    trust_pickle: TrustPickle = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare methods on the same test instances."""
    out = out or _unused(Path("results", Path(scenario).stem))
    results = benchmark(
        methods,
        scenario,
        instances=instances,
        out=out,
        jobs=jobs,
        dask=dask,
        daur=daur,
        trust_pickle=trust_pickle,
        overwrite=overwrite,
    )
    results.show()
    if reused := results.summary["reused_results"]:
        print(f"{reused} results were already in {out}; --overwrite computes them again.")
    print(f"Report: {out / 'report.html'}")


@app.command()
def train(
    algo: Annotated[str | None, Option(help="ppo (the default), sac, td3 or gnn.")] = None,
    scenario: Annotated[
        str | None, Option(help=f"{_SCENARIO} By default paper; for gnn, random networks.")
    ] = None,
    steps: Annotated[int | None, Option(help="Instances to train on; by default the tuned number.")] = None,
    seed: Annotated[int | None, Option(help="0 by default.")] = None,
    out: Annotated[Path | None, Option(help="The run folder; by default runs/ALGO.")] = None,
    settings: Annotated[Path | None, Option(help="A TOML file that overrides the tuned settings.")] = None,
    single: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Override one setting.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint in --out.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Train an agent."""
    import agents  # loads torch
    from agents.saving import read_description
    from agents.settings import check_names

    out = out or Path("runs", algo or "ppo")
    overrides = _pairs("--set", single) | _given(steps=steps)
    check_names(overrides)
    agents.train(
        algo,
        scenario,
        out=out,
        seed=seed,
        settings_file=settings,
        resume=resume,
        overwrite=overwrite,
        **overrides,
    )
    saved = read_description(out)
    print(f"Best validation score {saved['validation_score']:.4f}, at step {saved['best_at_step']:,}.")
    print(f"Saved in {out}")


@app.command()
def solve(
    instance: Annotated[Path | None, Argument(help="An instance as JSON.", show_default=False)] = None,
    scenario: Annotated[
        str | None,
        Option(help=f"{_SCENARIO} By default paper. With an instance: the one a policy was made for."),
    ] = None,
    servers: Annotated[Path | None, Option(help="A CSV file of servers.")] = None,
    users: Annotated[Path | None, Option(help="A CSV file of users.")] = None,
    gains: Annotated[Path | None, Option(help="Measured gains, users x servers, as CSV or .npy.")] = None,
    gain_unit: Annotated[str | None, Option(help="linear or dB.")] = None,
    seed: Annotated[int, Option(help="Draws the instance, and seeds a random method.")] = 0,
    method: Annotated[str, Option(help="Any one method that bench takes.")] = "optimal",
    gap: Annotated[
        float | None, Option(help="optimal stops at this certified gap; 0.001 by default.")
    ] = None,
    time_limit: Annotated[float | None, Option(help="optimal stops after this many seconds.")] = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Any option of the solver.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")] = False,
    out: Annotated[Path | None, Option(help="A folder for the allocation as CSV, and a map.")] = None,
    trust_pickle: TrustPickle = False,
    overwrite: Overwrite = False,
) -> None:
    """Solve one instance."""
    fields = _given(servers_file=servers, users_file=users, gain_file=gains, gain_unit=gain_unit)
    if instance is not None and fields:
        raise ValueError(f"{instance} is a whole instance; leave out --servers, --users and --gains")
    paths = None if out is None else solving.output_paths(out, overwrite)
    with contextlib.redirect_stdout(sys.stderr):
        if instance is None:
            source = dpe_gym.load_scenario(scenario or "paper", **fields)
            problem = source.sample(seed)
        else:
            problem, source = solving.read_instance(instance, scenario)
        options = _pairs("--option", option) | _given(gap=gap, time_limit=time_limit)
        solution = solving.solve_one(problem, source, method, seed, options, trust_pickle)
    if paths:
        solving.write_solution(paths, problem, solution)
    if as_json:
        document = solution.to_dict()
        del document["history"], document["seconds"]
        print(json.dumps(document))
    else:
        print(solving.describe(problem, method, solution))
        if paths:
            print(f"Wrote {', '.join(map(str, paths.values()))}")


@app.command()
def reproduce(
    experiment: Annotated[
        str | None, Argument(help="One experiment; by default all.", show_default=False)
    ] = None,
    out: Annotated[Path | None, Option(help="A run with the same settings carries on here.")] = None,
    quick: Annotated[bool, Option("--quick", help="Few draws: about two minutes.")] = False,
    draws: Annotated[int | None, Option(help="Draws for each point; 100 by default.")] = None,
    jobs: Jobs = 1,
    dask: Dask = None,
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's experiments."""
    from dpe_bench.paper import runner  # loads cvxpy and matplotlib

    out = out or _unused(Path("results", "reproduce"))
    draws = (runner.QUICK_DRAWS if quick else runner.DRAWS) if draws is None else draws
    for table in runner.reproduce(experiment, out, draws, jobs, dask, overwrite):
        table.show()
        print()
    print(f"Report: {out / 'report.html'}")


@app.command("scenario")
def print_scenario(name: Annotated[str, Argument(help="paper, hotspot, mixed or city.")] = "paper") -> None:
    """Print a commented scenario file to edit."""
    print(scenario_text(name), end="")


def _unused(folder: Path) -> Path:
    names = itertools.chain([folder], (Path(f"{folder}-{number}") for number in itertools.count(2)))
    chosen = next(name for name in names if not name.exists())
    print(f"Writing to {chosen}; after a break, add --out {chosen} to carry on.", file=sys.stderr)
    return chosen


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _pairs(flag: str, texts: list[str] | None) -> dict[str, Any]:
    """Values are read as in TOML, and as plain text where they are not TOML."""
    pairs = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{flag} is {text!r}; it must be NAME=VALUE")
        try:
            pairs[name.strip()] = tomllib.loads(
                f"value = {value.lower() if value in ('True', 'False') else value}"
            )["value"]
        except tomllib.TOMLDecodeError:
            pairs[name.strip()] = value
    return pairs


def _stop(message: object, code: int) -> NoReturn:
    print(f"error: {printable(str(message))}", file=sys.stderr)
    sys.exit(code)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {printable(str(message))}\n"
    try:
        sys.exit(app(prog_name="dpe", standalone_mode=False))
    except (ValueError, OSError) as error:
        _stop(error, 2)
    except (WorkerLost, FloatingPointError) as error:
        _stop(error, 1)
    except Exception as error:
        # Typer does not export the class of its usage errors.
        if hasattr(error, "format_message"):
            _stop(error.format_message(), 2)
        raise
