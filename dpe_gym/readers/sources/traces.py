"""Sorting a trace's points by user and time, and warning of impossible movement."""

import unicodedata
from pathlib import Path

import numpy as np

from dpe_gym.readers.sources import geography
from dpe_gym.readers.sources.trace_points import TracePoints
from dpe_gym.readers.text.messages import warn
from dpe_gym.readers.text.waypoints import INSTANT_S
from dpe_gym.scenarios.traces import MAX_FIXES, Traces
from dpe_gym.support.checks import Floats, Ints

MAX_SPEED_MPS = 100.0

_NOISE_M = 100.0  # a receiver's error, which is no jump however quick it is
_SEVERAL_USERS = "if these are several users, name their column in columns"


def as_traces(points: TracePoints, position_m: Floats, session_step_s: float) -> Traces:
    """Sort the points by user and time, from time 0. Of a user's points at one time, the first is kept."""
    present = np.flatnonzero(np.bincount(points.user))
    names = sorted({points.names[user] for user in present})
    _warn_of_similar_names(points.paths[0], names)
    rank = {name: index for index, name in enumerate(names)}
    user = np.array([rank.get(name, -1) for name in points.names])[points.user]
    # To 10 microseconds, as Unix times have no more digits.
    time_s = (points.time_s - points.time_s.min()).round(5)
    order = np.lexsort((time_s, user))
    time_s = time_s[order]
    if points.end_s is not None:
        end_s = (points.end_s - points.time_s.min())[order]
        order, time_s = _session_points(points, order, user[order], time_s, end_s.round(5), session_step_s)
    user, position_m = user[order], position_m[order]
    same_user = user[1:] == user[:-1]
    if len(user) > 1 and not same_user.any():
        raise ValueError(
            f"{points.paths[0]}: each of its {len(user):,} users has a single point, so nobody moves; "
            "name the user's column in columns, or give a list of users as users_file"
        )
    repeats = np.flatnonzero(same_user & (np.diff(time_s) == 0)) + 1
    if len(repeats):
        _warn_of_merged_users(points, order, position_m, repeats)
        kept = np.delete(np.arange(len(order)), repeats)
        order, user, time_s, position_m = order[kept], user[kept], time_s[kept], position_m[kept]
    traces = Traces(tuple(names), np.searchsorted(user, np.arange(len(names) + 1)), time_s, position_m)
    if points.end_s is None:  # from one session to the next, a user does change place at once
        _warn_of_jumps(points, order, user, traces)
    return traces


def _session_points(
    points: TracePoints, order: Ints, user: Ints, start_s: Floats, end_s: Floats, step_s: float
) -> tuple[Ints, Floats]:
    """The row and the time of points that fill each session, at most `step_s` apart.

    The sessions are sorted by user and start. Of two that overlap, the later one gives the place.
    """
    if np.any(end_s < start_s):
        raise ValueError(
            f"{_place(points, order[np.argmax(end_s < start_s)])}: this session ends before it starts; "
            "correct it, or name the right columns as time and end_time in columns"
        )
    by_end = np.lexsort((end_s, user))
    latest_end_s = end_s[by_end[np.maximum.accumulate(np.argsort(by_end))]]  # of the user's sessions so far
    next_start_s = np.append(np.where(user[1:] == user[:-1], start_s[1:], np.inf), np.inf)
    if (overlaps := np.flatnonzero(next_start_s < end_s)).size > max(1, len(order) / 4):
        warn(
            f"{_place(points, order[overlaps[0]])}: this session overlaps its user's next, "
            f"as {len(overlaps):,} do in all; {_SEVERAL_USERS}"
        )
    length_s = np.maximum(np.minimum(latest_end_s, next_start_s - INSTANT_S) - start_s, 0)
    n_steps = np.ceil(length_s / step_s).astype(np.int64)
    if np.sum(n_steps + 1) > MAX_FIXES:
        raise ValueError(
            f"{points.paths[0]}: at a point every {step_s:g} s, its sessions pass the limit of {MAX_FIXES:,} "
            "points; keep a smaller area, with centre and radius_m"
        )
    session = np.repeat(np.arange(len(order)), n_steps + 1)
    step = np.arange(len(session)) - np.searchsorted(session, session)
    return order[session], start_s[session] + np.minimum(step * step_s, length_s[session])


def _warn_of_merged_users(points: TracePoints, order: Ints, position_m: Floats, repeats: Ints) -> None:
    """Warn if a user is often in two places at once. A logger may repeat a second now and then."""
    apart_m = np.linalg.norm(position_m[repeats] - position_m[repeats - 1], axis=1)
    elsewhere = repeats[apart_m > _NOISE_M]
    if len(elsewhere) > 1 and 4 * len(elsewhere) >= len(order):
        point, other = order[elsewhere[0]], order[elsewhere[0] - 1]
        warn(
            f"{_place(points, point)}: it has the user and time of row {points.line[other]} but lies "
            f"elsewhere, and is left out ({len(elsewhere):,} such rows in all); {_SEVERAL_USERS}"
        )


def _warn_of_jumps(points: TracePoints, order: Ints, user: Ints, traces: Traces) -> None:
    step_s = np.diff(traces.time_s)
    step_m = np.hypot(*np.diff(traces.position_m, axis=0).T)
    jumps = np.flatnonzero((user[1:] == user[:-1]) & (step_m > _NOISE_M + MAX_SPEED_MPS * step_s))
    if not len(jumps):
        return
    step = jumps[0]
    more = f" ({len(jumps):,} such jumps in all)" if len(jumps) > 1 else ""
    hint = f"; {_SEVERAL_USERS}" if more and len(traces.names) == 1 else ""
    warn(
        f"{_place(points, order[step + 1])}: an impossible jump of {geography.length_text(step_m[step])} in "
        f"{step_s[step]:g} s by {traces.names[user[step]]!r}, from row {points.line[order[step]]}{more}{hint}"
    )


def _warn_of_similar_names(path: Path, names: list[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        first = spellings.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            warn(f"{path}: {first!r} and {name!r} are read as two users")
            return


def _place(points: TracePoints, point: int) -> str:
    return f"{points.paths[points.file[point]]}, row {points.line[point]}"
