"""An output folder that keeps each result as it comes, so that a run can carry on after a kill."""

import contextlib
import json
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from dpe_gym.support import files

SETTINGS, ENTRIES = "settings.json", "journal.jsonl"
ADVICE = "choose another folder, or pass --overwrite to replace it"
_SECONDS_BETWEEN_SYNCS = 2.0


class Journal:
    """Results by key. With no file, they are only kept in memory."""

    def __init__(self, results: dict[str, Any], file: IO[str] | None = None) -> None:
        self.results, self._file, self._synced = results, file, time.monotonic()

    def add(self, key: str, result: Any) -> None:
        self.results[key] = result
        if self._file is not None:
            self._file.write(_line(key, result))
            self._file.flush()
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()


def key_of(number: int, name: str) -> str:
    """The key of a method's result on the test of that number."""
    return json.dumps([number, name])


@contextlib.contextmanager
def open_journal(
    folder: Path | None, settings: dict[str, Any], outputs: Iterable[str], overwrite: bool
) -> Iterator[Journal]:
    """Start a run in `folder`, or take up one with the same `settings`. It will write `outputs`."""
    if folder is None:
        yield Journal({})
        return
    with locked_folder(folder, settings, (ENTRIES, *outputs), overwrite):
        results = _read(folder / ENTRIES)
        # Written anew, so that nothing is appended to a line that a kill cut short.
        files.write_atomically(folder / ENTRIES, "".join(_line(*entry) for entry in results.items()))
        with (folder / ENTRIES).open("a", encoding="utf-8") as file:
            yield Journal(results, file)


@contextlib.contextmanager
def locked_folder(
    folder: Path, settings: dict[str, Any], outputs: Sequence[str], overwrite: bool
) -> Iterator[None]:
    """Keep other runs out of `folder`, and store the settings of this one."""
    with files.locked(folder):
        if overwrite:
            clear(folder, outputs)
        check_folder(folder, settings, outputs)
        if not (folder / SETTINGS).exists():
            files.write_json(folder / SETTINGS, settings)
        yield


def clear(folder: Path, outputs: Iterable[str]) -> None:
    for name in (ENTRIES, *outputs, SETTINGS):
        (folder / name).unlink(missing_ok=True)


def check_folder(folder: Path, settings: dict[str, Any], outputs: Iterable[str]) -> None:
    """Refuse a folder that holds another run, or files that this one would replace."""
    if (folder / SETTINGS).exists():
        if changed := files.differences(files.read_json(folder / SETTINGS), json.loads(json.dumps(settings))):
            raise ValueError(f"{folder} holds a run with different settings ({changed}); {ADVICE}")
    elif present := [name for name in outputs if (folder / name).exists()]:
        raise ValueError(f"{folder} already holds {present[0]}, from a run with unknown settings; {ADVICE}")


class StoredRun(NamedTuple):
    settings: dict[str, Any]
    results: dict[str, Any]


def stored_run(folder: Path | None) -> StoredRun:
    """The run in `folder`; empty if there is none."""
    if folder is None or not (folder / SETTINGS).exists():
        return StoredRun({}, {})
    return StoredRun(files.read_json(folder / SETTINGS), _read(folder / ENTRIES))


def _line(key: str, result: Any) -> str:
    check = files.digest(key, json.dumps(result))[:8]
    return json.dumps({"format": files.FORMAT, "key": key, "result": result, "check": check}) + "\n"


def _read(path: Path) -> dict[str, Any]:
    """The results on the journal's undamaged lines. What a damaged line held is computed again."""
    results = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with contextlib.suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            if json.loads(_line(entry["key"], entry["result"])) == entry:
                results[entry["key"]] = entry["result"]
    return results
