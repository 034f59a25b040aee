"""An output folder that keeps each result as it comes, so that a run can carry on after a kill."""

import contextlib
import json
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from dpe_gym.support import files

SETTINGS, ENTRIES = "settings.json", "journal.jsonl"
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


@contextlib.contextmanager
def open_journal(
    folder: Path | None, settings: dict[str, Any], outputs: Iterable[str], overwrite: bool
) -> Iterator[Journal]:
    """Start a run in `folder`, or take up one with the same `settings`. It will write `outputs`."""
    if folder is None:
        yield Journal({})
        return
    with files.locked(folder):
        paths = [folder / name for name in (ENTRIES, *outputs, SETTINGS)]
        advice = "choose another folder, or pass --overwrite to replace it"
        if overwrite:
            for path in paths:
                path.unlink(missing_ok=True)
        if (folder / SETTINGS).exists():
            if changed := files.differences(
                files.read_json(folder / SETTINGS), json.loads(json.dumps(settings))
            ):
                raise ValueError(f"{folder} holds a run with different settings ({changed}); {advice}")
        elif present := [path.name for path in paths if path.exists()]:
            raise ValueError(
                f"{folder} already holds {present[0]}, from a run with unknown settings; {advice}"
            )
        else:
            files.write_json(folder / SETTINGS, settings)
        results = _read(folder / ENTRIES)
        # Written anew, so that nothing is appended to a line that a kill cut short.
        files.write_atomically(folder / ENTRIES, "".join(_line(*entry) for entry in results.items()))
        with (folder / ENTRIES).open("a", encoding="utf-8") as file:
            yield Journal(results, file)


class Stored(NamedTuple):
    settings: dict[str, Any]
    results: dict[str, Any]


def stored_run(folder: Path | None) -> Stored:
    """The run in `folder`; empty if there is none."""
    if folder is None or not (folder / SETTINGS).exists():
        return Stored({}, {})
    return Stored(files.read_json(folder / SETTINGS), _read(folder / ENTRIES))


def _line(key: str, result: Any) -> str:
    check = files.digest(key, json.dumps(result))[:8]
    return json.dumps({"format": files.FORMAT, "key": key, "result": result, "check": check}) + "\n"


def _read(path: Path) -> dict[str, Any]:
    """The whole lines. What a damaged line held is computed again."""
    results = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with contextlib.suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            if json.loads(_line(entry["key"], entry["result"])) == entry:
                results[entry["key"]] = entry["result"]
    return results
