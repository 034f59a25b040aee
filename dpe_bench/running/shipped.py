"""The plans of slow methods for the presets' tests, which ship as data: a file for each preset and method."""

import functools
import warnings
from pathlib import Path

from dpe_bench.problems.playing import PlayResult, Test
from dpe_bench.running import plans

DATA = Path(__file__).parent / "data"

_cached_entries = functools.cache(plans.read_entries)


def path_of(preset: str, method: str) -> Path:
    return DATA / preset / f"{method}.npz"


def count(preset: str | None, method: str) -> int:
    """For how many of the preset's first tests the method's plan ships."""
    return len(_cached_entries(path_of(preset, method))) if preset else 0


def find(preset: str | None, method: str, index: int, test: Test) -> PlayResult | None:
    """The shipped plan, scored here. Only its status, time and bound are taken as stored."""
    if preset is None or index >= count(preset, method):
        return None
    played = plans.replay(_cached_entries(path_of(preset, method))[index], test)
    if played is None:
        warnings.warn(
            f"the shipped plans of {method} do not earn what they did on {preset}, and are computed afresh",
            stacklevel=1,
        )
    return played
