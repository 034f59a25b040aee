"""Reading and writing files: atomic writes, versioned JSON, safe CSV and locked folders."""

import csv
import hashlib
import io
import json
import os
import re
import reprlib
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

FORMAT = 1
MAX_FILE_BYTES = 500 * 2**20

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@]")

PathLike = str | os.PathLike[str]


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that readers see the old one or the whole new one, also after a kill."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    chunks: list[bytes] = []
    try:
        with path.open("rb") as file:
            # A pipe or a device reports size 0, so what is read is counted as well.
            stated, count = os.fstat(file.fileno()).st_size, 0
            while max(stated, count) <= limit and (chunk := file.read(2**20)):
                chunks.append(chunk)
                count += len(chunk)
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror})") from None
    if max(stated, count) > limit:
        raise ValueError(f"{path}: the file is larger than the limit of {limit // 2**20} MB")
    return b"".join(chunks)


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file name, or another place, in front of any ValueError raised inside."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def write_json(path: Path, document: Mapping[str, Any], *, compact: bool = False) -> None:
    text = json.dumps({"format": FORMAT, **document}, indent=None if compact else 1, allow_nan=False)
    write_atomically(path, text + "\n")


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """The rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    for row in rows:
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row
        )
    return buffer.getvalue()


def csv_records(records: Sequence[Mapping[str, Any]]) -> str:
    """The records as CSV, with a column for each key that any record has."""
    columns = list({name: None for record in records for name in record})
    return csv_text([columns, *([record.get(name) for name in columns] for record in records)])


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create `folder`, and keep other runs out of it."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; the output must be a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"{folder} is in use by another run") from None
    try:
        yield
    finally:
        lock.release()


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    """How the settings of an earlier run differ from the given ones; empty if they do not."""
    found = []
    for key in {**stored, **given}:
        old, new = stored.get(key), given.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            found.append(differences(old, new))
        elif old != new:
            found.append(f"{key} was {reprlib.repr(old)}, now {reprlib.repr(new)}")
    return "; ".join(filter(None, found))


def read_json(path: Path) -> dict[str, Any]:
    """The document in `path`, without its format key."""
    content = read_bytes(path)
    with located(path):
        try:
            return without_format(json.loads(content))
        except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
            raise ValueError(f"not valid JSON ({error})") from None


def without_format(document: Any) -> dict[str, Any]:
    if not isinstance(document, Mapping):
        raise ValueError(f"expected an object of named fields, not {type(document).__name__}")
    version = document.get("format", FORMAT)
    if version != FORMAT:
        raise ValueError(f"format is {version!r}; this version of dpe-gym reads format {FORMAT}")
    return {key: value for key, value in document.items() if key != "format"}


def digest(*parts: str | bytes) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return hashed.hexdigest()
