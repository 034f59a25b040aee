"""Plans as .npz files.

A file has one entry for each test, of `server` (T, N), `ratios` (T, 6, N), `status`, `seconds`,
`upper_bound` and `dpe`. A plan whose resources are shared exactly needs no ratios. A workload's has
`actions` (K,) in place of both.
"""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from dpe_bench.problems import problem_of
from dpe_bench.problems.playing import PlayResult, Test
from dpe_gym.support import files
from solvers.solution import Status

Entry = dict[str, Any]

# Ratios in float32 move a DPE by about 1e-8 of itself.
_TOLERANCE = 1e-6


def replay(entry: Entry, test: Test) -> PlayResult | None:
    """Play a stored plan. None if it earns something else than it did, as it is then for another test."""
    try:
        played = problem_of(test).replay(entry, test)
    except ValueError:
        return None
    if not math.isclose(played.terms["dpe"], entry["dpe"], rel_tol=_TOLERANCE):
        return None
    upper_bound = None if np.isnan(entry["upper_bound"]) else float(entry["upper_bound"])
    return played._replace(
        status=Status(entry["status"]), seconds=float(entry["seconds"]), upper_bound=upper_bound
    )


def entry_of(played: PlayResult, test: Test) -> Entry:
    return problem_of(test).plan_of(played) | {
        "status": played.status,
        "seconds": played.seconds,
        "upper_bound": np.nan if played.upper_bound is None else played.upper_bound,
        "dpe": played.terms["dpe"],
    }


def read_entries(path: Path) -> list[Entry]:
    if not path.exists():
        return []
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return [dict(zip(arrays, values, strict=True)) for values in zip(*arrays.values(), strict=True)]


def write_entries(path: Path, entries: list[Entry]) -> None:
    content = io.BytesIO()
    arrays: dict[str, Any] = {name: _stacked([entry[name] for entry in entries]) for name in entries[0]}
    np.savez_compressed(content, **arrays)
    files.write_atomically(path, content.getvalue())


def _stacked(values: list[Any]) -> np.ndarray:
    """Stack the tests' values. Workloads differ in length, so their actions are padded with zeros."""
    if np.ndim(values[0]) != 1:
        return np.array(values)
    longest = max(map(len, values))
    return np.array([np.pad(value, (0, longest - len(value))) for value in values])
