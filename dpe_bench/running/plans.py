"""Plans as .npz files.

A file has one entry for each test, of `server` (T, N), `ratios` (T, 6, N), `status`, `seconds`,
`upper_bound` and `dpe`. A plan whose resources are shared exactly needs no ratios.
"""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dpe_bench.problems.playing import Played, Test, play
from dpe_gym import Allocation
from dpe_gym.model.allocation import stacked_ratios
from dpe_gym.model.rollout import Replay
from dpe_gym.support import files
from solvers import Policy
from solvers.planning.hindsight import ServerPlan
from solvers.solution import Status

Entry = dict[str, Any]

# Ratios in float32 move a DPE by about 1e-8 of itself.
_TOLERANCE = 1e-6


def _as_policy(entry: Entry) -> Policy:
    servers = entry["server"].astype(np.int64)
    if "ratios" not in entry:
        return ServerPlan(servers)
    return Replay(
        Allocation(server, *ratios) for server, ratios in zip(servers, entry["ratios"], strict=True)
    )


def replay(entry: Entry, test: Test) -> Played | None:
    """None if the plan earns something else than when it was made: then it is for another test."""
    try:
        slots = play(_as_policy(entry), test).slots
    except ValueError:
        return None
    if not math.isclose(np.mean([slot.dpe for slot in slots]), entry["dpe"], rel_tol=_TOLERANCE):
        return None
    upper_bound = None if np.isnan(entry["upper_bound"]) else float(entry["upper_bound"])
    return Played(slots, Status(entry["status"]), float(entry["seconds"]), upper_bound)


def entry_of(played: Played, ratio_type: DTypeLike | None) -> Entry:
    """With no `ratio_type`, only the servers are kept."""
    allocations = played.allocations
    entry = {
        "server": np.array([allocation.server for allocation in allocations], np.uint16),
        "status": played.status,
        "seconds": played.seconds,
        "upper_bound": np.nan if played.upper_bound is None else played.upper_bound,
        "dpe": np.mean([slot.dpe for slot in played.slots]),
    }
    if ratio_type is not None:
        entry["ratios"] = np.array([stacked_ratios(allocation) for allocation in allocations], ratio_type)
    return entry


def read_entries(path: Path) -> list[Entry]:
    if not path.exists():
        return []
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return [dict(zip(arrays, values, strict=True)) for values in zip(*arrays.values(), strict=True)]


def write_entries(path: Path, entries: list[Entry]) -> None:
    content = io.BytesIO()
    arrays: dict[str, Any] = {name: np.array([entry[name] for entry in entries]) for name in entries[0]}
    np.savez_compressed(content, **arrays)
    files.write_atomically(path, content.getvalue())
