"""One instance or episode, one method: what `dpe solve` reads, prints and writes."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import solvers
from dpe_bench.methods import lineup
from dpe_bench.methods.policies import ObservingPolicy
from dpe_bench.reports.tables import duration
from dpe_bench.running.playing import Played, Test, migrations, play, play_in_hindsight
from dpe_bench.running.trials import TERMS, cause_of
from dpe_gym import Episode, Evaluation, Instance, Scenario, evaluate, evaluate_episode, load_scenario
from dpe_gym.model.allocation import RATIOS, Allocation
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.support import checks, files
from solvers.policies import option_names

_FILES = {"table": "allocation.csv", "map": "map.png", "solution": "solution.json", "test": "instance.json"}
_EPISODE_FILES = _FILES | {"table": "plan.csv", "map": "map.gif", "test": "episode.json"}


def read_test(path: Path, scenario: str | None) -> tuple[Test, Scenario]:
    """The instance or episode, and the scenario that tells which agents fit it and how it is observed."""
    document = files.read_json(path)
    with files.located(path):
        test = Episode.from_dict(document) if "first_server" in document else Instance.from_dict(document)
    size: dict[str, Any] = {"n_users": test.n_users, "n_servers": test.n_servers}
    if scenario is None and isinstance(test, Episode):
        moves = {name: getattr(test, name) for name in ("state_bits", "link_bps", "slot_s")}
        return test, load_scenario("commute", name=path.stem, **size, **moves)
    if scenario is None:
        return test, load_scenario(name=path.stem, **size)
    source = load_scenario(scenario)
    if (source.n_users, source.n_servers) != (test.n_users, test.n_servers):
        raise ValueError(
            f"{path} has {test.n_users} users x {test.n_servers} servers; scenario {scenario!r} does not"
        )
    if isinstance(test, Episode) and not source.mobile:
        raise ValueError(f"{path} is an episode; scenario {scenario!r} must be a mobility scenario")
    return test, source


def solve_one(
    test: Test, scenario: Scenario, method: str, seed: int, options: dict[str, Any], trust_pickle: bool
) -> Played:
    (members,) = lineup.resolve([method], scenario, trust_pickle).values()
    if len(members) > 1:
        raise ValueError(f"method {method!r} has {len(members)} seeds; solve takes one")
    (entrant,) = members
    if entrant.load is None:
        checks.all_of(f"{method} option", options, list(inspect.signature(solvers.hindsight).parameters)[1:])
        return play_in_hindsight(test, **options)
    if entrant.solver is not None:
        if "seed" in option_names(entrant.solver):
            options = {"seed": seed} | options
        return play(solvers.policy(entrant.solver, scenario, **options), test)
    if options:
        raise ValueError(f"{next(iter(options))} is an option for solvers; method {method!r} takes none")
    policy = entrant.load()
    if isinstance(policy, ObservingPolicy):
        _warn_of_misfits(method, policy, test, scenario)
    try:
        return play(policy, test)
    except Exception as error:
        raise ValueError(f"method {method!r} failed: {cause_of(error)}") from None


def _warn_of_misfits(method: str, policy: ObservingPolicy, test: Test, scenario: Scenario) -> None:
    low, high = data_limits(scenario)
    tasks = test.data_bits[test.data_bits > 0]
    if np.any(tasks < np.min(low)) or np.any(tasks > np.max(high)):
        warnings.warn(
            "the policy observes data sizes on the paper's scale; --scenario sets another", stacklevel=1
        )
    for remark in policy.remarks:
        warnings.warn(f"{method} {remark}", stacklevel=1)


def as_document(test: Test, played: Played) -> dict[str, Any]:
    """What solution.json holds. For an episode, the DPE, its bound and the time are sums over the slots."""
    if isinstance(test, Instance):
        return played.slots[0].to_dict()
    return {
        "format": files.FORMAT,
        "allocations": [slot.allocation.to_dict() for slot in played.slots],
        **{term: sum(getattr(slot, term) for slot in played.slots) for term in TERMS},
        "upper_bound": None if played.upper_bound is None else played.upper_bound * test.n_slots,
        "status": played.status,
        "migrations": migrations(test, played.slots),
        "seconds": played.seconds * test.n_slots,
    }


def describe(test: Test, method: str, played: Played) -> str:
    found = as_document(test, played)
    dpe, local_dpe, server_dpe = (found[term] for term in TERMS)
    slots = f", {test.n_slots} slots" if isinstance(test, Episode) else ""
    lines = [
        f"{method} on {test.n_users} users x {test.n_servers} servers{slots}: "
        f"{played.status}, in {duration(found['seconds'])}",
        f"DPE {dpe:.4f} = local {local_dpe:.4f} + server {server_dpe:.4f}",
    ]
    if (bound := found["upper_bound"]) is not None:
        gap = f", a certified gap of {(bound - dpe) / server_dpe:.4%} of the server DPE" if server_dpe else ""
        lines.append(f"upper bound {bound:.4f}{gap}")
    if isinstance(test, Episode):
        lines[1] += ", summed over the slots"
        lines.append(f"{found['migrations']} migrations, {found['migrations'] / test.n_users:.2f} per user")
    else:
        counts = np.bincount(played.slots[0].allocation.server, minlength=test.n_servers)
        loads = " ".join(map(str, counts)) if len(counts) <= 20 else f"{counts.min()} to {counts.max()}"
        lines.append(f"users per server: {loads}")
    return "\n".join(lines)


def output_paths(out: Path, test: Test, overwrite: bool) -> dict[str, Path]:
    """A folder gets four files; a name ending in .csv gets the table, with the map beside it."""
    names = _EPISODE_FILES if isinstance(test, Episode) else _FILES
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


def write_solution(paths: dict[str, Path], test: Test, played: Played) -> None:
    # These load matplotlib.
    from dpe_bench.reports.animation import animated_map
    from dpe_gym.envs import rendering

    allocations = [slot.allocation for slot in played.slots]
    if isinstance(test, Episode):
        records, picture = _plan_records(test, allocations), animated_map(test, allocations)
    else:
        figure = rendering.new_figure()
        rendering.draw(figure, test, allocations[0])
        records = _user_records(test, allocations[0], evaluate(test, allocations[0]))
        picture = rendering.png(figure)
    files.write_atomically(paths["table"], files.csv_records(records))
    files.write_atomically(paths["map"], picture)
    if "solution" in paths:
        files.write_json(paths["solution"], as_document(test, played), compact=True)
        files.write_json(paths["test"], test.to_dict(), compact=True)


def _plan_records(episode: Episode, allocations: list[Allocation]) -> list[dict[str, Any]]:
    records, host = [], episode.first_server
    for slot, result in enumerate(evaluate_episode(episode, allocations)):
        server = allocations[slot].server
        for user, record in enumerate(_user_records(episode, allocations[slot], result)):
            records.append({"slot": slot, **record, "migrated": int(server[user] != host[user])})
        host = server
    return records


def _user_records(test: Test, allocation: Allocation, result: Evaluation) -> list[dict[str, Any]]:
    server = allocation.server.tolist()
    columns: dict[str, Any] = {"user": range(test.n_users), "server": server}
    if test.user_names:
        columns["user_name"] = test.user_names
    if test.server_names:
        columns["server_name"] = [test.server_names[index] for index in server]
    columns |= {name: getattr(allocation, name).tolist() for name in RATIOS}
    columns |= {"local_dpe": result.local_terms.tolist(), "server_dpe": result.server_terms.tolist()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
