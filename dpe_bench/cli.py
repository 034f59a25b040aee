"""The `dpe` command."""

import contextlib
import io
import itertools
import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import dpe_gym
from dpe_bench import solving
from dpe_bench.flags import Dask, Jobs, Overwrite, TrustPickle, count, given, pairs, with_scenario_flags
from dpe_bench.methods.lineup import best_method
from dpe_bench.reports.tables import printable
from dpe_bench.runner import benchmark
from dpe_bench.running.workers import WorkerLost
from dpe_bench.scenario_text import scenario_text
from dpe_gym.readers.loading import read_scenario
from dpe_gym.scenarios.parameters import MOBILITY_FIELDS
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.support.jit import announce_compiling
from dpe_gym.support.shared_names import require_ours

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_SCENARIO = f"A preset ({', '.join(PRESETS)}) or a TOML file."
_BY_DEFAULT = "By default paper, or commute with --traces or --state-bits."


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, Option("--version", help="Print the version.")] = False
) -> None:
    """Train, solve and compare resource allocation in wireless edge networks."""
    if version or context.invoked_subcommand is None:
        print(f"dpe-gym {dpe_gym.__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
@with_scenario_flags
def bench(
    fields: dict[str, Any],
    scenario: Annotated[str | None, Option(help=f"{_SCENARIO} {_BY_DEFAULT}")] = None,
    methods: Annotated[
        str | None,
        Option(
            help="Comma-separated: solvers, shipped agents, run folders, module:function or SB3 zips. "
            "LABEL=A+B reports training seeds together. By default, all that ship."
        ),
    ] = None,
    instances: Annotated[
        int | None,
        count(
            "--instances",
            "--episodes",
            help_text="How many tests; by default 200 instances or 20 episodes, fewer if large.",
        ),
    ] = None,
    out: Annotated[Path | None, Option(help="A run with the same settings carries on here.")] = None,
    jobs: Jobs = 1,
    dask: Dask = None,
    daur: Annotated[bool, Option(help="Run DAUR for the ratios, also when it is not in --methods.")] = True,
    fresh: Annotated[bool, Option("--fresh", help="Use no shipped or cached solutions.")] = False,
    trust_pickle: TrustPickle = False,
    overwrite: Overwrite = False,
) -> None:
    """Compare methods on the same test instances or episodes."""
    scenario = scenario or _default_preset(fields)
    source = _scenario(scenario, fields)
    out = out or _unused(Path("results", Path(scenario).stem))
    results = benchmark(
        methods,
        source,
        instances=instances,
        out=out,
        jobs=jobs,
        dask=dask,
        daur=daur,
        fresh=fresh,
        trust_pickle=trust_pickle,
        overwrite=overwrite,
    )
    results.show()
    if reused := results.summary["reused_results"]:
        print(f"{reused} results were already in {out}; --overwrite computes them again.")
    print(f"Report: {out / 'report.html'}")
    if failed := [label for label, method in results.summary["methods"].items() if method["error"]]:
        _stop(f"{', '.join(failed)} failed on every test; the table says why", 1)


@app.command()
@with_scenario_flags
def train(
    fields: dict[str, Any],
    algo: Annotated[str | None, Option(help="ppo (the default), sac, td3, gnn, gnn_mobile or ippo.")] = None,
    scenario: Annotated[
        str | None,
        Option(
            help=f"{_SCENARIO} By default paper; commute for ippo; random networks for gnn and gnn_mobile."
        ),
    ] = None,
    steps: Annotated[
        int | None, count(help_text="Instances or slots to train on; by default the tuned number.")
    ] = None,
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
    require_ours("agents")
    import agents  # loads torch
    from agents.saving import read_description
    from agents.settings import check_names

    out = out or Path("runs", algo or "ppo")
    overrides = pairs("--set", single) | given(steps=steps)
    check_names(overrides)
    if scenario is None and fields:
        scenario = "commute" if algo in ("gnn_mobile", "ippo") else _default_preset(fields)
    agents.train(
        algo,
        None if scenario is None else _scenario(scenario, fields),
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
@with_scenario_flags
def solve(
    fields: dict[str, Any],
    instance: Annotated[
        Path | None, Argument(help="An instance or an episode as JSON.", show_default=False)
    ] = None,
    scenario: Annotated[
        str | None,
        Option(help=f"{_SCENARIO} {_BY_DEFAULT} With a JSON file: the one that a policy was made for."),
    ] = None,
    seed: Annotated[int, Option(help="Draws the instance or episode, and seeds a random method.")] = 0,
    method: Annotated[
        str | None,
        Option(help="Any one method that bench takes. By default optimal, or hindsight for an episode."),
    ] = None,
    gap: Annotated[float | None, Option(help="optimal or hindsight stops at this certified gap.")] = None,
    time_limit: Annotated[float | None, Option(help="optimal stops after this many seconds.")] = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Any option of the solver.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")] = False,
    out: Annotated[Path | None, Option(help="A folder for the allocation or plan as CSV, and a map.")] = None,
    trust_pickle: TrustPickle = False,
    overwrite: Overwrite = False,
) -> None:
    """Solve one instance, or plan one episode."""
    if instance is not None and fields:
        raise ValueError(f"{instance} is whole as it is; leave out the flags that set {', '.join(fields)}")
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        if instance is None:
            source = _scenario(scenario or _default_preset(fields), fields)
            test = source.sample_episode(seed) if source.mobile else source.sample(seed)
        else:
            test, source = solving.read_test(instance, scenario)
    if method is None:
        method = best_method(source) if isinstance(test, dpe_gym.Episode) else "optimal"
    paths = None if out is None else solving.output_paths(out, test, overwrite)
    options = pairs("--option", option) | given(gap=gap, time_limit=time_limit)
    with contextlib.redirect_stdout(sys.stderr):
        played = solving.solve_one(test, source, method, seed, options, trust_pickle)
    if paths:
        solving.write_solution(paths, test, played)
    if as_json:
        document = solving.as_document(test, played)
        print(json.dumps({key: document[key] for key in document if key not in ("history", "seconds")}))
    else:
        print(solving.describe(test, method, played))
        if paths:
            print(f"Wrote {', '.join(map(str, paths.values()))}")


@app.command()
def reproduce(
    experiment: Annotated[
        str | None, Argument(help="One experiment; by default all.", show_default=False)
    ] = None,
    out: Annotated[Path | None, Option(help="A run with the same settings carries on here.")] = None,
    quick: Annotated[bool, Option("--quick", help="Few draws: about two minutes.")] = False,
    draws: Annotated[int | None, count(help_text="Draws for each point; 100 by default.")] = None,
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
def print_scenario(name: Annotated[str, Argument(help=f"{', '.join(PRESETS)}.")] = "paper") -> None:
    """Print a commented scenario file to edit."""
    print(scenario_text(name), end="")


def _unused(folder: Path) -> Path:
    names = itertools.chain([folder], (Path(f"{folder}-{number}") for number in itertools.count(2)))
    chosen = next(name for name in names if not name.exists())
    print(f"Writing to {chosen}; after a break, add --out {chosen} to carry on.", file=sys.stderr)
    return chosen


def _default_preset(fields: dict[str, Any]) -> str:
    return "commute" if fields.keys() & {"traces_file", *MOBILITY_FIELDS} else "paper"


def _scenario(name: str, fields: dict[str, Any]) -> dpe_gym.Scenario:
    """Prints what was read from the user's files."""
    scenario, notes = read_scenario(name, **fields)
    for note in notes:
        print(printable(note))
    return scenario


def _stop(message: object, code: int) -> NoReturn:
    print(f"error: {printable(str(message))}", file=sys.stderr)
    sys.exit(code)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user the table.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {printable(str(message))}\n"
    announce_compiling()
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
