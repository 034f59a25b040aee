"""A near-optimal plan for an episode that is known in advance, and an upper bound on every plan."""

import dataclasses
import math
import time

import numpy as np

from dpe_gym import Allocation, Episode, Instance
from dpe_gym.model.episode import Playback
from dpe_gym.model.migration import transfer_s
from dpe_gym.model.rollout import slots_of
from dpe_gym.support.checks import Floats, Ints
from solvers.mobility.horizon import horizon_of
from solvers.mobility.search import Search, Stage
from solvers.optimal.budget import limit_reached
from solvers.optimal.sharing import share_exactly
from solvers.solution import OK, OPTIMAL, Status

# Added to the bound for rounding errors, also those of a delay that is counted down slot by slot.
_MARGIN = 1e-9
_START = Stage(temperature=0.1, width=math.inf, evaluations=8, trust_radius=20)
_STAGES = (
    Stage(0.1, 1.6, 8, 0.2),
    Stage(0.06, 1.2, 9, 0.12),
    Stage(0.035, 0.9, 11, 0.07),
    Stage(0.02, 0.6, 14, 0.03),
)
_POLISH = Stage(0.015, 0.5, 18, 0.03)
# Episodes of up to this many links get a wider search, as their bound is loose and so a poor guide.
_SMALL_LINKS = 600


@dataclasses.dataclass(frozen=True)
class Plan:
    """An allocation for each slot, scored by `dpe_gym.evaluate_episode`. The DPEs are sums over the slots.

    Attributes:
        upper_bound: no plan has a higher DPE on this episode, with or without knowledge of the future.
        status: "optimal" if the bound is within the gap asked for; "ok" if the search ran to its end with a
            wider `gap`; "work_limit" or "time_limit" if it was cut short. The bound holds in every case.
        seconds: wall-clock time. The first call in a process includes loading the code.
    """

    allocations: tuple[Allocation, ...]
    dpe: float
    local_dpe: float
    server_dpe: float
    upper_bound: float
    status: Status
    seconds: float

    @property
    def gap(self) -> float:
        """(upper_bound - dpe) / server DPE; 0 where no plan has any server DPE."""
        if not self.server_dpe:
            return 0.0 if self.status == OPTIMAL else math.inf
        return (self.upper_bound - self.dpe) / self.server_dpe


class ServerPlan:
    """A policy that plays servers (T, N) chosen beforehand, and shares their resources optimally."""

    def __init__(self, servers: Ints) -> None:
        self._servers = iter(servers)

    def allocate(self, instance: Instance) -> Allocation:
        for server in self._servers:
            return share_exactly(instance, server)
        raise ValueError("the plan has fewer slots than the episode")


def plan_episode(episode: Episode, gap: float, budget: Floats) -> Plan:
    """`solvers.hindsight` for an episode. docs/hindsight.md has the method."""
    began, playback = time.perf_counter(), Playback(episode)
    transfer = transfer_s(episode.state_bits, episode.link_bps)
    horizon = horizon_of(playback.instance, episode.gain, episode.data_bits, transfer, episode.slot_s)
    search = Search(horizon, np.zeros_like(transfer), budget)
    if search.bound > 0:
        _run_stages(search, gap, small=episode.gain.size <= _SMALL_LINKS, budget=budget)
    cut_short = limit_reached(budget)

    slots = list(slots_of(ServerPlan(search.servers), episode))
    allocations = [slot.allocation for slot in slots]
    local = sum(slot.evaluation.local_dpe for slot in slots)
    server_dpe = sum(slot.evaluation.server_dpe for slot in slots)
    bound = search.bound * horizon.unit * (1 + _MARGIN)
    status = OPTIMAL if bound <= server_dpe * (1 + gap) else Status(cut_short or OK)
    seconds = time.perf_counter() - began
    return Plan(
        tuple(allocations),
        local + server_dpe,
        local,
        server_dpe,
        local * (1 + 1e-13) + bound,
        status,
        seconds,
    )


def _run_stages(search: Search, gap: float, small: bool, budget: Floats) -> None:
    """Improve the prices at falling temperatures, then the plan and prices in turn until `gap` is met."""
    search.start(_START)
    for stage in _STAGES:
        search.improve_prices(stage._replace(width=math.inf, trust_radius=20) if small else stage)
    width, group_sizes, rounds = (math.inf, (1, 2, 3, 4) * 4, 8) if small else (0.5, (1, 1, 2), 2)
    search.improve_plan(width, group_sizes)
    for round_ in range(rounds):
        # Further rounds are for where the bound is still far off.
        wanted = gap if small or round_ == 0 else max(gap, 5e-3)
        if search.gap <= 0.95 * wanted or limit_reached(budget):
            return
        search.improve_prices(_POLISH._replace(temperature=_POLISH.temperature / 2**round_, width=width))
        search.improve_plan(width, group_sizes)
