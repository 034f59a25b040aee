"""The XML formats of traces as rows: GPX, and SUMO's floating-car data. A row's number is its line."""

import re
from collections.abc import Iterator
from xml.parsers import expat

from dpe_gym.readers.text.delimited import Row
from dpe_gym.readers.text.formats import Content

# SUMO copies its options into a comment. With this one, x and y are longitude and latitude.
_FCD_IN_DEGREES = re.compile(rb'<fcd-output\.geo\s+value="(true|1|yes|on)"', re.IGNORECASE)


def gpx_rows(content: Content) -> Iterator[Row]:
    """A row for each track point. Tracks of one name are one user; routes and waypoints are left out."""
    parser = expat.ParserCreate()
    found = [Row(0, ["user", "time", "latitude", "longitude"])]
    open_tags: list[str] = [""]
    text: list[str] = []
    point = Row(0, [])
    track_count, track_name = 0, ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal point, track_count, track_name
        open_tags.append(tag.rpartition(":")[2])
        text.clear()
        if open_tags[-1] == "trk":
            track_count += 1
            track_name = content.path.stem if track_count == 1 else f"{content.path.stem} {track_count}"
        elif open_tags[-1] == "trkpt":
            position = attributes.get("lat", "").strip(), attributes.get("lon", "").strip()
            point = Row(parser.CurrentLineNumber, [track_name, "", *position])

    def end(_: str) -> None:
        nonlocal point, track_name
        tag = open_tags.pop()
        if tag == "time" and open_tags[-1] == "trkpt":
            user, _, *position = point.cells
            point = Row(point.line, [user, "".join(text).strip(), *position])
        elif tag == "name" and open_tags[-1] == "trk":
            track_name = "".join(text).strip() or track_name
        elif tag == "trkpt":
            found.append(point)

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = text.append
    return _parse(content, parser, found)


def has_routes(content: Content) -> bool:
    return any(b"<rtept" in block or b":rtept" in block for block in content.blocks())


def fcd_rows(content: Content) -> Iterator[Row]:
    """A row for each vehicle and each person in each time step."""
    parser = expat.ParserCreate()
    axes = ["longitude", "latitude"] if _FCD_IN_DEGREES.search(content.head) else ["x", "y"]
    found = [Row(0, ["user", "time", *axes])]
    time = ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal time
        if tag == "timestep":
            time = attributes.get("time", "")
        elif tag in ("vehicle", "person"):
            # A person may have the same id as a vehicle.
            user = attributes.get("id", "") if tag == "vehicle" else f"person {attributes.get('id', '')}"
            cells = [user, time, attributes.get("x", ""), attributes.get("y", "")]
            found.append(Row(parser.CurrentLineNumber, cells))

    parser.StartElementHandler = start
    return _parse(content, parser, found)


def _parse(content: Content, parser: expat.XMLParserType, found: list[Row]) -> Iterator[Row]:
    """Feed the parser block by block, and hand on the rows that its handlers put into `found`."""

    def refuse_entity(name: str, *_: object) -> None:
        raise expat.ExpatError(f"it declares the entity {name!r}, and entities are not expanded")

    parser.EntityDeclHandler = refuse_entity
    try:
        for index, block in enumerate(content.blocks()):
            parser.Parse(block if index else block.lstrip(b" \t\r\n"))
            yield from found
            found.clear()
        parser.Parse(b"", True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise ValueError(f"{content.path}: the XML cannot be read: {error}") from None
    yield from found
