"""`dpe solve`: one method on one instance, episode or workload."""

import contextlib
import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import solvers
from dpe_bench.cli.flags import (
    DEFAULT_HELP,
    SCENARIO_HELP,
    Overwrite,
    TrustPickle,
    default_preset,
    given,
    pairs,
    scenario_from,
    with_scenario_flags,
)
from dpe_bench.methods import resolving
from dpe_bench.methods.policies import ObservingPolicy
from dpe_bench.methods.specs import as_trained
from dpe_bench.problems import PROBLEMS, problem_of
from dpe_bench.problems.playing import TERMS, Played, Test
from dpe_bench.reports.tables import duration
from dpe_bench.running.given_tests import read_test
from dpe_gym import Scenario, load_scenario
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.scenarios.problems import MOBILITY, STATIC
from dpe_gym.support import checks, files
from solvers.methods import option_names


@with_scenario_flags
def solve(
    fields: dict[str, Any],
    instance: Annotated[
        Path | None, Argument(help="An instance, an episode or a workload as JSON.", show_default=False)
    ] = None,
    scenario: Annotated[
        str | None,
        Option(help=f"{SCENARIO_HELP} {DEFAULT_HELP} With a JSON file: the one that a policy was made for."),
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
    trust_pickle: TrustPickle = False,
    overwrite: Overwrite = False,
) -> None:
    """Solve one instance, or plan one episode or workload."""
    if instance is not None and fields:
        raise ValueError(f"{instance} is whole as it is; leave out the flags that set {', '.join(fields)}")
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        if instance is None:
            source = scenario_from(scenario or default_preset(fields), fields)
            test = PROBLEMS[source.problem].draw(source, seed)
        else:
            test = read_test(instance)
            source = _scenario_of(test, instance, scenario)
    problem = problem_of(test)
    method = problem.reference if method is None else method
    paths = None if out is None else _output_paths(out, test, overwrite)
    options = pairs("--option", option) | given(gap=gap, time_limit=time_limit)
    with contextlib.redirect_stdout(sys.stderr):
        is_guessed = instance is not None and scenario is None
        played = _play(test, source, is_guessed, method, seed, options, trust_pickle)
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
        return problem.scenario_for(test, path.stem)
    scenario = load_scenario(named)
    if (scenario.n_users, scenario.n_servers) != (test.n_users, test.n_servers):
        raise ValueError(
            f"{path} has {test.n_users} users x {test.n_servers} servers; scenario {named!r} does not"
        )
    is_a_slot = (problem.kind, scenario.problem) == (STATIC, MOBILITY)
    if problem.kind is not scenario.problem and not is_a_slot:
        raise ValueError(
            f"{path} holds one {problem.wording.test}; scenario {named!r} must be a {problem.kind} scenario"
        )
    return scenario


def _play(
    test: Test,
    scenario: Scenario,
    is_guessed: bool,
    method: str,
    seed: int,
    options: dict[str, Any],
    trust_pickle: bool,
) -> Played:
    (members,) = resolving.resolve([method], scenario, trust_pickle).values()
    if len(members) > 1:
        raise ValueError(f"method {method!r} has {len(members)} seeds; solve takes one")
    (entrant,), problem = members, problem_of(test)
    if entrant.load is None:
        if entrant.solver not in problem.oracles:
            raise ValueError(
                f"{entrant.solver} needs a whole episode, and this is one {problem.wording.test}"
            )
        return problem.oracles[str(entrant.solver)](test, **options)
    if entrant.solver is not None:
        if "seed" in option_names(entrant.solver, scenario.problem):
            options = {"seed": seed} | options
        return problem.play(solvers.policy(entrant.solver, scenario, **options), test)
    if options:
        raise ValueError(f"{next(iter(options))} is an option for solvers; method {method!r} takes none")
    # A scenario that was guessed from a file says less of its scales than the one that an agent trained on.
    policy = (is_guessed and as_trained(entrant)) or entrant.load()
    if isinstance(policy, ObservingPolicy):
        _warn_of_misfits(method, policy, test, scenario)
    try:
        return problem.play(policy, test)
    except Exception as error:
        raise ValueError(f"method {method!r} failed: {checks.cause_of(error)}") from None


def _warn_of_misfits(method: str, policy: ObservingPolicy, test: Test, scenario: Scenario) -> None:
    low, high = data_limits(scenario)
    tasks = test.data_bits[test.data_bits > 0]
    if np.any(tasks < np.min(low)) or np.any(tasks > np.max(high)):
        warnings.warn(
            "the policy observes data sizes on the paper's scale; --scenario sets another", stacklevel=1
        )
    for remark in policy.remarks:
        warnings.warn(f"{method} {remark}", stacklevel=1)


def _describe(test: Test, method: str, played: Played, document: dict[str, Any]) -> str:
    dpe, local_dpe, server_dpe = (document[term] for term in TERMS)
    after_size, after_dpe, last_line = problem_of(test).outputs.lines(test, played)
    lines = [
        f"{method} on {test.n_users} users x {test.n_servers} servers{after_size}: "
        f"{played.status}, in {duration(document['seconds'])}",
        f"DPE {dpe:.4f} = local {local_dpe:.4f} + server {server_dpe:.4f}{after_dpe}",
    ]
    if (bound := document["upper_bound"]) is not None:
        yardstick = problem_of(test).yardstick
        scale = document[yardstick.scale]
        gap = (
            f", a certified gap of {(bound - dpe) / scale:.4%} of the {yardstick.scale_name}" if scale else ""
        )
        lines.append(f"upper bound {bound:.4f}{gap}")
    return "\n".join([*lines, last_line])


def _output_paths(out: Path, test: Test, overwrite: bool) -> dict[str, Path]:
    """A folder gets four files; a name ending in .csv gets the table, with the map beside it."""
    names = problem_of(test).outputs.file_names
    if out.suffix.lower() == ".csv":
        paths = {"table": out, "map": out.with_suffix(Path(names["map"]).suffix)}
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


def _write(paths: dict[str, Path], test: Test, played: Played, document: dict[str, Any]) -> None:
    outputs = problem_of(test).outputs
    table, picture = outputs.table(test, played), outputs.picture(test, played)
    files.write_atomically(paths["table"], files.csv_records(table))
    files.write_atomically(paths["map"], picture)
    if "solution" in paths:
        files.write_json(paths["solution"], document, compact=True)
        files.write_json(paths["test"], test.to_dict(), compact=True)
