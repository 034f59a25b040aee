"""Solutions kept on disk, by instance, method, options and version."""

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
from dpe_gym import Instance
from dpe_gym.model import record
from dpe_gym.scenarios.problems import STATIC
from dpe_gym.support import files
from solvers.methods import METHODS, solve, warm_up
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
    path = _path(instance, method, options)
    with contextlib.suppress(ValueError, KeyError, TypeError):
        entry = files.read_json(path)
        if entry["checksum"] == _checksum(path, entry["solution"]):
            return Solution.from_dict(entry["solution"])
    solution = _solve_warm(instance, method, options)
    # Another try could end differently after a failure, or with the clock involved.
    if not solution.status.failed and options.get("time_limit") is None:
        document = solution.to_dict()
        try:
            files.write_json(
                path, {"checksum": _checksum(path, document), "solution": document}, compact=True
            )
        except OSError as error:
            warnings.warn(f"results are not cached: {cache_folder()}: {error.strerror}", stacklevel=1)
    return solution


def _solve_warm(instance: Instance, method: str, options: dict[str, Any]) -> Solution:
    """Load and compile the method first, so that the solution's time leaves that out."""
    warm_up(instance, method, **options)
    return solve(instance, method, **options)


def _path(instance: Instance, method: str, options: dict[str, Any]) -> Path:
    key = files.digest(record.digest(instance), method, repr(sorted(options.items())), code_version())
    return cache_folder() / key[:2] / f"{key[2:40]}.json"


def _checksum(path: Path, document: Any) -> str:
    return files.digest(path.name, json.dumps(document))
