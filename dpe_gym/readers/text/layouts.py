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

from dpe_gym.readers.text import delimited, formats, headings, systems, tracks
from dpe_gym.readers.text.delimited import Batch, Row
from dpe_gym.readers.text.formats import Content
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
    """Roughly, and far faster than reading them, so that a file past a limit is refused at once."""
    if content.format in (formats.TEXT, formats.PLT):
        return max(delimited.count_lines(content) - HEAD_ROWS, 0)
    if content.format in (formats.GPX, formats.FCD):
        tag = b"<trkpt " if content.format == formats.GPX else b"<vehicle "
        return sum(block.count(tag) for block in content.blocks())
    return 0  # the limit on their bytes is the tighter one


def views(content: Content) -> list[View]:
    """The likeliest comes first."""
    if content.format == formats.XLSX:
        return sheets(content)
    if content.format == formats.GEOJSON:
        return [View(_geojson_rows(content).__iter__)]
    if content.format == formats.GPX:
        return [View(functools.partial(tracks.gpx_rows, content))]
    if content.format == formats.FCD:
        return [View(functools.partial(tracks.fcd_rows, content))]
    encoding = delimited.encoding_of(content)

    def text_view(separator: str) -> View:
        return View(
            lambda: delimited.rows(content.path, delimited.lines(content, encoding), separator),
            separator,
            quick_batches=lambda: delimited.batches(
                content.path, delimited.lines(content, encoding), separator
            ),
        )

    def plt_rows() -> Iterator[Row]:
        yield _PLT_HEADER
        yield from (row for row in text_view(",").rows() if row.line > _PLT_HEADER.line)

    if content.format == formats.PLT:
        return [text_view(",")._replace(rows=plt_rows)]
    sample = list(itertools.islice(delimited.lines(content, encoding), 2 * HEAD_ROWS))
    separators = dict.fromkeys(delimited.evident_separator(sample) + delimited.SEPARATORS)
    return list(map(text_view, separators))


def sheets(content: Content) -> list[View]:
    import openpyxl

    packed = content.whole()
    unpacked_bytes = sum(member.file_size for member in zipfile.ZipFile(BytesIO(packed)).infolist())
    formats.check_bytes(content.path, unpacked_bytes, 5 * formats.MAX_TEXT_BYTES)
    # openpyxl raises whatever its parsers do.
    damage = (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, TypeError, ValueError, OSError)

    def refusal(error: Exception) -> ValueError:
        return ValueError(f"{content.path}: not a readable Excel workbook ({error})")

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs state a wrong size
        try:
            for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                if any(cells := list(map(_text, values))):
                    yield Row(line, cells)
        except damage as error:
            raise refusal(error) from None

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles
            workbook = openpyxl.load_workbook(BytesIO(packed), read_only=True, data_only=True)
    except damage as error:
        raise refusal(error) from None
    return [View(functools.partial(rows, sheet), sheet=sheet.title) for sheet in workbook.worksheets]


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _geojson_rows(content: Content) -> list[Row]:
    """A row for each point, numbered as its feature is, with the properties as further columns."""
    text = content.whole().decode(delimited.encoding_of(content), errors="replace").lstrip("\ufeff")
    with files.located(content.path):
        try:
            document = json.loads(text)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"not valid GeoJSON ({error})") from None
        features = _features(document)
    properties = dict.fromkeys(key for feature in features for key in feature.get("properties") or {})
    kept = [key for key in properties if headings.key(key) not in headings.AXES]
    rows = [Row(0, [*_geojson_axes(document), *kept, FEATURE_ID])]
    for number, feature in enumerate(features, start=1):
        stated = feature.get("properties") or {}
        others = [*(_text(stated.get(key)) for key in kept), _text(feature.get("id"))]
        with files.located(f"{content.path}, feature {number}"):
            rows += [Row(number, [*point, *others]) for point in _points(feature.get("geometry"))]
    return rows


def _features(document: Any) -> list[dict[str, Any]]:
    features = document
    if isinstance(document, dict):
        bare_geometry = "coordinates" in document
        features = document.get("features", [{"geometry": document} if bare_geometry else document])
    if not isinstance(features, list) or not all(map(_is_feature, features)):
        raise ValueError("this is JSON, but not GeoJSON: it must be a FeatureCollection of points")
    return features


def _is_feature(entry: Any) -> bool:
    return isinstance(entry, dict) and "geometry" in entry and isinstance(entry.get("properties") or {}, dict)


def _geojson_axes(document: Any) -> list[str]:
    """A projected system is named where a heading has its unit, so the user is asked for that."""
    crs = document.get("crs") if isinstance(document, dict) else None
    if isinstance(crs, dict) and isinstance(crs.get("properties"), dict):
        crs = next(filter(None, map(crs["properties"].get, ("name", "code", "urn", "href"))), crs)
    if crs is None or systems.is_in_degrees(str(crs)):
        return ["longitude", "latitude"]
    system = systems.short_name(str(crs)) or "projected"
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
