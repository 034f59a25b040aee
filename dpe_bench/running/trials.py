"""One entrant on one instance."""

import contextlib
import random
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpe_bench.methods import policies
from dpe_bench.methods.entrants import Entrant, load_policy
from dpe_gym import Instance
from dpe_gym.support.threads import one_thread
from solvers import Solution
from solvers.cache import solve_cached
from solvers.methods import timed_and_scored
from solvers.solution import Outcome


def run_trial(
    key: str, entrant: Entrant, instance: Instance, scale_bits: float, seed: int
) -> tuple[str, dict[str, Any]]:
    """A policy that raises, or returns something that is no action, scores 0."""
    if entrant.kind == "solver":
        with one_thread():
            return key, _result(solve_cached(instance, entrant.source))
    decide = policies.as_decider(load_policy(entrant), scale_bits)
    with one_thread(), _seeded(seed):
        began = time.perf_counter()
        try:
            return key, _result(play(decide, instance))
        except (Exception, SystemExit) as error:
            cause = (
                " ".join(f"{type(error).__name__}: {error}".split())[:200].encode(errors="replace").decode()
            )
            zero = dict.fromkeys(("dpe", "local_dpe", "server_dpe"), 0.0)
            return key, zero | {
                "seconds": time.perf_counter() - began,
                "status": f"failed: {cause}",
                "upper_bound": None,
            }


def play(decide: policies.Decide, instance: Instance) -> Solution:
    return timed_and_scored(instance, lambda: Outcome(decide(instance)))


def _result(solution: Solution) -> dict[str, Any]:
    return {
        name: getattr(solution, name)
        for name in ("dpe", "local_dpe", "server_dpe", "seconds", "status", "upper_bound")
    }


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
