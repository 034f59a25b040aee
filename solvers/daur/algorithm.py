"""DAUR's outer loop, and the two baselines that run one of its steps alone."""

import dataclasses
import time
from typing import Any

import numpy as np

from dpe_gym import Allocation, Instance, evaluate
from solvers.baselines import average_allocation, best_gain, generator
from solvers.daur.association import association_step
from solvers.daur.conic import Failure, Run
from solvers.daur.options import Options
from solvers.daur.relaxation import check_size
from solvers.daur.resources import resource_step
from solvers.solution import Outcome, Step

_LOOP_OPTIONS = ("max_rounds", "tolerance", "max_scs_iterations")
_ALL_OPTIONS = tuple(field.name for field in dataclasses.fields(Options))
OPTION_NAMES = {"daur": _ALL_OPTIONS, "aauco": _ALL_OPTIONS, "gucro": _LOOP_OPTIONS}


def daur(instance: Instance, **options: Any) -> Outcome:
    """Association, then resources, in turn, until the true DPE stops improving."""
    return _alternate(instance, Options(**options), associate=True, allocate=True)


def aauco(instance: Instance, **options: Any) -> Outcome:
    """Average allocation, with DAUR's association step."""
    return _alternate(instance, Options(**options), associate=True, allocate=False)


def gucro(instance: Instance, **options: Any) -> Outcome:
    """Best-gain association, with DAUR's resource step."""
    return _alternate(instance, Options(**options), associate=False, allocate=True)


def first_allocation(instance: Instance, start: str, rng: np.random.Generator) -> Allocation:
    if start == "round_robin":
        return average_allocation(instance, np.arange(instance.n_users) % instance.n_servers)
    server, portion = (
        rng.integers(instance.n_servers, size=instance.n_users),
        rng.exponential(size=instance.n_users),
    )
    bandwidth = portion / np.bincount(server, portion)[server]
    return dataclasses.replace(average_allocation(instance, server), bandwidth=bandwidth)


class _Record:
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
    start = (
        first_allocation(instance, options.start, rng)
        if associate
        else average_allocation(instance, best_gain(instance))
    )
    record, status = _Record(instance, start), "max_rounds"
    for round_ in range(1, options.max_rounds + 1):
        before = record.best_dpe
        try:
            if associate:
                for allocation, relaxed in association_step(instance, record.latest, options, rng):
                    record.rank_residual = relaxed.rank_residual
                    record.add("association", round_, allocation, relaxed.run)
            if allocate:
                for allocation, run in resource_step(instance, record.latest, options):
                    record.add("resources", round_, allocation, run)
        except Failure as failure:
            return Outcome(record.best, f"failed in round {round_}: {failure}", history=tuple(record.history))
        if record.best_dpe - before <= options.tolerance * record.history[-1].server_dpe:
            status = "ok"
            break
    return Outcome(record.best, status if record.accurate else "inaccurate", history=tuple(record.history))
