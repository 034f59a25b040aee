"""Which files of a folder belong to a trace, and whose they are."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path

_NOT_DATA = re.compile(
    r"[._~].*|(readme|licen[cs]e)(\.\w+)?|labels\.txt|thumbs\.db|desktop\.ini|.*\.(md|pdf|(ns_)?params)", re.I
)


def trace_files(path: Path) -> dict[Path, str]:
    """The files of a trace, each with the name of its user."""
    if not path.is_dir():
        return {path: _stem(path)}
    found = {}
    for file in sorted(path.rglob("*")):
        relative = file.relative_to(path)
        if not file.is_file() or any(map(_NOT_DATA.fullmatch, relative.parts)):
            continue
        if not file.stat().st_size:
            warnings.warn(f"{file}: the file is empty, and is left out", stacklevel=2)
        elif file.parent.name == "Trajectory":  # Geolife has one such folder for each user
            found[file] = file.absolute().parent.parent.name
        else:
            found[file] = relative.with_name(_stem(file)).as_posix()
    if not found:
        raise ValueError(f"{path}: the folder has no files; it must have a file for each user")
    return found


def warn_of_passed_over(causes: Mapping[Path, ValueError]) -> None:
    """One warning, as a data set may have notes for each of a thousand users."""
    if not causes:
        return
    first, *others = causes
    listed = ", ".join(map(str, others[:5])) + (", ..." if len(others) > 5 else "")
    more = f", and so are {len(others):,} more ({listed})" if others else ""
    cause = str(causes[first]).removeprefix(str(first)).lstrip(":, ")
    warnings.warn(f"{first} is passed over, as it is not read as a trace{more}: {cause}", stacklevel=2)


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem
