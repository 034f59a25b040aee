"""Atomic writes, and JSON documents that carry a format version."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FORMAT = 1
MAX_FILE_BYTES = 500 * 2**20

PathLike = str | os.PathLike[str]


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, also after a kill."""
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
    try:
        with path.open("rb") as file:
            # A pipe or a device reports size 0, so the read is capped as well.
            fits = os.fstat(file.fileno()).st_size <= limit and len(content := file.read(limit + 1)) <= limit
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror})") from None
    if not fits:
        raise ValueError(f"{path}: the file is larger than the limit of {limit // 2**20} MB")
    return content


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file name, or another place, in front of any ValueError raised inside."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps({"format": FORMAT, **document}, indent=1, allow_nan=False) + "\n")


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
