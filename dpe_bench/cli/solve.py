"""`dpe solve`: one method on one instance, episode or workload."""

import contextlib
import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import solvers
from dpe_bench.cli import flags
from dpe_bench.methods import resolving
from dpe_bench.methods.specs import as_trained
from dpe_bench.problems import PROBLEMS, problem_of
from dpe_bench.problems.playing import PlayResult, Test
from dpe_bench.problems.problem import COST_OVER_BOUND
from dpe_bench.reports.notes import on_saturation
from dpe_bench.reports.tables import duration
from dpe_bench.running.given_tests import fitted_scenario, read_test, saturated_shares
from dpe_gym import Scenario, load_scenario
from dpe_gym.scenarios.problems import MOBILITY, STATIC
from dpe_gym.support import checks, files
from solvers.methods import option_names


@flags.with_scenario_flags
def solve(
    fields: dict[str, Any],
    instance: Annotated[
        Path | None, Argument(help="An instance, an episode or a workload as JSON.", show_default=False)
    ] = None,
    scenario: Annotated[
        str | None,
        Option(help=f"{flags.SCENARIO_HELP} {flags.DEFAULT_HELP} With a JSON file, it gives the scales."),
    ] = None,
    seed: Annotated[
        int, Option(help="Draws the instance, episode or workload, and seeds a random method.")
    ] = 0,
    method: Annotated[
        str | None,
        Option(help="Any one method that bench takes. By default optimal for an instance, else hindsight."),
    ] = None,
    gap: Annotated[float | None, Option(help="optimal or hindsight stops at this certified gap.")] = None,
    time_limit: Annotated[float | None, Option(help="optimal stops after this many seconds.")] = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Any option of the solver.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object, and nothing else.")] = False,
    out: Annotated[Path | None, Option(help="A folder for the allocation or plan as CSV, and a map.")] = None,
    trust_pickle: flags.TrustPickle = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Solve one instance, or plan one episode or workload."""
    if instance is not None and fields:
        raise ValueError(
            f"{instance} already holds the whole test; leave out the flags that set {', '.join(fields)}"
        )
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        if instance is None:
            source = flags.scenario_from(scenario or flags.default_preset(fields), fields)
            test = PROBLEMS[source.problem].draw(source, seed)
        else:
            test = read_test(instance)
            source = _scenario_of(test, instance, scenario)
    problem = problem_of(test)
    method = problem.reference if method is None else method
    paths = None if out is None else _output_paths(out, test, overwrite)
    options = flags.pairs("--option", option) | flags.without_none(gap=gap, time_limit=time_limit)
    with contextlib.redirect_stdout(sys.stderr):
        is_fitted = instance is not None and scenario is None
        played = _play(test, source, is_fitted, method, seed, options, trust_pickle)
    document = problem.outputs.document(test, played)
    if paths:
        _write(paths, test, played, document)
    if as_json:
        print(json.dumps({key: document[key] for key in document if key not in ("history", "seconds")}))
    else:
        print(_describe(test, method, played, document))
        if paths:
            print(f"Wrote {', '.join(map(str, paths.values()))}")


def _scenario_of(test: Test, path: Path, named: str | None) -> Scenario:
    """The scenario that tells which agents fit a stored test, and how it is observed."""
    problem = problem_of(test)
    if named is None:
        return fitted_scenario([test], path.stem)
    scenario = load_scenario(named)
    if (scenario.n_users, scenario.n_servers) != (test.n_users, test.n_servers):
        raise ValueError(
            f"{path} has {test.n_users} users x {test.n_servers} servers; scenario {named!r} does not"
        )
    is_a_slot = (problem.kind, scenario.problem) == (STATIC, MOBILITY)
    if problem.kind is not scenario.problem and not is_a_slot:
        raise ValueError(
            f"{path} holds one {problem.test_name}; scenario {named!r} must be a {problem.kind} scenario"
        )
    options = {field: getattr(test, field) for field in problem.option_fields}
    return load_scenario(scenario, **options) if options else scenario


def _play(
    test: Test,
    scenario: Scenario,
    is_fitted: bool,
    method: str,
    seed: int,
    options: dict[str, Any],
    trust_pickle: bool,
) -> PlayResult:
    (specs,) = resolving.resolve([method], scenario, trust_pickle).values()
    if len(specs) > 1:
        raise ValueError(f"method {method!r} has {len(specs)} seeds; solve takes one")
    (spec,), problem = specs, problem_of(test)
    if spec.load is None:
        if spec.solver not in problem.offline_solvers:
            raise ValueError(f"{spec.solver} needs a whole episode, and this is one {problem.test_name}")
        return problem.offline_solvers[str(spec.solver)](test, **options)
    if spec.solver is not None:
        if "seed" in option_names(spec.solver, scenario.problem):
            options = {"seed": seed} | options
        return problem.play(solvers.policy(spec.solver, scenario, **options), test)
    if options:
        raise ValueError(f"{next(iter(options))} is an option for solvers; method {method!r} takes none")
    # One test says less of the scales than the scenario that an agent was trained on.
    policy = (is_fitted and as_trained(spec)) or spec.load()
    for remark in spec.details.get("remarks", ()):
        warnings.warn(f"{method} {remark}", stacklevel=1)
    is_whole_test = problem.kind is scenario.problem
    if (
        spec.details.get("reads_observations")
        and is_whole_test
        and (saturated := saturated_shares([test], scenario))
    ):
        warnings.warn(on_saturation(saturated), stacklevel=1)
    try:
        return problem.play(policy, test)
    except Exception as error:
        raise ValueError(f"method {method!r} failed: {checks.cause_of(error)}") from None


def _describe(test: Test, method: str, played: PlayResult, document: dict[str, Any]) -> str:
    score = COST_OVER_BOUND if "cost" in document else problem_of(test).score
    after_size, after_value, last_line = problem_of(test).outputs.lines(test, played)
    value, places = document[score.measure.name], ("local", "server", "cloud")
    parts = [f"{place} {document[f'{place}_dpe']:.4f}" for place in places if f"{place}_dpe" in document]
    as_sum = f" = {' + '.join(parts)}" if parts else ""
    lines = [
        f"{method} on {test.n_users} users x {test.n_servers} servers{after_size}: "
        f"{played.status}, in {duration(document['seconds'])}",
        f"{score.measure.heading} {value:.4f}{as_sum}{after_value}",
    ]
    if (bound := document[score.bound]) is not None:
        scale, distance = document[score.scale], score.sign * (bound - value)
        gap = f", a certified gap of {distance / scale:.4%} of the {score.scale_name}" if scale else ""
        lines.append(f"{'upper' if score.sign > 0 else 'lower'} bound {bound:.4f}{gap}")
    return "\n".join([*lines, last_line])


def _output_paths(out: Path, test: Test, overwrite: bool) -> dict[str, Path]:
    """A folder gets four files; a name ending in .csv gets the table, with the map beside it."""
    names = problem_of(test).solve_files
    if out.suffix.lower() == ".csv":
        paths = {"table": out, "picture": out.with_suffix(Path(names["picture"]).suffix)}
    elif out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file; the output must be a folder or end in .csv")
    else:
        paths = {kind: out / name for kind, name in names.items()}
    for path in paths.values():
        if path.exists() and not overwrite:
            raise ValueError(
                f"{path} already exists; choose another place, or pass --overwrite to replace it"
            )
    return paths


def _write(paths: dict[str, Path], test: Test, played: PlayResult, document: dict[str, Any]) -> None:
    outputs = problem_of(test).outputs
    table, picture = outputs.table(test, played), outputs.picture(test, played)
    files.write_atomically(paths["table"], files.csv_records(table))
    files.write_atomically(paths["picture"], picture)
    if "solution" in paths:
        files.write_json(paths["solution"], document, compact=True)
        files.write_json(paths["test"], test.to_dict(), compact=True)
