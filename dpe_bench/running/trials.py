"""One entrant on one test."""

import contextlib
import random
import sys
import time
from collections.abc import Iterator
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from dpe_bench.methods.entrants import Entrant
from dpe_bench.methods.policies import ObservingPolicy
from dpe_bench.running import shipped
from dpe_bench.running.cache import play_cached
from dpe_bench.running.playing import Played, Test, migrations, play, play_in_hindsight, played_as
from dpe_gym import Episode, Instance
from dpe_gym.support.threads import one_thread
from solvers.cache import solve_cached

Result = dict[str, Any]
TERMS = ("dpe", "local_dpe", "server_dpe")
FAILED = "failed: "


class Trial(NamedTuple):
    """The test is this `number` of its scenario, which may be a `preset`. `fresh` reuses no solution."""

    entrant: Entrant
    test: Test
    number: int
    preset: str | None
    scenario_content: str
    fresh: bool


def run_trial(trial: Trial) -> tuple[int, str, Result]:
    """The test's number, the entrant's name, and the result."""
    entrant = trial.entrant
    result = _solver_result(trial, entrant.solver) if entrant.solver else _policy_result(trial)
    return trial.number, entrant.name, result


def play_entrant(entrant: Entrant, test: Test) -> Played:
    return play_in_hindsight(test) if entrant.load is None else play(entrant.load(), test)


def cause_of(error: BaseException) -> str:
    """On one line of limited length, and fit to be written as UTF-8."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:200].encode(errors="replace").decode()


def _solver_result(trial: Trial, method: str) -> Result:
    entrant, test = trial.entrant, trial.test
    with one_thread():
        if trial.fresh:
            return _result(play_entrant(entrant, test), test)
        if stored := shipped.find(trial.preset, method, trial.number, test):
            return _result(stored, test) | {"shipped": True}
        if isinstance(test, Instance):
            return _result(played_as([solve_cached(test, method)], test), test)
        # Rules take the path loss and more from the scenario.
        played = play_cached(f"{method} {trial.scenario_content}", test, lambda: play_entrant(entrant, test))
        return _result(played, test)


def _policy_result(trial: Trial) -> Result:
    """A policy that raises, or returns something that is no action, earns 0 on the whole test."""
    assert trial.entrant.load is not None
    policy = trial.entrant.load()
    with one_thread(), _seeded(trial.number):
        began = time.perf_counter()
        try:
            result = _result(play(policy, trial.test), trial.test)
        except (Exception, SystemExit) as error:
            return _failure(trial.test, FAILED + cause_of(error), time.perf_counter() - began)
    if isinstance(policy, ObservingPolicy) and policy.picks_servers:
        result["picks_servers"] = True
    return result


def _result(played: Played, test: Test) -> Result:
    result: Result = {term: fmean(getattr(slot, term) for slot in played.slots) for term in TERMS}
    result |= {"seconds": played.seconds, "status": played.status, "upper_bound": played.upper_bound}
    if isinstance(test, Episode):
        result["migrations"] = migrations(test, played.slots)
        result["slot_dpe"] = [round(slot.dpe, 6) for slot in played.slots]
    return result


def _failure(test: Test, status: str, seconds: float) -> Result:
    result: Result = dict.fromkeys(TERMS, 0.0) | {"seconds": seconds, "status": status, "upper_bound": None}
    if isinstance(test, Episode):
        result |= {"migrations": 0, "slot_dpe": [0.0] * test.n_slots}
    return result


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """A policy that draws from a global generator then acts the same on every worker."""
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield
