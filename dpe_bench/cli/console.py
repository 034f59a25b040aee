"""Choosing a command's output folder, and ending a command with an error."""

import itertools
import sys
from pathlib import Path
from typing import NoReturn

from dpe_bench.reports.tables import printable


def unused_folder(folder: Path) -> Path:
    names = itertools.chain([folder], (Path(f"{folder}-{number}") for number in itertools.count(2)))
    chosen = next(name for name in names if not name.exists())
    print(f"Writing to {chosen}; after a break, add --out {chosen} to carry on.", file=sys.stderr)
    return chosen


def stop(message: object, code: int) -> NoReturn:
    print(f"error: {printable(str(message))}", file=sys.stderr)
    sys.exit(code)
