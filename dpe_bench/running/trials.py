"""One entrant on one test."""

import contextlib
import random
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dpe_bench.methods.policies import ObservingPolicy
from dpe_bench.methods.specs import Entrant
from dpe_bench.problems import problem_of
from dpe_bench.problems.playing import TERMS, Played, Test
from dpe_bench.running import shipped
from dpe_bench.running.cache import play_cached
from dpe_gym.support.checks import cause_of
from dpe_gym.support.threads import one_thread
from solvers.solution import Status
from solvers.table import TABLE, first_problem

Result = dict[str, Any]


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
    problem = problem_of(test)
    return problem.play(entrant.load(), test) if entrant.load else problem.oracles[str(entrant.solver)](test)


def _solver_result(trial: Trial, method: str) -> Result:
    entrant, test = trial.entrant, trial.test
    with one_thread():
        if trial.fresh:
            return _result(play_entrant(entrant, test), test)
        if stored := shipped.find(None if entrant.options else trial.preset, method, trial.number, test):
            return _result(stored, test) | {"shipped": True}
        solve_cached = problem_of(test).solve_cached
        if solve_cached and not entrant.options and not TABLE[method][first_problem(method)].reads_scenario:
            return _result(solve_cached(method, test), test)
        played = play_cached(
            entrant.fingerprint, trial.scenario_content, test, lambda: play_entrant(entrant, test)
        )
        return _result(played, test)


def _policy_result(trial: Trial) -> Result:
    """A policy that raises, or returns something that is no action, earns 0 on the whole test."""
    assert trial.entrant.load is not None
    policy = trial.entrant.load()
    with one_thread(), _seeded(trial.number):
        began = time.perf_counter()
        try:
            result = _result(problem_of(trial.test).play(policy, trial.test), trial.test)
        except (Exception, SystemExit) as error:
            return _failure(trial.test, Status.failure(cause_of(error)), time.perf_counter() - began)
    if isinstance(policy, ObservingPolicy) and policy.picks_servers:
        result["picks_servers"] = True
    return result


def _result(played: Played, test: Test) -> Result:
    result: Result = dict(played.terms)
    result |= {"seconds": played.seconds, "status": str(played.status), "upper_bound": played.upper_bound}
    return result | problem_of(test).measure(test, played)


def _failure(test: Test, status: Status, seconds: float) -> Result:
    result: Result = dict.fromkeys(TERMS, 0.0) | {
        "seconds": seconds,
        "status": str(status),
        "upper_bound": None,
    }
    return result | problem_of(test).measure(test, None)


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
