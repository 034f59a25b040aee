"""Instances, episodes or workloads that were made elsewhere, and the scenario that gives their scales."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpe_bench.problems import PROBLEMS, problem_of
from dpe_bench.problems.playing import Test
from dpe_gym import Scenario, load_scenario
from dpe_gym.envs.table import ENVS
from dpe_gym.support import checks, files
from dpe_gym.support.files import PathLike

Tests = PathLike | Iterable[Test]
# What `dpe solve` writes beside a test.
_SOLUTION_FILES = {
    name for one in PROBLEMS.values() for kind, name in one.solve_files.items() if kind != "test"
}


def read_test(path: Path) -> Test:
    """Read a test from JSON. Its type is the one that has the most of the file's fields."""
    if path.name.lower().endswith((".csv", ".csv.gz", ".tsv", ".xlsx")):
        raise ValueError(f"{path}: a test must be JSON; to replay a log of tasks, give it as --tasks")
    document = files.read_json(path)
    types = [problem.test_type for problem in PROBLEMS.values()]
    fitting = max(types, key=lambda one: len(document.keys() & one.__dataclass_fields__))
    with files.located(path):
        return fitting.from_dict(document)


def read_tests(source: Any, count: int | None) -> dict[str, Test]:
    """The first `count` tests of a folder, a file or a list, by file name or place in the list."""
    if isinstance(source, str | Path):
        tests = _read_folder(Path(source))
    elif isinstance(source, Iterable) and not isinstance(source, Mapping):
        tests = {f"tests[{number}]": test for number, test in enumerate(source)}
    else:
        tests = {"tests": source}
    if not tests:
        raise ValueError("tests is empty; it must hold at least one")
    first_name, first = next(iter(tests.items()))
    for name, test in tests.items():
        with files.located(name):
            problem = problem_of(test)
            if type(test) is not type(first):
                raise ValueError(f"it is of the {problem.kind} problem, and {first_name} is not")
            for field in problem.common_fields:
                value, first_value = getattr(test, field), getattr(first, field)
                if value != first_value:
                    raise ValueError(
                        f"its {field} is {value}, and that of {first_name} is {first_value}; run them apart"
                    )
    count = len(tests) if count is None else checks.integer("instances", count, high=len(tests))
    return dict(list(tests.items())[:count])


def fitted_scenario(tests: list[Test], name: str) -> Scenario:
    """The problem's preset with the size, the hardware and the scales of the tests."""
    problem = problem_of(tests[0])
    fields = {field: getattr(tests[0], field) for field in problem.common_fields}
    return load_scenario(problem.kind.preset, name=name, **ENVS[problem.kind].fitted_scales(tests) | fields)


def adapted_scenario(scenario: Scenario, first: Test) -> Scenario:
    """A scenario that the user named, with the size, the options and the area of the first test."""
    problem = problem_of(first)
    if scenario.problem is not problem.kind:
        raise ValueError(
            f"the tests are {problem.test_name}s, so scenario must be a {problem.kind} scenario, "
            f"such as {problem.kind.preset}; {scenario.name!r} {scenario.problem.trait}"
        )
    fields = {field: getattr(first, field) for field in (*problem.common_fields, *problem.option_fields)}
    changed = {field: value for field, value in fields.items() if value != getattr(scenario, field)}
    with files.located(f"scenario {scenario.name!r} does not fit the tests"):
        return load_scenario(scenario, **changed, **_area(first, scenario))


def saturated_shares(tests: Sequence[Test], scenario: Scenario) -> dict[str, float]:
    """For each observed quantity that is clipped on these tests, the mean share of its entries that are."""
    shares: dict[str, float] = {}
    for test in tests:
        for quantity, share in ENVS[scenario.problem].saturated_shares(test, scenario).items():
            shares[quantity] = shares.get(quantity, 0.0) + share / len(tests)
    return shares


def _area(test: Test, scenario: Scenario) -> dict[str, Any]:
    """The fields that move the scenario's disc to where the test's users start, if that is far away."""
    users, servers = test.user_position_m, test.server_position_m
    if users is None or servers is None:
        return {}
    starts = users.reshape(-1, 2)[: test.n_users]
    if np.median(np.linalg.norm(starts - scenario.centre_m, axis=1)) <= 1.5 * scenario.radius_m:
        return {}
    radius_m = np.linalg.norm(starts - servers.mean(axis=0), axis=1).max()
    return {"server_position_m": servers, "radius_m": max(radius_m, 1.0)}


def _read_folder(folder: Path) -> dict[str, Test]:
    if not folder.is_dir():
        return {folder.name: read_test(folder)}
    paths = sorted((path for path in folder.rglob("[!.]*") if path.is_file()), key=_natural_order)
    paths = [path for path in paths if path.name not in _SOLUTION_FILES]
    stored = [path for path in paths if path.suffix.lower() == ".json"]
    if not stored:
        raise ValueError(f"{folder} holds no .json file; store each test as json.dumps(test.to_dict())")
    if others := [path for path in paths if path.suffix.lower() != ".json"]:
        more = f" and {len(others) - 1} more" if others[1:] else ""
        warnings.warn(f"only .json files are tests, so {others[0]}{more} went unread", stacklevel=1)
    return {str(path.relative_to(folder)): read_test(path) for path in stored}


def _natural_order(path: Path) -> list[Any]:
    """A sort key by which 2.json comes before 10.json."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]
