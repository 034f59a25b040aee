"""A simulator's nodes as rows. A node goes straight from one waypoint to the next, and is never absent."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from dpe_gym.readers.text.delimited import Row

_HEADER = Row(0, ["user", "time (s)", "x (m)", "y (m)"])
# Times are kept to 10 microseconds, and rounding must not stretch a step into a gap.
_MARGIN = 0.999


class Waypoint(NamedTuple):
    line: int
    time_s: float
    x: float
    y: float


# For each node's name, its waypoints in the order of time.
Nodes = Mapping[str, list[Waypoint]]


def span_s(nodes: Nodes) -> tuple[float, float]:
    return min(path[0].time_s for path in nodes.values()), max(path[-1].time_s for path in nodes.values())


def rows(nodes: Nodes, step_s: float) -> Iterator[Row]:
    """With points at most `step_s` apart, so that neither a pause nor a long leg is a gap in the trace."""
    yield _HEADER
    start_s, end_s = span_s(nodes)
    for name, path in nodes.items():
        before = [path[0]._replace(time_s=start_s)] if path[0].time_s > start_s else []
        after = [path[-1]._replace(time_s=end_s)] if path[-1].time_s < end_s else []
        for line, *numbers in _filled([*before, *path, *after], step_s):
            yield Row(line, [name, *map(repr, numbers)])


def _filled(path: list[Waypoint], step_s: float) -> Iterator[Waypoint]:
    yield path[0]
    for start, end in itertools.pairwise(path):
        n_steps = math.ceil((end.time_s - start.time_s) / (_MARGIN * step_s))
        for step in range(1, n_steps):
            time_s, x, y = (a + (b - a) * step / n_steps for a, b in zip(start[1:], end[1:], strict=True))
            yield Waypoint(end.line, time_s, x, y)
        yield end
