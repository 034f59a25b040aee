"""A trial: one method on one test, which is an instance, an episode or a workload."""

import contextlib
import dataclasses
import random
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dpe_bench.methods.policies import observing_policies
from dpe_bench.methods.specs import MethodSpec
from dpe_bench.problems import problem_of
from dpe_bench.problems.playing import TERMS, PlayResult, Test
from dpe_bench.running import shipped
from dpe_bench.running.cache import play_cached
from dpe_bench.running.journal import key_of
from dpe_gym import Workload
from dpe_gym.support.checks import cause_of
from dpe_gym.support.threads import one_thread
from dpe_gym.support.versions import VERSION
from solvers.solution import Status
from solvers.table import TABLE, first_problem

Result = dict[str, Any]


class Trial(NamedTuple):
    """What a worker needs in order to play one method on one test."""

    spec: MethodSpec
    test: Test
    number: int  # of the test
    preset: str | None  # the one whose shipped plans hold for this test
    scenario_content: str  # the scenario's digest, for the cache
    fresh: bool  # use no shipped or cached solution


def run_trial(trial: Trial) -> tuple[str, Result]:
    """The result's key in the journal, and the result."""
    spec = trial.spec
    if spec.solver:
        with one_thread():
            result = _solver_result(trial, spec.solver)
    else:
        result = _policy_result(trial)
    return key_of(trial.number, spec.name), result | {"version": VERSION, "fingerprint": spec.fingerprint}


def play_method(spec: MethodSpec, test: Test) -> PlayResult:
    problem = problem_of(test)
    return problem.play(spec.load(), test) if spec.load else problem.offline_solvers[str(spec.solver)](test)


def _solver_result(trial: Trial, method: str) -> Result:
    """The result of a built-in method: from its shipped plan, else from the cache, else computed."""
    spec, test = trial.spec, trial.test
    if trial.fresh:
        return _result(play_method(spec, test), test)
    if stored := shipped.find(None if spec.options else trial.preset, method, trial.number, test):
        return _result(stored, test) | {"shipped": True}
    solve_cached = problem_of(test).solve_cached
    if solve_cached and not spec.options and not TABLE[method][first_problem(method)].reads_scenario:
        return _result(solve_cached(method, test), test)
    content = trial.scenario_content
    if spec.load is None and isinstance(test, Workload):
        # hindsight reads only the workload, and the status interval changes neither its plan nor its bound.
        content, test = "", dataclasses.replace(test, status_interval_s=0.0)
    played = play_cached(spec.fingerprint, content, test, lambda: play_method(spec, test))
    return _result(played, test)


def _policy_result(trial: Trial) -> Result:
    """A policy that raises, or returns something that is no action, earns 0 on the whole test."""
    assert trial.spec.load is not None
    policy = trial.spec.load()
    with one_thread(), _seeded(trial.number):
        began = time.perf_counter()
        try:
            result = _result(problem_of(trial.test).play(policy, trial.test), trial.test)
        except (Exception, SystemExit) as error:
            _raise_if_interrupt(error)
            return _failure(trial.test, Status.failure(cause_of(error)), time.perf_counter() - began)
    observing = observing_policies(policy)
    if any(one.picks_servers for one in observing):
        result["picks_servers"] = True
    if saturated := [quantity for one in observing for quantity in one.saturated()]:
        result["saturated"] = list(dict.fromkeys(saturated))
    return result


def _raise_if_interrupt(error: BaseException | None) -> None:
    """Ctrl-C inside a user's own numba code comes out wrapped in SystemErrors, and is no failure."""
    while isinstance(error, SystemError):
        error = error.__cause__
    if isinstance(error, KeyboardInterrupt):
        raise error from None


def _result(played: PlayResult, test: Test) -> Result:
    result: Result = dict(played.terms)
    result |= {"seconds": played.seconds, "status": str(played.status), "upper_bound": played.upper_bound}
    return result | problem_of(test).measure(test, played)


def _failure(test: Test, status: Status, seconds: float) -> Result:
    result: Result = dict.fromkeys(TERMS, 0.0)
    result |= {"seconds": seconds, "status": str(status), "upper_bound": None}
    return result | problem_of(test).measure(test, None)


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators for a while, so that a policy which uses them acts alike on every worker."""
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield
