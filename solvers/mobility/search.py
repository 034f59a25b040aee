"""Good prices for a horizon, the bound that they give, and a plan near it."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from solvers.mobility.assignment import replan, seat_all, worth
from solvers.mobility.horizon import Horizon
from solvers.mobility.paths import SERVER, Paths, smoothed_bound, survey
from solvers.optimal.budget import limit_reached, spend
from solvers.optimal.links import CEILING, PRESENCE

# A price is root * (root + 2 * _TILT) + _LEAST_PRICE. The tilt leaves a slope at 0, so that it can rise
# again.
_TILT, _LEAST_PRICE = 0.02, 1e-12
_FIRST_PRICE = 0.3
# Trying a node in a plan takes about as long as this many responses.
_TRIAL_WORK = 10


class Stage(NamedTuple):
    """One run of L-BFGS. The temperature and the width are in units of what a user earns in a slot."""

    temperature: float
    width: float  # of the nodes that are kept
    evaluations: int
    reach: float  # how far the roots of the prices may move, as the other nodes are out of sight


class Search:
    """`bound` holds for every plan, and `servers` (T, N) is the best plan so far. Both are net of `tolls`."""

    def __init__(self, horizon: Horizon, tolls: Floats, budget: Floats) -> None:
        self._horizon, self._tolls, self._budget = horizon, tolls, budget
        n_slots, _, n_servers, _ = horizon.links.shape
        self._prices = np.full((n_slots, n_servers, 2), _FIRST_PRICE)
        self._rng = np.random.default_rng(0)
        self._earners = max(horizon.links[..., PRESENCE].max(axis=2).sum(), 1.0)
        self.bound = float(horizon.links[..., CEILING].max(axis=2).sum())
        self.servers: Ints = np.tile(horizon.host, (n_slots, 1))
        self.worth = -math.inf

    @property
    def gap(self) -> float:
        return self.bound / self.worth - 1 if self.worth > 0 else math.inf

    def start(self, stage: Stage) -> None:
        """From the prices of slots that stand alone, as if moves were free. They are quick to find."""
        horizon = self._horizon
        free = horizon._replace(
            transfer_s=np.zeros_like(horizon.transfer_s), wait_s=np.zeros_like(horizon.wait_s)
        )
        self._lower(survey(free, self._prices, np.zeros_like(self._tolls), math.inf)[1], stage)

    def lower_bound(self, stage: Stage) -> None:
        if not limit_reached(self._budget):
            self._lower(self._survey(stage.width), stage)

    def plan(self, width: float, groups: tuple[int, ...]) -> None:
        """Seat the users on their best paths at the latest prices, and then replan them all several times.

        `groups` tells for each time how many users are replanned together.
        """
        paths, servers = self._survey(width), self._horizon.servers
        score = np.empty(len(paths.nodes))
        smoothed_bound(paths, servers, self._prices, 0.0, score)
        seating = seat_all(paths, servers, self._prices, score)
        for size in groups:
            users = self._rng.permutation(len(self._tolls))
            for first in range(0, len(users), size):
                if spend(self._budget, _TRIAL_WORK * size * len(score) // len(users)):
                    replan(seating, paths, servers, users[first : first + size])
        if (found := worth(seating, paths)) > self.worth:
            self.worth, self.servers = found, paths.nodes[seating.route.T, SERVER]

    def _survey(self, width: float) -> Paths:
        bound, paths = survey(self._horizon, self._prices, self._tolls, width * self._typical())
        spend(self._budget, self._horizon.links[..., 0].size + len(paths.nodes))
        self.bound = min(self.bound, bound)
        return paths

    def _typical(self) -> float:
        return max(self.bound / self._earners, 1e-12)

    def _lower(self, paths: Paths, stage: Stage) -> None:
        from scipy import optimize  # takes half a second

        score, temperature = np.empty(len(paths.nodes)), stage.temperature * self._typical()

        def prices_of(roots: Floats) -> Floats:
            return (roots * (roots + 2 * _TILT) + _LEAST_PRICE).reshape(self._prices.shape)

        def objective(roots: Floats) -> tuple[float, Floats]:
            spend(self._budget, len(score))
            bound, gradient = smoothed_bound(
                paths, self._horizon.servers, prices_of(roots), temperature, score
            )
            return bound, gradient.ravel() * 2 * (roots + _TILT)

        def stop_at_a_limit(roots: Floats) -> None:
            if limit_reached(self._budget):
                raise StopIteration

        roots = np.sqrt(self._prices.ravel() + _TILT**2) - _TILT
        reach = stage.reach * (roots + 0.5)
        found = optimize.minimize(
            objective,
            roots,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(np.maximum(roots - reach, 0), roots + 2 * reach),
            callback=stop_at_a_limit,
            options={"maxfun": stage.evaluations, "maxcor": 20, "ftol": 1e-10},
        )
        self._prices = prices_of(found.x)
