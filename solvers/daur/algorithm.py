"""DAUR's outer loop, and the two baselines that run one of its steps alone."""

import dataclasses
import time
from typing import Any

import numpy as np

from dpe_gym import Allocation, Instance, Scenario, evaluate
from solvers.baselines import average_allocation, best_gain, generator
from solvers.daur.association import association_step
from solvers.daur.conic import Failure, Run
from solvers.daur.options import Options
from solvers.daur.relaxation import check_size
from solvers.daur.resources import resource_step
from solvers.daur.starts import STARTS
from solvers.solution import OK, Outcome, Status, Step

_LOOP_OPTIONS = ("max_rounds", "tolerance", "max_scs_iterations")
_ALL_OPTIONS = tuple(field.name for field in dataclasses.fields(Options))
OPTION_NAMES = {
    "daur": _ALL_OPTIONS,
    "daur_tuned": tuple(name for name in _ALL_OPTIONS if name != "start"),
    "aauco": _ALL_OPTIONS,
    "gucro": _LOOP_OPTIONS,
}


def daur(instance: Instance, scenario: Scenario, **options: Any) -> Outcome:
    """Association, then resources, in turn, until the true DPE stops improving."""
    return _alternate(instance, Options(**options), associate=True, allocate=True)


def daur_tuned(instance: Instance, scenario: Scenario, **options: Any) -> Outcome:
    """The best of DAUR's results from a few starts, with the steps of all its runs, one after another.

    The starts were chosen on validation instances. With the paper's among them, it is never below `daur`.
    """
    starts = ["round_robin", "balanced"]
    if np.ptp(instance.bandwidth_hz * instance.server_cpu_hz) > 0:
        starts.append("proportional")
    runs = [daur(instance, scenario, start=start, **options) for start in starts]
    best = max(runs, key=lambda run: max(step.dpe for step in run.history))
    history: list[Step] = []
    for run in runs:
        began = history[-1].seconds if history else 0.0
        history += [dataclasses.replace(step, seconds=began + step.seconds) for step in run.history]
    failures = [run.status for run in runs if run.status.failed]
    return Outcome(best.allocation, failures[0] if failures else best.status, history=tuple(history))


def aauco(instance: Instance, scenario: Scenario, **options: Any) -> Outcome:
    """Average allocation, with DAUR's association step."""
    return _alternate(instance, Options(**options), associate=True, allocate=False)


def gucro(instance: Instance, scenario: Scenario, **options: Any) -> Outcome:
    """Best-gain association, with DAUR's resource step."""
    return _alternate(instance, Options(**options), associate=False, allocate=True)


class _Iterates:
    """The history, the latest iterate and the best."""

    def __init__(self, instance: Instance, start: Allocation) -> None:
        self._instance, self._began = instance, time.perf_counter()
        self.history: list[Step] = []
        self.best, self.best_dpe, self.accurate = start, -np.inf, True
        self.rank_residual: float | None = None
        self.add("start", 0, start, Run(None, True, 0))

    def add(self, name: str, round_: int, allocation: Allocation, run: Run) -> None:
        result, seconds = evaluate(self._instance, allocation), time.perf_counter() - self._began
        self.history.append(
            Step(name, result.dpe, result.server_dpe, seconds, self.rank_residual, round_, run.iterations)
        )
        self.latest, self.accurate = allocation, self.accurate and run.accurate
        if result.dpe > self.best_dpe:
            self.best, self.best_dpe = allocation, result.dpe


def _alternate(instance: Instance, options: Options, *, associate: bool, allocate: bool) -> Outcome:
    check_size(instance.n_users, instance.n_servers, options.matrix)
    rng = generator(instance, options.seed)
    start, unused_share = STARTS[options.start](instance, rng)
    if not associate:
        start = average_allocation(instance, best_gain(instance))
    record, status = _Iterates(instance, start), Status("max_rounds")
    for round_ in range(1, options.max_rounds + 1):
        before = record.best_dpe
        try:
            if associate:
                for allocation, relaxed in association_step(
                    instance, record.latest, unused_share, options, rng
                ):
                    record.rank_residual = relaxed.rank_residual
                    record.add("association", round_, allocation, relaxed.run)
            if allocate:
                for allocation, run in resource_step(instance, record.latest, options):
                    record.add("resources", round_, allocation, run)
        except Failure as failure:
            return Outcome(record.best, Status.failure(str(failure), round_), history=tuple(record.history))
        if record.best_dpe - before <= options.tolerance * record.history[-1].server_dpe:
            status = OK
            break
    return Outcome(
        record.best, status if record.accurate else Status("inaccurate"), history=tuple(record.history)
    )
