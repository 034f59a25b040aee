"""BonnMotion's .movements: a line for each node, with time, x and y for each waypoint, and z after #3D."""

import itertools
import math
import re
from collections.abc import Iterator

from dpe_gym.readers.text import delimited
from dpe_gym.readers.text.formats import Content, marked_encoding
from dpe_gym.readers.text.waypoints import Node, Nodes, Waypoint

_NUMBER = re.compile(delimited.NUMBER)
_ENOUGH_LINES = 20
_LAYOUTS = {3: "time, x and y", 4: "time, x, y and z"}


def read_nodes(content: Content) -> Nodes:
    """Read each node's waypoints. Nodes are named by their number, from 0, and heights are dropped."""
    lines = dict(_numbers(content))
    if not lines:
        raise ValueError(f"{content.path}: it has no nodes; each line must have a node's waypoints")
    width = _width(content, list(lines.values()))
    nodes = {}
    for node, (line, numbers) in enumerate(lines.items()):
        if not _fits(numbers, width):
            raise ValueError(
                f"{content.path}, row {line}: its {len(numbers):,} numbers are not BonnMotion's waypoints; "
                f"each must have {_LAYOUTS[width]}, in the order of time"
            )
        starts = range(0, len(numbers), width)
        nodes[str(node)] = Node([Waypoint(line, *numbers[start : start + 3]) for start in starts])
    return nodes


def is_movements(content: Content) -> bool:
    """Whether a file of another name has BonnMotion's lines: from time 0, and ragged or ending together."""
    try:
        lines = [numbers for _, numbers in itertools.islice(_numbers(content), _ENOUGH_LINES)]
    except ValueError:
        return False
    width = _width(content, lines)
    if not lines or not all(_fits(numbers, width) and numbers[0] == 0 for numbers in lines):
        return False
    ends = {numbers[-width] for numbers in lines}
    return max(ends) > 0 and (len(ends) == 1 or len(set(map(len, lines))) > 1)


def _width(content: Content, lines: list[list[float]]) -> int:
    """The numbers per waypoint: 4 after #3D or, as OMNeT++ omits that mark, if only 4 fits; else 3."""
    first_line = next(delimited.lines(content, marked_encoding(content.head)), "")
    if first_line.replace(" ", "").upper().startswith("#3D"):
        return 4
    fitting = [width for width in _LAYOUTS if all(_fits(numbers, width) for numbers in lines)]
    return fitting[0] if fitting else 3


def _fits(numbers: list[float], width: int) -> bool:
    times = numbers[::width]
    return not len(numbers) % width and times == sorted(times)


def _numbers(content: Content) -> Iterator[tuple[int, list[float]]]:
    for line, text in delimited.uncommented_lines(content):
        for word in text.split():
            if not _NUMBER.fullmatch(word) or math.isinf(float(word)):
                raise ValueError(
                    f"{content.path}, row {line}: {word!r:.40} is not a number; "
                    "BonnMotion has numbers such as 12.5, with spaces between"
                )
        yield line, list(map(float, text.split()))
