"""A file's bytes, unpacked if gzipped, and its true format, whatever its name says."""

import codecs
import dataclasses
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from dpe_gym.support import files

MAX_TEXT_BYTES = 200 * 2**20

# The formats that something here reads, as a message names them.
TEXT = "plain text"
XLSX = "an Excel workbook (.xlsx)"
GEOJSON = "GeoJSON"
GPX = "a GPX track"
PLT = "a Geolife track (.plt)"
FCD = "SUMO floating-car data"
NS2 = "ns-2 movement"
BONNMOTION = "BonnMotion movement (.movements)"
NPY = "a NumPy array (.npy)"
MATLAB = "a MATLAB file (.mat)"
SITE_FORMATS = (TEXT, XLSX, GEOJSON)
TRACE_FORMATS = (*SITE_FORMATS, GPX, PLT, FCD, NS2, BONNMOTION)

_BLOCK_BYTES = 2**20
_HEAD_BYTES = 2**16
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    rb"\x93NUMPY": NPY,
    rb"MATLAB 5\.0": MATLAB,
    rb"MATLAB 7\.3": "a MATLAB 7.3 file, which is HDF5 (save it with -v7)",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or another old or encrypted Office file",
    rb"PAR1[\x00-\x1f]": "a Parquet file",
    rb"ARROW1\x00|FEA1\x00": "an Arrow (Feather) file",
    rb"SQLite format 3\x00.{52}GP": "a GeoPackage (SQLite)",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"\x00\x00\x27\x0a": "an ESRI shapefile",
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{3}\x00": "a dBASE table (.dbf)",
    rb"fgb\x03": "a FlatGeobuf file",
    rb"\x00{3}.\x0a\x09OSMHeader": "an OpenStreetMap PBF file",
    rb".{8}\.FIT": "a Garmin FIT file",
    rb"%PDF-": "a PDF document",
    rb"\{\\rtf": "an RTF document",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"II\*\x00|MM\x00\*": "a TIFF image",
    rb"BZh\d1AY&SY": "a bzip2 archive (unpack it)",
    rb"\xfd7zXZ": "an xz archive (unpack it)",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive (unpack it)",
    rb"7z\xbc\xaf": "a 7-Zip archive (unpack it)",
    rb"Rar!\x1a": "a RAR archive (unpack it)",
    rb".{257}ustar": "a tar archive (unpack it)",
    rb"\x80[\x02-\x05]": "a Python pickle",
}
_ZIP_MEMBERS = {
    r"xl/workbook\.xml": XLSX,
    r"xl/workbook\.bin": "a binary Excel workbook (.xlsb)",
    r"word/document\.xml": "a Word document (.docx)",
    r"content\.xml": "an OpenDocument file (.ods)",
    r".*\.kml": "a KMZ file (zipped KML)",
    r".*\.shp": "a ZIP archive with an ESRI shapefile",
    r".*\.npy": "a NumPy archive (.npz)",
    r".*/data\.pkl": "a PyTorch file",
}
_XML_ROOTS = {
    "gpx": GPX,
    "fcd-export": FCD,
    "kml": "a KML file",
    "html": "an HTML page",
    "osm": "an OpenStreetMap XML file",
    "trainingcenterdatabase": "a TCX file",
    "net": "a SUMO network (XML), not the output of sumo --fcd-output",
    "routes": "a SUMO route file (XML), not the output of sumo --fcd-output",
}
_XML_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_XML_ROOT = re.compile(r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?([A-Za-z_][\w.-]*)", re.IGNORECASE)
_JSON = re.compile(r'\x1e?\{\s*"|\[\s*[{\[]\s*["\d\[-]')
_GEOJSON = re.compile(r'"(features|geometry|coordinates)"\s*:\s*[{\[]')
_NS2 = re.compile(r"^[ \t]*\$\w[^#\r\n]{0,200}\s(set\s+[XYZ]_|setdest)\s", re.MULTILINE)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


@dataclasses.dataclass(frozen=True)
class Content:
    """A user's file, which can be read again and again."""

    path: Path
    limit: int  # bytes, after unpacking
    piped: bytes | None = None  # a pipe can be read only once
    gzipped: bool = False
    head: bytes = b""
    format: str = TEXT

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") if self.piped is None else io.BytesIO(self.piped) as file:
                yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if self.gzipped else file
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise ValueError(f"{self.path}: the gzip file is damaged or cut short ({error})") from None
        except OSError as error:
            raise ValueError(f"{self.path}: cannot be read ({error.strerror})") from None

    def blocks(self) -> Iterator[bytes]:
        size = 0
        with self.stream() as stream:
            while block := stream.read(_BLOCK_BYTES):
                size += len(block)
                check_bytes(self.path, size, self.limit)
                yield block

    def whole(self) -> bytes:
        """All bytes, for formats that have to be in memory at once."""
        limit = min(self.limit, files.MAX_FILE_BYTES)
        if self.piped is None:
            check_bytes(self.path, self.path.stat().st_size, limit)
        return b"".join(dataclasses.replace(self, limit=limit).blocks())

    def require(self, formats: Collection[str], wanted: str) -> None:
        if self.format not in formats:
            raise ValueError(f"{self.path}: this is {self.format}; {wanted}")


def open_content(path: Path, limit: int = MAX_TEXT_BYTES) -> Content:
    if path.is_file():
        check_bytes(path, path.stat().st_size, limit)
        content = Content(path, limit)
    else:
        content = Content(path, limit, piped=files.read_bytes(path, MAX_TEXT_BYTES))
    with content.stream() as stream:
        content = dataclasses.replace(content, gzipped=stream.read(2) == b"\x1f\x8b")
    with content.stream() as stream:
        content = dataclasses.replace(content, head=stream.read(_HEAD_BYTES))
    return dataclasses.replace(content, format=_format(content))


def check_bytes(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{path}: the file is larger than the limit of {limit // 2**20:,} MB")


def marked_encoding(head: bytes) -> str:
    """UTF-16 or UTF-32 where the first bytes show it, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:200]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _format(content: Content) -> str:
    if content.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_format(content)
    for signature, name in _SIGNATURES.items():
        if re.match(signature, content.head, re.DOTALL):
            return name
    # MATLAB's version 4 has no signature.
    if content.path.suffix.lower() == ".mat" and b"\x00\x00" in content.head[:4]:
        return MATLAB
    text = content.head.decode(marked_encoding(content.head), errors="replace")
    found = _text_format(text.lstrip("\ufeff \t\r\n").rstrip("\x00"))
    # BonnMotion's bare numbers have no signature either.
    return BONNMOTION if found == TEXT and ".movements" in content.path.suffixes[-2:] else found


def _zip_format(content: Content) -> str:
    with content.stream() as stream:
        try:
            members = zipfile.ZipFile(stream).namelist()
        except zipfile.BadZipFile:
            return "a damaged ZIP archive or Excel workbook"
    for pattern, name in _ZIP_MEMBERS.items():
        if any(re.fullmatch(pattern, member) for member in members):
            return name
    return "a ZIP archive (unpack it)"


def _text_format(text: str) -> str:
    if len(_CONTROL.findall(text[:2000])) > 3 + 0.04 * len(text[:2000]):
        return "binary data of an unknown format"
    if text.startswith("Geolife trajectory"):
        return PLT
    if "$" in text and _NS2.search(text.replace("\r", "\n")):
        return NS2
    if _JSON.match(text):
        return GEOJSON if _GEOJSON.search(text) else "JSON, but not GeoJSON"
    if text.startswith("<") and (root := _XML_ROOT.search(_XML_COMMENT.sub("", text))):
        if root[1].lower() in _XML_ROOTS:
            return _XML_ROOTS[root[1].lower()]
        if text.startswith(("<?xml", "<!")) or text.rstrip().endswith(">"):
            return f"an XML file with the root <{root[1]}>"
    return TEXT
