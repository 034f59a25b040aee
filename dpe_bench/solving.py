"""One instance, one method: what `dpe solve` reads, prints and writes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import solvers
from dpe_bench.methods import entrants, lineup, policies
from dpe_bench.reports.tables import duration
from dpe_bench.running.trials import play
from dpe_gym import Instance, Scenario, evaluate, load_scenario
from dpe_gym.envs.observations import data_scale_bits
from dpe_gym.model.allocation import RATIOS
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.support import files
from solvers import Solution
from solvers.methods import option_names, warm_up


def read_instance(path: Path, scenario: str | None) -> tuple[Instance, Scenario]:
    """The instance, and the scenario that tells which agents fit it and how a policy observes it."""
    document = files.read_json(path)
    with files.located(path):
        instance = Instance.from_dict(document)
    n_users, n_servers = instance.gain.shape
    if scenario is None:
        return instance, load_scenario(name=path.stem, n_users=n_users, n_servers=n_servers)
    source = load_scenario(scenario)
    if (source.n_users, source.n_servers) != instance.gain.shape:
        raise ValueError(f"{path} has {n_users} users x {n_servers} servers; scenario {scenario!r} does not")
    return instance, source


def solve_one(
    instance: Instance,
    scenario: Scenario,
    method: str,
    seed: int,
    options: dict[str, Any],
    trust_pickle: bool,
) -> Solution:
    (members,) = lineup.resolve([method], scenario, trust_pickle).values()
    if len(members) > 1:
        raise ValueError(f"method {method!r} has {len(members)} seeds; solve takes one")
    if members[0].kind == "solver":
        method = members[0].source
        warm_up(instance, method)
        return solvers.solve(
            instance, method, **({"seed": seed} if "seed" in option_names(method) else {}) | options
        )
    if options:
        raise ValueError(f"{next(iter(options))} is an option for solvers; method {method!r} takes none")
    low, high = data_limits(scenario)
    if members[0].kind != "folder" and (
        instance.data_bits.min() < np.min(low) or instance.data_bits.max() > np.max(high)
    ):
        warnings.warn(
            "the policy observes data sizes on the paper's scale; --scenario sets another", stacklevel=1
        )
    decide = policies.as_decider(entrants.load_policy(members[0]), data_scale_bits(scenario))
    try:
        return play(decide, instance)
    except Exception as error:
        raise ValueError(f"method {method!r} failed: {type(error).__name__}: {error}") from None


def describe(instance: Instance, method: str, solution: Solution) -> str:
    lines = [
        f"{method} on {instance.n_users} users x {instance.n_servers} servers: "
        f"{solution.status}, in {duration(solution.seconds)}",
        f"DPE {solution.dpe:.4f} = local {solution.local_dpe:.4f} + server {solution.server_dpe:.4f}",
    ]
    if solution.gap is not None:
        lines.append(
            f"upper bound {solution.upper_bound:.4f}, a certified gap of {solution.gap:.4%} of the server DPE"
        )
    counts = np.bincount(solution.allocation.server, minlength=instance.n_servers)
    loads = " ".join(map(str, counts)) if len(counts) <= 20 else f"{counts.min()} to {counts.max()}"
    return "\n".join([*lines, f"users per server: {loads}"])


def output_paths(out: Path, overwrite: bool) -> dict[str, Path]:
    """A folder gets four files; a name ending in .csv gets the table, with the map beside it."""
    if out.suffix.lower() == ".csv":
        paths = {"table": out, "map": out.with_suffix(".png")}
    elif out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file; the output must be a folder or end in .csv")
    else:
        names = {
            "table": "allocation.csv",
            "map": "map.png",
            "solution": "solution.json",
            "instance": "instance.json",
        }
        paths = {kind: out / name for kind, name in names.items()}
    for path in paths.values():
        if path.exists() and not overwrite:
            raise ValueError(
                f"{path} already exists; choose another place, or pass --overwrite to replace it"
            )
    return paths


def write_solution(paths: dict[str, Path], instance: Instance, solution: Solution) -> None:
    from dpe_gym.envs import rendering  # loads matplotlib

    allocation, result = solution.allocation, evaluate(instance, solution.allocation)
    server = allocation.server.tolist()
    columns: dict[str, Any] = {"user": range(instance.n_users), "server": server}
    if instance.user_names:
        columns["user_name"] = instance.user_names
    if instance.server_names:
        columns["server_name"] = [instance.server_names[index] for index in server]
    columns |= {name: getattr(allocation, name).tolist() for name in RATIOS}
    columns |= {"local_dpe": result.local_terms.tolist(), "server_dpe": result.server_terms.tolist()}
    files.write_atomically(paths["table"], files.csv_text([columns, *zip(*columns.values(), strict=True)]))
    figure = rendering.new_figure()
    rendering.draw(figure, instance, allocation)
    files.write_atomically(paths["map"], rendering.png(figure))
    for kind, content in (("solution", solution), ("instance", instance)):
        if kind in paths:
            files.write_json(paths[kind], content.to_dict(), compact=True)
