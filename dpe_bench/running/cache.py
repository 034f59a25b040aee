"""The plans of slow methods, kept in the solvers' cache folder."""

import contextlib
import warnings
import zipfile
import zlib
from collections.abc import Callable

from dpe_bench.problems.playing import PlayResult, Test
from dpe_bench.running import plans
from dpe_gym.model import record
from dpe_gym.support import files
from solvers.cache import cache_folder, code_version

_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)
_WORTH_KEEPING_S = 0.1


def play_cached(
    method: str, scenario_content: str, test: Test, compute: Callable[[], PlayResult]
) -> PlayResult:
    """The cached plan of the method on this scenario and test, scored again; or else `compute()`."""
    # A record's digest leaves out the names of its plain numbers, so two options could pass for each other.
    name = files.digest(method, scenario_content, record.digest(test), *test._values(), code_version())
    path = cache_folder() / name[:2] / f"{name[2:40]}.npz"
    with contextlib.suppress(*_DAMAGE):
        for entry in plans.read_entries(path):
            if stored := plans.replay(entry, test):
                return stored
    played = compute()
    if played.seconds * played.n_decisions > _WORTH_KEEPING_S and not played.status.failed:
        try:
            plans.write_entries(path, [plans.entry_of(played, test)])
        except OSError as error:
            warnings.warn(f"results are not cached: {cache_folder()}: {error.strerror}", stacklevel=1)
    return played
