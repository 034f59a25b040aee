"""Branch and bound over associations, with the Lagrangian bound of prices.py. See docs/optimum.md."""

import dataclasses
import heapq
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpe_gym import Allocation, Instance, Scenario, evaluate
from dpe_gym.model.allocation import within_capacity
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from solvers.baselines import best_user_cpu, resting_server
from solvers.optimal.association import Association, associate, improve, round_chances
from solvers.optimal.budget import limit_reached, new_budget, spend
from solvers.optimal.links import (
    BANDWIDTH,
    CEILING,
    CPU,
    POWER,
    PROFIT,
    RESPONSE_SIZE,
    SPLIT,
    Links,
    link_tables,
)
from solvers.optimal.newton import BANDWIDTH_PRICE, CPU_PRICE, MIN_PRICE, PRICES_PER_SERVER
from solvers.optimal.prices import FEWEST, MOST, Choices, Subproblem, minimise_bound
from solvers.solution import OPTIMAL, Outcome, Status

# The local search keeps tables of M x M.
MAX_SERVERS = 5000
# Covers rounding errors, which are about 1e-15 of each term.
_MARGIN = 1e-11
# What the interpreter spends on a node, in units of work.
_NODE_WORK = 500
_RESOURCE_PRICES = [BANDWIDTH_PRICE, CPU_PRICE]


def optimal(
    instance: Instance,
    scenario: Scenario,
    *,
    gap: float = 1e-3,
    work_limit: int | None = None,
    time_limit: float | None = None,
) -> Outcome:
    """The best allocation found, and a bound on the DPE of every allocation.

    The status is "optimal" if the bound is within `gap` times the server DPE, else the limit that ended the
    search: "work_limit", "time_limit" or, where floating point cannot close the gap, "precision_limit".
    """
    gap = checks.number("gap", gap, checks.NON_NEGATIVE)
    seconds = math.inf if time_limit is None else checks.number("time_limit", time_limit, checks.NON_NEGATIVE)
    if work_limit is None:
        work_limit = 20_000_000 + 100 * instance.gain.size
    work = checks.number("work_limit", work_limit, checks.NON_NEGATIVE)
    check_size(instance.n_users, instance.n_servers)
    budget = new_budget(work, seconds)
    links, unit = link_tables(instance)
    search = _Search(links, gap, budget)
    server_bound = search.run() * unit * (1 + _MARGIN)

    allocation = _allocation(instance, search.best)
    result = evaluate(instance, allocation)
    closed = server_bound <= result.server_dpe * (1 + gap)
    status = OPTIMAL if closed else Status(limit_reached(budget) or "precision_limit")
    return Outcome(allocation, status, result.local_dpe * (1 + 1e-14) + server_bound)


def check_size(n_users: int, n_servers: int) -> None:
    if n_servers > MAX_SERVERS:
        raise ValueError(f"n_servers is {n_servers:,}; the limit of optimal is {MAX_SERVERS:,}")


def _allocation(instance: Instance, association: Association) -> Allocation:
    server = np.where(association.server < 0, resting_server(instance), association.server)
    bandwidth, cpu, power, split = association.responses[:, [BANDWIDTH, CPU, POWER, SPLIT]].T
    offload = np.full(instance.n_users, instance.max_offload)
    shares = within_capacity(server, bandwidth), power, within_capacity(server, cpu)
    return Allocation(server, offload, split, *shares, best_user_cpu(instance))


@dataclasses.dataclass(frozen=True)
class _Node:
    """The associations that use only `candidates` and keep to `limits`. None is worth more than `bound`."""

    bound: float
    candidates: Ints  # links, each as user * M + server
    limits: Floats  # (M, 2), the most and the fewest counted users of each server
    prices: Floats  # (M, 4), where the minimisation of the bound starts
    temperature: float  # of the softmax that smooths the bound


class _Search:
    """Best-bound-first search. `best` is the best association so far, and `value` its server DPE."""

    def __init__(self, links: Links, gap: float, budget: Floats) -> None:
        self.links, self.gap, self.budget = links, gap, budget
        self.n_servers = len(links.servers)
        # (N, M): what each link would earn with the server to itself.
        self.ceilings = links.table[:, CEILING].reshape(-1, self.n_servers)
        self.n_users = len(self.ceilings)
        self.counted = np.ones(self.n_users)  # 1 for a user whom a node's limits count, else 0
        # The highest bound of the nodes and links that were pruned.
        self.pruned_bound = 0.0
        self.tried: set[bytes] = set()
        prices = np.zeros((self.n_servers, PRICES_PER_SERVER))
        prices[:, _RESOURCE_PRICES] = 0.1
        server = np.where(self.ceilings.any(axis=1), self.ceilings.argmax(axis=1), -1)
        self.best = associate(links, server, prices, budget)

    @property
    def value(self) -> float:
        return float(self.best.values.sum())

    @property
    def cutoff(self) -> float:
        """A node whose bound is no higher needs no search."""
        return self.value * (1 + max(0.999 * self.gap - 2 * _MARGIN, _MARGIN))

    def run(self) -> float:
        """Search until the gap or a limit is reached. Returns the bound."""
        prices = np.full_like(self.best.prices, self.best.prices.mean(axis=0))
        limits = np.full((self.n_servers, 2), [self.n_users, 0.0])
        bound = float(self.ceilings.max(axis=1).sum())
        temperature = 0.05 * self.value / self.n_users + MIN_PRICE
        node = root = _Node(bound, np.flatnonzero(self.ceilings), limits, prices, temperature)
        heap: list[tuple[float, int, _Node]] = []
        order = itertools.count()  # breaks ties between equal bounds
        while node.bound > (0 if node is root else self.cutoff) and not limit_reached(self.budget):
            for child in self._expand(node, node is root):
                heapq.heappush(heap, (-child.bound, next(order), child))
            if not heap:
                return max(self.value, self.pruned_bound)
            _, _, node = heapq.heappop(heap)
        return max(self.value, self.pruned_bound, node.bound)

    def _expand(self, node: _Node, root: bool) -> list[_Node]:
        """Tighten the node's bound, try its rounded association, and return its children."""
        candidates, prices = node.candidates, node.prices.copy()
        count = len(candidates)
        choices = Choices(np.empty((count, RESPONSE_SIZE)), np.empty(count), np.empty(count))
        problem = Subproblem(candidates, self.counted, node.limits, first_server=0)
        cutoff = -math.inf if root else self.cutoff
        tolerance = min(max(0.1 * self.gap, 1e-12), 1e-3)
        least_bound, last_bound, temperature = minimise_bound(
            self.links, problem, prices, choices, node.temperature, cutoff, tolerance, self.budget
        )
        spend(self.budget, _NODE_WORK)
        bound = min(node.bound, least_bound)
        if root or bound > self.cutoff:
            rounded = round_chances(candidates, choices.chance, self.n_users, self.n_servers)
            self._try_association(rounded, prices, bound, root)
        if bound <= self.cutoff or last_bound <= self.cutoff:
            self.pruned_bound = max(self.pruned_bound, bound)
            return []

        # Making a user take a link lowers the bound by that link's regret.
        ruled_out = last_bound - choices.regret <= self.cutoff
        if ruled_out.any():
            self.pruned_bound = max(self.pruned_bound, last_bound - choices.regret[ruled_out].min())
        user, server = np.divmod(candidates, self.n_servers)
        payment = (choices.responses[:, [BANDWIDTH, CPU]] * prices[:, _RESOURCE_PRICES][server]).sum(axis=1)
        if root:
            # Users who buy next to nothing could make up any count, so the limits leave them out.
            by_user = np.bincount(user, choices.chance * payment, self.n_users)
            self.counted = (by_user > 0.2 * by_user.mean()).astype(np.float64)
        kept = _Node(bound, candidates[~ruled_out], node.limits, prices, 9 * temperature)
        expected_counts = np.bincount(server, choices.chance * self.counted[user], self.n_servers)
        children = self._branch_on_count(kept, expected_counts)
        children = children or self._branch_on_link(kept, choices.chance[~ruled_out], payment[~ruled_out])
        if not children:
            self._close_leaf(kept)
        return children

    def _branch_on_count(self, node: _Node, counts: NDArray[Any]) -> list[_Node]:
        """Split at the number of users of the server where that is furthest from a whole number."""
        most, fewest = node.limits.T
        fraction = np.where((fewest < counts) & (counts < most), np.abs(counts - np.round(counts)), 0.0)
        server = (fraction * (fraction > 0.05) / np.sqrt(counts + 1)).argmax()
        if fraction[server] <= 0.05:
            return []
        below, above = node.limits.copy(), node.limits.copy()
        below[server, MOST], above[server, FEWEST] = math.floor(counts[server]), math.ceil(counts[server])
        return [dataclasses.replace(node, limits=limits) for limits in (below, above)]

    def _branch_on_link(self, node: _Node, chance: Floats, payment: Floats) -> list[_Node]:
        """Split at the link with the largest variance of choice times payment: it is taken, or not."""
        user = node.candidates // self.n_servers
        has_choice: NDArray[np.bool_] = np.bincount(user)[user] > 1
        if not has_choice.any():
            return []
        link = np.where(has_choice, (chance * (1 - chance) + 1e-9) * (payment + 1e-9), -1.0).argmax()
        chosen = np.arange(len(user)) == link
        subsets = (user != user[link]) | chosen, ~chosen
        return [dataclasses.replace(node, candidates=node.candidates[subset]) for subset in subsets]

    def _close_leaf(self, node: _Node) -> None:
        """Close a node with one association left. Without the limits, its own prices bound it tightly."""
        count = len(node.candidates)
        server = round_chances(node.candidates, np.ones(count), self.n_users, self.n_servers)
        association = associate(self.links, server, node.prices, self.budget)
        self._keep_if_better(association)
        bound = association.responses[:, PROFIT].sum() + association.prices.sum()
        self.pruned_bound = max(self.pruned_bound, min(node.bound, bound))

    def _try_association(self, server: Ints, prices: Floats, bound: float, root: bool) -> None:
        """Value an association that is new, and improve it by local search if it is promising."""
        if (key := server.astype(np.int16).tobytes()) in self.tried:
            return
        self.tried.add(key)
        association = associate(self.links, server, prices, self.budget)
        value = association.values.sum()
        if (root or value > self.value) and bound > value * (1 + 0.2 * self.gap):
            least_gain = max(0.01 * self.gap, 1e-11) * value / self.n_servers
            improve(self.links, association, least_gain, self.budget)
        self._keep_if_better(association)

    def _keep_if_better(self, association: Association) -> None:
        if association.values.sum() > self.value:
            self.best = association
