"""A simulator's nodes as the rows of a trace. A node goes straight from one waypoint to the next."""

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from dpe_gym.readers.text.delimited import Row

INSTANT_S = 1e-4  # how long a change of place takes that a file gives as immediate

_HEADER = Row(0, ["user", "time (s)", "x (m)", "y (m)"])
# Times are kept to 10 microseconds, and rounding must not stretch a step into a gap.
_MARGIN = 0.999


class Waypoint(NamedTuple):
    line: int
    time_s: float
    x: float
    y: float


class Node(NamedTuple):
    path: list[Waypoint]  # in the order of time
    present_s: Sequence[tuple[float, float]] = ((-math.inf, math.inf),)  # from when until when


Nodes = Mapping[str, Node]


def present_paths(nodes: Nodes) -> list[tuple[str, list[Waypoint]]]:
    """A name and a path for each time that a node is present, until the last node stops or leaves."""
    stays = [(name, node.path, *times_s) for name, node in nodes.items() for times_s in node.present_s]
    start_s = min(node.path[0].time_s for node in nodes.values())
    ends_s = [max(path[-1].time_s, on_s) if math.isinf(off_s) else off_s for _, path, on_s, off_s in stays]
    end_s = max(ends_s, default=start_s)
    return [(name, _part(path, max(on_s, start_s), min(off_s, end_s))) for name, path, on_s, off_s in stays]


def rows(paths: list[tuple[str, list[Waypoint]]], step_s: float) -> Iterator[Row]:
    """Rows at most `step_s` apart, so that neither a pause nor a long leg is a gap in the trace."""
    yield _HEADER
    for name, path in paths:
        for line, *numbers in _filled(path, step_s):
            yield Row(line, [name, *map(repr, numbers)])


def _part(path: list[Waypoint], start_s: float, end_s: float) -> list[Waypoint]:
    """The path from `start_s` to `end_s`. Before its first waypoint and after its last, a node stands."""
    first = bisect.bisect_left(path, start_s, key=lambda waypoint: waypoint.time_s)
    after = bisect.bisect_right(path, end_s, key=lambda waypoint: waypoint.time_s)
    part = path[first:after]
    if not part or part[0].time_s > start_s:
        part.insert(0, _at(start_s, path[max(first - 1, 0) : first + 1]))
    if part[-1].time_s < end_s:
        part.append(_at(end_s, path[max(after - 1, 0) : after + 1]))
    return part


def _at(time_s: float, leg: list[Waypoint]) -> Waypoint:
    """Where a node is on a leg between two waypoints, or at one."""
    start, end = leg[0], leg[-1]
    share = (time_s - start.time_s) / (end.time_s - start.time_s) if len(leg) > 1 else 0.0
    x, y = start.x + share * (end.x - start.x), start.y + share * (end.y - start.y)
    return Waypoint(end.line, time_s, x, y)


def _filled(path: list[Waypoint], step_s: float) -> Iterator[Waypoint]:
    yield path[0]
    for start, end in itertools.pairwise(path):
        n_steps = math.ceil((end.time_s - start.time_s) / (_MARGIN * step_s))
        for step in range(1, n_steps):
            time_s, x, y = (a + (b - a) * step / n_steps for a, b in zip(start[1:], end[1:], strict=True))
            yield Waypoint(end.line, time_s, x, y)
        yield end
