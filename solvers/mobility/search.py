"""The planner: Lagrangian relaxation for an upper bound, and local search for a plan near it."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from solvers.mobility.assignment import assign_best_paths, objective_of, replan
from solvers.mobility.horizon import Horizon
from solvers.mobility.paths import SERVER, SLOT, Paths, bound_and_paths, smoothed_bound
from solvers.optimal.budget import limit_reached, spend
from solvers.optimal.links import CEILING, PRESENCE

# L-BFGS works on roots, with price = root * (root + 2 * _ROOT_OFFSET) + _LEAST_PRICE. The offset leaves a
# slope at root 0, so that a price of 0 can rise again.
_ROOT_OFFSET, _LEAST_PRICE = 0.02, 1e-12
_FIRST_PRICE = 0.3
# Trying a node in a plan takes about as long as this many responses to prices.
_TRIAL_WORK = 10
# A resumed search starts on the earlier plan, unless a path earns this share more for each slot off it.
_PLAN_BONUS = 0.05


class Stage(NamedTuple):
    """One run of L-BFGS. The temperature and the width are in units of what a user earns in a slot."""

    temperature: float  # of the softmax over a user's paths
    width: float  # paths that earn this much less than their user's best are pruned
    evaluations: int
    trust_radius: float  # how far the roots may move, as the pruning holds only near the present prices


class Search:
    """Maximises the server DPE over a horizon, less `penalties` (N, M) for each migration.

    Attributes:
        prices: (T, M, 2), of each server's bandwidth and CPU in each slot.
        bound: no plan has a higher objective.
        servers, objective: the best plan so far, (T, N), and its objective.
    """

    def __init__(self, horizon: Horizon, penalties: Floats, budget: Floats) -> None:
        self._horizon, self._penalties, self._budget = horizon, penalties, budget
        n_slots, _, n_servers, _ = horizon.links.shape
        self._rng = np.random.default_rng(0)
        self._active_user_slots = max(horizon.links[..., PRESENCE].max(axis=2).sum(), 1.0)
        self.prices = np.full((n_slots, n_servers, 2), _FIRST_PRICE)
        self.bound = float(horizon.links[..., CEILING].max(axis=2).sum())
        self.servers: Ints = np.tile(horizon.host, (n_slots, 1))
        self.objective = -math.inf

    @property
    def gap(self) -> float:
        return self.bound / self.objective - 1 if self.objective > 0 else math.inf

    def start(self, stage: Stage) -> None:
        """Find first prices as if migration were free, which is quick because the slots then decouple."""
        horizon = self._horizon
        free = horizon._replace(
            transfer_s=np.zeros_like(horizon.transfer_s), wait_s=np.zeros_like(horizon.wait_s)
        )
        _, paths = bound_and_paths(free, self.prices, np.zeros_like(self._penalties), math.inf)
        self._minimise_bound(paths, stage)

    def improve_prices(self, stage: Stage) -> None:
        if not limit_reached(self._budget):
            self._minimise_bound(self._near_best_paths(stage.width), stage)

    def improve_plan(self, width: float, group_sizes: tuple[int, ...]) -> None:
        """Put each user on its best path at the present prices, and improve on that by local search.

        Each entry of `group_sizes` is one pass over all users, who are replanned in groups of that size.
        """
        paths = self._near_best_paths(width)
        score = np.empty(len(paths.nodes))
        smoothed_bound(paths, self._horizon.servers, self.prices, 0.0, score, np.empty_like(self.prices))
        self._local_search(paths, score, group_sizes)

    def resume(self, prices: Floats, servers: Ints, stage: Stage) -> None:
        """A short search that starts from the `prices` and the plan `servers` (T, N) of a similar horizon."""
        self.prices = prices
        paths = self._near_best_paths(stage.width)
        score = self._minimise_bound(paths, stage)
        user = np.repeat(np.arange(servers.shape[1]), np.diff(paths.starts))
        as_planned = paths.nodes[:, SERVER] == servers[paths.nodes[:, SLOT], user]
        self._local_search(paths, score + _PLAN_BONUS * self._user_value() * as_planned, group_sizes=(1,))

    def _local_search(self, paths: Paths, score: Floats, group_sizes: tuple[int, ...]) -> None:
        servers = self._horizon.servers
        assignment = assign_best_paths(paths, servers, self.prices, score)
        for size in group_sizes:
            users = self._rng.permutation(len(self._penalties))
            for first in range(0, len(users), size):
                if spend(self._budget, _TRIAL_WORK * size * len(score) // len(users)):
                    replan(assignment, paths, servers, users[first : first + size])
        if (found := objective_of(assignment, paths)) > self.objective:
            self.objective, self.servers = found, paths.nodes[assignment.path.T, SERVER]

    def _near_best_paths(self, width: float) -> Paths:
        """The pruned paths at the present prices. Finding them also updates `bound`."""
        horizon = self._horizon
        bound, paths = bound_and_paths(horizon, self.prices, self._penalties, width * self._user_value())
        spend(self._budget, horizon.links[..., CEILING].size + len(paths.nodes))
        self.bound = min(self.bound, bound)
        return paths

    def _user_value(self) -> float:
        """About what an active user earns in a slot."""
        return max(self.bound / self._active_user_slots, 1e-12)

    def _minimise_bound(self, paths: Paths, stage: Stage) -> Floats:
        """Update the prices, and return the nodes' scores at the last prices that were tried."""
        from scipy import optimize  # takes half a second

        score, temperature = np.empty(len(paths.nodes)), stage.temperature * self._user_value()

        def prices_of(roots: Floats) -> Floats:
            return (roots * (roots + 2 * _ROOT_OFFSET) + _LEAST_PRICE).reshape(self.prices.shape)

        def bound_and_gradient(roots: Floats) -> tuple[float, Floats]:
            spend(self._budget, len(score))
            prices, gradient = prices_of(roots), np.empty_like(self.prices)
            bound = smoothed_bound(paths, self._horizon.servers, prices, temperature, score, gradient)
            return bound, gradient.ravel() * 2 * (roots + _ROOT_OFFSET)

        def stop_at_a_limit(roots: Floats) -> None:
            if limit_reached(self._budget):
                raise StopIteration

        roots = np.sqrt(self.prices.ravel() + _ROOT_OFFSET**2) - _ROOT_OFFSET
        radius = stage.trust_radius * (roots + 0.5)
        found = optimize.minimize(
            bound_and_gradient,
            roots,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(np.maximum(roots - radius, 0), roots + 2 * radius),
            callback=stop_at_a_limit,
            options={"maxfun": stage.evaluations, "maxcor": 20, "ftol": 1e-10},
        )
        self.prices = prices_of(found.x)
        return score
