"""The equations in `prices` and `newton`, against plain NumPy and finite differences."""

import numpy as np
import pytest
from scipy import special

import solvers
from solvers.optimal import newton, prices
from solvers.optimal.links import PROFIT, RESPONSE_SIZE, link_tables
from tests.helpers import sample

N_USERS, N_SERVERS, TEMPERATURE = 9, 4, 0.3


class Setting:
    def __init__(self, seed):
        rng, count = np.random.default_rng(seed), N_USERS * N_SERVERS
        self.links = link_tables(sample("mixed", seed, n_users=N_USERS))[0]
        limits = np.tile([3.0, 1.0], (N_SERVERS, 1))
        self.problem = prices.Subproblem(np.arange(count), rng.integers(2, size=N_USERS) * 1.0, limits, 0)
        self.choices = prices.Choices(np.empty((count, RESPONSE_SIZE)), np.empty(count), np.empty(count))
        self.prices = rng.uniform(0.1, 0.4, 4 * N_SERVERS)

    def at(self, flat):
        """The bound, the smoothed bound, its gradient and its Hessian."""
        table = flat.reshape(-1, 4)
        prices._respond_all(self.links, self.problem, table, self.choices.responses)
        bound, smooth, _ = prices._evaluate_bound(N_SERVERS, self.problem, table, self.choices, TEMPERATURE)
        return bound, smooth, *prices._derivatives(N_SERVERS, self.problem, self.choices, TEMPERATURE)


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_and_their_derivatives(seed):
    setting = Setting(seed)
    bound, smooth, gradient, hessian = setting.at(setting.prices)
    table, profit = setting.prices.reshape(-1, 4), setting.choices.responses[:, PROFIT].reshape(N_USERS, -1)
    surplus = profit - np.outer(setting.problem.counted, table[:, 2] - table[:, 3])
    supply = (table @ [1, 1, 3, -1]).sum()
    assert bound == pytest.approx(supply + surplus.max(axis=1).sum())
    assert smooth == pytest.approx(supply + TEMPERATURE * special.logsumexp(surplus / TEMPERATURE, 1).sum())

    size = len(gradient)
    dense = newton._dense(hessian, np.arange(size), np.zeros(size))
    for index, nudge in enumerate(1e-5 * np.eye(size)):
        above, below = setting.at(setting.prices + nudge), setting.at(setting.prices - nudge)
        assert (above[1] - below[1]) / 2e-5 == pytest.approx(gradient[index], abs=1e-5)
        np.testing.assert_allclose((above[2] - below[2]) / 2e-5, dense[index], atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_sparse_step_solves_the_dense_system(seed):
    setting = Setting(seed)
    _, _, gradient, hessian = setting.at(setting.prices)
    free = np.flatnonzero(np.random.default_rng(seed).random(len(gradient)) < 0.8)
    extra = np.full(len(free), 0.01)
    step = newton._solve_sparse(hessian, free, extra, -gradient[free])
    residual = newton._dense(hessian, free, extra) @ step + gradient[free]
    assert np.linalg.norm(residual) < 1e-3 * np.linalg.norm(gradient[free])


@pytest.mark.parametrize(("n_users", "n_servers"), [(300, 250), (10, 5000)])
def test_many_servers_reach_the_default_gap(n_users, n_servers):
    instance = sample("city", n_users=n_users, n_servers=n_servers)
    solution = solvers.solve(instance)
    assert solution.status == "optimal"
    assert solvers.solve(instance, "greedy").dpe <= solution.upper_bound
