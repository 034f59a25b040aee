"""Solutions and fits kept on disk, by instance or scenario, method, options and version."""

import contextlib
import functools
import json
import os
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import platformdirs

import dpe_gym
from dpe_gym import Instance, Scenario
from dpe_gym.model import record
from dpe_gym.scenarios.problems import STATIC
from dpe_gym.support import files
from solvers.methods import METHODS, fit, solve, warm_up
from solvers.solution import Solution
from solvers.table import TABLE


def cache_folder() -> Path:
    return Path(os.environ.get("DPE_CACHE_DIR") or platformdirs.user_cache_dir("dpe-gym"))


@functools.cache
def code_version() -> str:
    """Changes with the source of `solvers` and `dpe_gym`, so that an edit reuses nothing stale."""
    sources = [
        path for root in (dpe_gym.__file__, __file__) for path in sorted(Path(root).parent.rglob("*.py"))
    ]
    return files.digest(
        metadata.version("cvxpy"), metadata.version("scs"), *(path.read_bytes() for path in sources)
    )


def solve_cached(instance: Instance, method: str, **options: Any) -> Solution:
    """`solve`, or its stored answer, with the time that it took then. A damaged entry is computed again."""
    if method not in METHODS or not TABLE[method][STATIC].cached:
        return _solve_warm(instance, method, options)
    path = _path(record.digest(instance), method, repr(sorted(options.items())))
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return Solution.from_dict(_read(path))
    solution = _solve_warm(instance, method, options)
    # Another try could end differently after a failure, or with the clock involved.
    if not solution.status.failed and options.get("time_limit") is None:
        _write(path, solution.to_dict())
    return solution


def fit_cached(method: str, scenario: Scenario) -> dict[str, Any]:
    """What a method learns from the scenario, fitted now or read from an earlier fit."""
    path = _path(record.portable_digest(scenario), method)
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return _read(path)
    fitted = fit(method, scenario)
    _write(path, fitted)
    return fitted


def _solve_warm(instance: Instance, method: str, options: dict[str, Any]) -> Solution:
    """Load and compile the method first, so that the solution's time leaves that out."""
    warm_up(instance, method, **options)
    return solve(instance, method, **options)


def _path(*parts: str) -> Path:
    key = files.digest(*parts, code_version())
    return cache_folder() / key[:2] / f"{key[2:40]}.json"


def _read(path: Path) -> dict[str, Any]:
    entry = files.read_json(path)
    if entry["checksum"] != _checksum(path, entry["solution"]):
        raise ValueError(f"{path} is damaged")
    return entry["solution"]


def _write(path: Path, document: dict[str, Any]) -> None:
    try:
        files.write_json(path, {"checksum": _checksum(path, document), "solution": document}, compact=True)
    except OSError as error:
        warnings.warn(f"results are not cached: {cache_folder()}: {error.strerror}", stacklevel=1)


def _checksum(path: Path, document: Any) -> str:
    return files.digest(path.name, json.dumps(document))
