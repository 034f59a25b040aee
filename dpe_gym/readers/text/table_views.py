"""Every format as rows of text cells, which is all that the readers of sites and traces see."""

import functools
import itertools
import json
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from io import BytesIO
from typing import Any, NamedTuple

from dpe_gym.readers.text import crs, delimited, formats, headings, xml_traces
from dpe_gym.readers.text.delimited import Batch, Row
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.messages import refusing
from dpe_gym.support import files

HEAD_ROWS = 50
FEATURE_ID = "feature_id"  # the heading of GeoJSON's ids

_PLT_HEADER = Row(6, ["latitude", "longitude", "", "altitude", "days", "date", "time"])


class View(NamedTuple):
    """One way to see a file as a table: text cut at one separator, or one sheet of a workbook."""

    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    sheet: str = ""
    quick_batches: Callable[[], Iterator[Batch]] | None = None

    def batches(self) -> Iterator[Batch]:
        return delimited.batched(self.rows()) if self.quick_batches is None else self.quick_batches()


def count_rows(content: Content) -> int:
    """Count the rows roughly, but far faster than by reading, to refuse a file past a limit at once."""
    if content.format in (formats.TEXT, formats.PLT):
        return max(delimited.count_lines(content) - HEAD_ROWS, 0)
    if content.format in (formats.GPX, formats.FCD):
        tag = b"<trkpt " if content.format == formats.GPX else b"<vehicle "
        return sum(block.count(tag) for block in content.blocks())
    return 0  # the limit on their bytes is the tighter one


def views(content: Content) -> list[View]:
    """Each way to see the file as a table, the likeliest first."""
    if content.format == formats.XLSX:
        return sheets(content)
    if content.format == formats.GEOJSON:
        return [View(_geojson_rows(content).__iter__)]
    if content.format in (formats.GPX, formats.FCD):
        xml_rows = xml_traces.gpx_rows if content.format == formats.GPX else xml_traces.fcd_rows
        return [View(functools.partial(xml_rows, content))]
    lines = functools.partial(delimited.lines, content, delimited.encoding_of(content))

    def text_view(separator: str) -> View:
        rows = functools.partial(delimited.rows, content.path, separator=separator)
        batches = functools.partial(delimited.batches, content.path, separator=separator)
        return View(lambda: rows(lines()), separator, quick_batches=lambda: batches(lines()))

    def plt_rows() -> Iterator[Row]:
        yield _PLT_HEADER
        yield from (row for row in text_view(",").rows() if row.line > _PLT_HEADER.line)

    if content.format == formats.PLT:
        return [text_view(",")._replace(rows=plt_rows)]
    likeliest = delimited.evident_separator(list(itertools.islice(lines(), 2 * HEAD_ROWS)))
    return list(map(text_view, dict.fromkeys(likeliest + delimited.SEPARATORS)))


def sheets(content: Content) -> list[View]:
    import openpyxl

    packed = content.whole()
    unpacked_bytes = sum(member.file_size for member in zipfile.ZipFile(BytesIO(packed)).infolist())
    formats.check_bytes(content.path, unpacked_bytes, 5 * formats.MAX_TEXT_BYTES)
    # openpyxl raises whatever its parsers do.
    damage = (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, TypeError, ValueError, OSError)
    refusal = f"{content.path}: not a readable Excel workbook"

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs state a wrong size
        with refusing(damage, refusal):
            for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                if any(cells := list(map(_text, values))):
                    yield Row(line, cells)

    with refusing(damage, refusal), warnings.catch_warnings(action="ignore"):  # it warns about styles
        workbook = openpyxl.load_workbook(BytesIO(packed), read_only=True, data_only=True)
    return [View(functools.partial(rows, sheet), sheet=sheet.title) for sheet in workbook.worksheets]


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _geojson_rows(content: Content) -> list[Row]:
    """A row for each point, numbered as its feature is, with the properties as further columns."""
    text = content.whole().decode(delimited.encoding_of(content), errors="replace").lstrip("\ufeff")
    with refusing((json.JSONDecodeError, RecursionError), f"{content.path}: not valid GeoJSON"):
        document = json.loads(text)
    features = document
    if isinstance(document, dict):
        is_bare_geometry = "coordinates" in document
        features = document.get("features", [{"geometry": document} if is_bare_geometry else document])
    if not isinstance(features, list) or not all(map(_is_feature, features)):
        raise ValueError(f"{content.path}: this is JSON, but not GeoJSON, a FeatureCollection of points")
    properties = dict.fromkeys(key for feature in features for key in feature.get("properties") or {})
    kept = [key for key in properties if headings.key(key) not in headings.AXES]
    rows = [Row(0, [*_geojson_axes(document), *kept, FEATURE_ID])]
    for number, feature in enumerate(features, start=1):
        stated = feature.get("properties") or {}
        others = [*(_text(stated.get(key)) for key in kept), _text(feature.get("id"))]
        with files.located(f"{content.path}, feature {number}"):
            rows += [Row(number, [*point, *others]) for point in _points(feature.get("geometry"))]
    return rows


def _is_feature(entry: Any) -> bool:
    return isinstance(entry, dict) and "geometry" in entry and isinstance(entry.get("properties") or {}, dict)


def _geojson_axes(document: Any) -> list[str]:
    """The headings of the coordinates. A projected system stands in the unit's place: "x (EPSG:27700)"."""
    named = document.get("crs") if isinstance(document, dict) else None
    if isinstance(named, dict) and isinstance(named.get("properties"), dict):
        named = next(filter(None, map(named["properties"].get, ("name", "code", "urn", "href"))), named)
    if named is None or crs.is_in_degrees(str(named)):
        return ["longitude", "latitude"]
    system = crs.short_name(str(named)) or "projected"
    return [f"x ({system})", f"y ({system})"]


def _points(geometry: Any) -> list[list[str]]:
    if geometry is None:
        return [["", ""]]
    kind = geometry.get("type") if isinstance(geometry, dict) else None
    if kind not in ("Point", "MultiPoint"):
        raise ValueError(f"its geometry is {kind or 'not GeoJSON'}; only Point and MultiPoint are read")
    coordinates = geometry.get("coordinates")
    points = [coordinates] if kind == "Point" else coordinates
    if not isinstance(points, list) or not all(isinstance(point, list) for point in points):
        raise ValueError(f"its coordinates are {coordinates!r:.60}; a point is [longitude, latitude]")
    return [[_text(value) for value in [*point, None, None][:2]] for point in points]
