"""A good plan for a whole workload that is known in advance, and a bound on every plan."""

import dataclasses
import math
import time

import numpy as np

from dpe_gym import Workload, evaluate_workload
from dpe_gym.support.checks import Floats, Ints
from solvers.optimal.budget import limit_reached, spend
from solvers.solution import OK, OPTIMAL, Status
from solvers.tasks.annealing import actions_of, board_of, sweep
from solvers.tasks.offers import DEVICE, Offers, offers_of
from solvers.tasks.relaxation import Relaxation

# Temperatures are parts of a task's reward.
_PRICE_TEMPERATURES = np.geomspace(0.1, 0.002, 16)
_PLAN_TEMPERATURES = np.geomspace(0.25, 0.008, 1500)
_SHORTLIST_TEMPERATURE = 0.1
_LAST_SWEEPS = 30
# Up to this many tasks x actions, all are shortlisted, as the bound is loose and its prices a poor guide.
_SMALL_SIZE = 200
# Trying a move takes about as long as pricing this many starts.
_MOVE_WORK = 30


@dataclasses.dataclass(frozen=True, eq=False)
class WorkloadPlan:
    """An action for each task, scored by `dpe_gym.evaluate_workload`.

    Attributes:
        upper_bound: no plan has a higher DPE on this workload, with or without knowledge of the future.
        status: "optimal" if the bound is within the gap asked for; "ok" if the search ran to its end with a
            wider `gap`; "work_limit" or "time_limit" if it was cut short. The bound holds in every case.
        seconds: wall-clock time. The first call in a process includes loading the code.
    """

    actions: Ints
    dpe: float
    upper_bound: float
    status: Status
    seconds: float

    @property
    def gap(self) -> float:
        """(upper_bound - dpe) / dpe; 0 where no plan earns anything."""
        if not self.dpe:
            return math.inf if self.upper_bound else 0.0
        return (self.upper_bound - self.dpe) / self.dpe


def plan_workload(workload: Workload, gap: float, budget: Floats) -> WorkloadPlan:
    """`solvers.hindsight` for a workload. The bound does not depend on `gap`, as it is finished first."""
    began, offers = time.perf_counter(), offers_of(workload)
    actions, bound = np.full(workload.n_tasks, workload.n_actions - 1), 0.0
    if offers.worth.any():
        relaxation = _relaxed(offers, budget)
        bound = relaxation.bound
        actions = _annealed(offers, relaxation, bound / (1 + gap), budget)
    cut_short = limit_reached(budget)
    dpe = evaluate_workload(workload, actions).dpe
    status = OPTIMAL if bound <= dpe * (1 + gap) else Status(cut_short or OK)
    return WorkloadPlan(actions, dpe, bound, status, time.perf_counter() - began)


def _relaxed(offers: Offers, budget: Floats) -> Relaxation:
    relaxation = Relaxation(offers, budget)
    for temperature in _PRICE_TEMPERATURES:
        relaxation.lower_bound(temperature)
    relaxation.survey(width=0.0)
    return relaxation


def _annealed(offers: Offers, relaxation: Relaxation, enough: float, budget: Floats) -> Ints:
    """The best plan after any sweep. The search ends early at a DPE of `enough`."""
    appeal = relaxation.appeal(_SHORTLIST_TEMPERATURE)
    # Under heavy load only the most valuable tasks run, and they set the scale of the temperature.
    likely_to_run = (appeal[:, -1] < 1) | (appeal[:, DEVICE] == 1)
    typical = np.median(relaxation.largest_reward[likely_to_run]) if likely_to_run.any() else 0.0
    if offers.worth.size <= _SMALL_SIZE:
        appeal[:, :-1] += offers.worth > 0
        appeal[:, -1] += 1
    board = board_of(offers, appeal)
    spans = np.zeros((4, 2), np.int64)
    best, actions = 0.0, actions_of(board)
    for number, temperature in enumerate(_PLAN_TEMPERATURES):
        if not spend(budget, _MOVE_WORK * len(appeal)):
            break
        sweep(board, temperature * typical, number, spans)
        if (earned := board.reward.sum()) > best:
            best, actions = earned, actions_of(board)
        if best >= enough:
            return actions
    # These only climb, and so give a fair plan even if the limits allowed no other sweep.
    for number in range(_LAST_SWEEPS):
        sweep(board, 0.0, len(_PLAN_TEMPERATURES) + number, spans)
    return actions_of(board) if board.reward.sum() > best else actions
