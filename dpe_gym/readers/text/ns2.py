"""Movement files of ns-2, which ns-3 reads too, and which setdest, BonnMotion and SUMO write.

$node_(0) set X_ 100.0                              where the node starts
$ns_ at 2.0 "$node_(0) setdest 100.0 272.5 4.45"    it heads for x, y at this speed, and stops there
$ns_ at 9.0 "$node_(0) set X_ 80.0"                 it is put there at once
$ns_ at 12.0 "$node_(0) switch OFF"                 it is absent until switch ON
"""

import itertools
import math
import re
import statistics
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from dpe_gym.readers.text.delimited import NUMBER, uncommented_lines
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.messages import LeftOut, warn
from dpe_gym.readers.text.waypoints import INSTANT_S, Node, Nodes, Waypoint

_STATEMENT = re.compile(
    rf"""
    (?: \$\w+ \s+ at \s+ (?P<time>{NUMBER}) \s+ ["{{]? \s* \\? )?
    \$ (?P<node>\w+ (?:\(\w+\))?) \s+
    (?: (?: set \s+ (?P<axis>[XYZ])_ | setdest ) (?P<numbers> (?:\s+{NUMBER})+ )
      | (?: switch \s+ )? (?P<switch> (?i: on | off ) ) )
    \s* ["}}]? \s* ;?
    """,
    re.VERBOSE,
)
_MOVEMENT = re.compile(r"\bsetdest\b|\bset\s+[XYZ]_\s")
_RULE = (
    "ns-2 movement must have plain numbers and no negative time or speed, "
    'as in $node_(0) set X_ 100 or $ns_ at 2 "$node_(0) setdest 100 272.5 4.45"'
)
_TELEPORT_MPS = 1e6  # some files move a node at once by a setdest at such a speed
_MANY_NODES = 5


class _Command(NamedTuple):
    line: int
    time_s: float
    target: dict[str, float]  # by axis
    speed_mps: float | None  # None puts the node there at once


def read_nodes(content: Content) -> Nodes:
    """Read each node's path and presence. Heights count only for the length of a leg."""
    commands: dict[str, list[_Command]] = defaultdict(list)
    switches: dict[str, list[tuple[float, bool]]] = defaultdict(list)  # when, and whether it is on
    unused = LeftOut()
    for line, statement in uncommented_lines(content):
        match = _STATEMENT.fullmatch(statement)
        name = re.sub(r"^node_?\((\w+)\)$", r"\1", match["node"]) if match else ""
        if match and match["switch"]:
            switches[name].append((float(match["time"] or 0), match["switch"].lower() == "on"))
        elif match and (command := _command(line, match)):
            commands[name].append(command)
        elif _MOVEMENT.search(statement):
            raise ValueError(f"{content.path}, row {line}: {statement!r:.100} is not read; {_RULE}")
        elif "god_" not in statement:  # god_ holds hop counts, which follow from the movement
            unused.add(f"{content.path}, row {line}: this is no ns-2 movement, and Tcl is not run")
    unused.report()
    if not commands:
        raise ValueError(f"{content.path}: it has no node; each needs a start, as in $node_(0) set X_ 100.0")
    if not switches and (exported := _sumo_nodes(commands)):
        return exported
    nodes = {name: Node(_path(content.path, name, own)) for name, own in commands.items()}
    for name in nodes.keys() & switches:
        nodes[name] = nodes[name]._replace(present_s=_times_on(switches[name]))
    _warn_of_long_tail(content.path, {name: node for name, node in nodes.items() if name not in switches})
    return nodes


def _sumo_nodes(commands: dict[str, list[_Command]]) -> Nodes | None:
    """The vehicles, if SUMO exported the file. Each is present from its first setdest to its last.

    SUMO places a vehicle just before its first setdest, and then writes where it is in every time step.
    """
    nodes = {}
    steps_s: list[float] = []
    for name, own in commands.items():
        placing = list(itertools.takewhile(lambda command: command.speed_mps is None, own))
        moves = own[len(placing) :]
        start = {axis: value for command in placing for axis, value in command.target.items()}
        if not placing or not moves or any(move.speed_mps is None for move in moves):
            return None
        path = [Waypoint(move.line, move.time_s, move.target["X"], move.target["Y"]) for move in moves]
        if (path[0].x, path[0].y) != (start.get("X"), start.get("Y")):
            return None
        steps_s += [round(later.time_s - earlier.time_s, 4) for earlier, later in itertools.pairwise(path)]
        nodes[name] = Node(path, present_s=[(path[0].time_s, path[-1].time_s)])
    # Not all steps, as a vehicle misses some while SUMO teleports it out of a jam.
    is_regular = len(steps_s) > 1 and min(steps_s) > 0 and steps_s.count(min(steps_s)) > 0.9 * len(steps_s)
    return nodes if is_regular else None


def _times_on(switches: list[tuple[float, bool]]) -> list[tuple[float, float]]:
    """From when until when a node is on. Before its first switch it is in the other state."""
    switches = sorted(switches, key=lambda switch: switch[0])
    changes = [next(alike) for _, alike in itertools.groupby(switches, key=lambda switch: switch[1])]
    _, first_is_on = changes[0]
    times_s = [*([] if first_is_on else [0.0]), *(time_s for time_s, _ in changes), math.inf]
    pairs = zip(times_s[::2], times_s[1::2], strict=False)
    return [(on_s, off_s - INSTANT_S) for on_s, off_s in pairs if off_s - INSTANT_S > on_s]


def _command(line: int, match: re.Match[str]) -> _Command | None:
    time_s, numbers = float(match["time"] or 0), list(map(float, match["numbers"].split()))
    if time_s >= 0 and all(map(math.isfinite, [time_s, *numbers])):
        if match["axis"] and len(numbers) == 1:
            return _Command(line, time_s, {match["axis"]: numbers[0]}, None)
        *target, speed_mps = numbers
        if not match["axis"] and len(target) in (2, 3) and speed_mps >= 0:
            by_axis = dict(zip("XYZ", target, strict=False))
            return _Command(line, time_s, by_axis, speed_mps if speed_mps < _TELEPORT_MPS else None)
    return None


def _path(path: Path, name: str, commands: list[_Command]) -> list[Waypoint]:
    """A node's waypoints. Each command ends the leg before it, wherever the node has got to."""
    place = {"Z": 0.0}
    later = []
    for command in sorted(commands, key=lambda command: command.time_s):
        if command.time_s == 0 and command.speed_mps is None:
            place |= command.target
        else:
            later.append(command)
    if len(place) < 3:
        raise ValueError(
            f"{path}, row {commands[0].line}: node {name} has no start; give it one with set X_ and set Y_"
        )
    waypoints = [Waypoint(commands[0].line, 0.0, place["X"], place["Y"])]

    def mark(line: int, time_s: float) -> None:
        if time_s - waypoints[-1].time_s < INSTANT_S / 2:
            time_s = waypoints.pop().time_s
        waypoints.append(Waypoint(line, time_s, place["X"], place["Y"]))

    ends_s = [*(command.time_s for command in later), math.inf][1:]
    for (line, start_s, target, speed_mps), end_s in zip(later, ends_s, strict=True):
        if speed_mps is None:
            if waypoints[-1].time_s < start_s - INSTANT_S:
                mark(line, start_s - INSTANT_S)
            place |= target
        mark(line, start_s)
        distance_m = math.hypot(*(target[axis] - place[axis] for axis in target))
        if speed_mps and distance_m:
            needed_s = distance_m / speed_mps
            moving_s = min(needed_s, end_s - start_s)
            place |= {
                axis: place[axis] + (target[axis] - place[axis]) * moving_s / needed_s for axis in target
            }
            mark(line, start_s + moving_s)
    return waypoints


def _warn_of_long_tail(path: Path, nodes: Nodes) -> None:
    """Warn if one slow last leg outlasts the others by far, as the file gives no end of the simulation."""
    ends = {name: node.path[-1] for name, node in nodes.items() if node.path[-1].time_s}
    if len(ends) < _MANY_NODES:
        return
    slowest = max(ends, key=lambda name: ends[name].time_s)
    usual_s = statistics.median(end.time_s for end in ends.values())
    if ends[slowest].time_s > 2 * usual_s:
        warn(
            f"{path}, row {ends[slowest].line}: the trace lasts until node {slowest} stops at "
            f"{ends[slowest].time_s:,.0f} s, but half the nodes stand still from {usual_s:,.0f} s; to end it "
            "sooner, give each node a last setdest with speed 0"
        )
