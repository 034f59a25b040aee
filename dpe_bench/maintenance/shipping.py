"""`python -m dpe_bench.shipping [PRESET[:METHOD,...]...]`: make the plans that ship for the presets' tests.

It carries on from what each file holds. After a change to a method, delete its files first.
"""

import sys
import time

import numpy as np

from dpe_bench.methods.specs import solver_spec
from dpe_bench.problems.playing import PlayResult, Test
from dpe_bench.running import plans, shipped
from dpe_bench.running.suites import suite
from dpe_bench.running.trials import play_method
from dpe_gym import Scenario, load_scenario
from dpe_gym.support import checks
from dpe_gym.support.progress import progress_bar
from dpe_gym.support.threads import one_thread

_STATIC = ("daur", "daur_tuned", "aauco", "gucro", "market")
# These share resources exactly, so that their plans need only the servers.
_SERVERS_ONLY = ("hindsight", "learned_mpc", "lookahead", "hysteresis", "optimal")
METHODS = {
    **dict.fromkeys(("paper", "hotspot", "mixed", "city"), _STATIC),
    **dict.fromkeys(("commute", "festival", "streets"), (*_SERVERS_ONLY, "daur")),
    "metro": _SERVERS_ONLY,
    **dict.fromkeys(("sensors", "stadium"), ("hindsight", "lookahead", "daur")),
    "district": ("hindsight", "lookahead"),
    "factory": ("hindsight",),
}


def ship(preset: str, method: str) -> None:
    scenario, path = load_scenario(preset), shipped.path_of(preset, method)
    tests, entries = suite(scenario), plans.read_entries(path)
    with progress_bar(f"{method} on {preset}", len(tests), len(entries)) as bar:
        for test in tests[len(entries) :]:
            entry = plans.entry_of(_play(method, scenario, test), test)
            if (ratios := entry.pop("ratios", None)) is not None and method not in _SERVERS_ONLY:
                entry["ratios"] = ratios.astype(np.float32)
            if plans.replay(entry, test) is None:
                raise RuntimeError(f"as it would be stored, the plan of {method} earns something else")
            entries.append(entry)
            plans.write_entries(path, entries)
            bar.advance()


def _play(method: str, scenario: Scenario, test: Test) -> PlayResult:
    """Play the test, and report processor time, so that other work on the machine does not count."""
    with one_thread():
        wall, cpu = time.perf_counter(), time.process_time()
        played = play_method(solver_spec(method, scenario), test)
        own_share = (time.process_time() - cpu) / (time.perf_counter() - wall)
    return played._replace(seconds=played.seconds * min(own_share, 1.0))


def main(choices: list[str]) -> None:
    for choice in choices or METHODS:
        preset, _, named = choice.partition(":")
        checks.one_of("preset", preset, METHODS)
        methods = named.split(",") if named else METHODS[preset]
        checks.all_of(f"shipped method of {preset}", methods, METHODS[preset])
        for method in methods:
            ship(preset, method)


if __name__ == "__main__":
    main(sys.argv[1:])
