"""Fixes in the order of users and time, and warnings of movement that cannot be."""

import unicodedata
import warnings
from pathlib import Path

import numpy as np

from dpe_gym.readers.sources import geography
from dpe_gym.readers.sources.fixes import Fixes
from dpe_gym.scenarios.traces import Traces
from dpe_gym.support.checks import Floats, Ints

MAX_SPEED_MPS = 100.0

_NOISE_M = 100.0  # a receiver's error, which is no jump however quick it is
_SEVERAL_USERS = "if these are several users, name their column in columns"


def as_traces(fixes: Fixes, position_m: Floats) -> Traces:
    """Sorted by user and time, from time 0. Of a user's fixes at one time, the first is kept."""
    present = np.flatnonzero(np.bincount(fixes.user))
    names = sorted({fixes.names[user] for user in present})
    _warn_of_twins(fixes.paths[0], names)
    rank = {name: index for index, name in enumerate(names)}
    user = np.array([rank.get(name, -1) for name in fixes.names])[fixes.user]
    # To 10 microseconds, as Unix times have no more digits.
    time_s = (fixes.time_s - fixes.time_s.min()).round(5)
    order = np.lexsort((time_s, user))
    user, time_s, position_m = user[order], time_s[order], position_m[order]
    same_user = user[1:] == user[:-1]
    if len(user) > 1 and not same_user.any():
        raise ValueError(
            f"{fixes.paths[0]}: each of its {len(user):,} users has a single point, so nobody moves; "
            "name the user's column in columns, or give a list of users as users_file"
        )
    repeats = np.flatnonzero(same_user & (np.diff(time_s) == 0)) + 1
    if len(repeats):
        _warn_of_merged_users(fixes, order, position_m, repeats)
        kept = np.delete(np.arange(len(order)), repeats)
        order, user, time_s, position_m = order[kept], user[kept], time_s[kept], position_m[kept]
    traces = Traces(tuple(names), np.searchsorted(user, np.arange(len(names) + 1)), time_s, position_m)
    _warn_of_jumps(fixes, order, user, traces)
    return traces


def _warn_of_merged_users(fixes: Fixes, order: Ints, position_m: Floats, repeats: Ints) -> None:
    """A logger repeats a second now and then. A user who is often in two places at once is several."""
    apart_m = np.linalg.norm(position_m[repeats] - position_m[repeats - 1], axis=1)
    elsewhere = repeats[apart_m > _NOISE_M]
    if len(elsewhere) > 1 and 4 * len(elsewhere) >= len(order):
        fix, other = order[elsewhere[0]], order[elsewhere[0] - 1]
        warnings.warn(
            f"{_place(fixes, fix)}: it has the user and time of row {fixes.line[other]} but lies elsewhere, "
            f"and is left out ({len(elsewhere):,} such rows in all); {_SEVERAL_USERS}",
            stacklevel=2,
        )


def _warn_of_jumps(fixes: Fixes, order: Ints, user: Ints, traces: Traces) -> None:
    step_s = np.diff(traces.time_s)
    step_m = np.hypot(np.diff(traces.position_m[:, 0]), np.diff(traces.position_m[:, 1]))
    jumps = np.flatnonzero((user[1:] == user[:-1]) & (step_m > _NOISE_M + MAX_SPEED_MPS * step_s))
    if not len(jumps):
        return
    step = jumps[0]
    more = f" ({len(jumps):,} such jumps in all)" if len(jumps) > 1 else ""
    hint = f"; {_SEVERAL_USERS}" if more and len(traces.names) == 1 else ""
    warnings.warn(
        f"{_place(fixes, order[step + 1])}: an impossible jump of {geography.length_text(step_m[step])} in "
        f"{step_s[step]:g} s by {traces.names[user[step]]!r}, from row {fixes.line[order[step]]}{more}{hint}",
        stacklevel=2,
    )


def _warn_of_twins(path: Path, names: list[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        first = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            warnings.warn(f"{path}: {first!r} and {name!r} are read as two users", stacklevel=2)
            return


def _place(fixes: Fixes, fix: int) -> str:
    return f"{fixes.paths[fixes.file[fix]]}, row {fixes.line[fix]}"
