"""The paper's five ways from a relaxed association to one server for each user."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse

from dpe_gym.model.allocation import TOLERANCE
from dpe_gym.support.checks import Ints
from solvers.daur.conic import Failure
from solvers.daur.relaxation import Relaxed, Weights


def rank_one(relaxed: Relaxed, weights: Weights, rng: np.random.Generator) -> Ints:
    """The largest of each user's entries in the leading eigenvector."""
    return relaxed.leading_x.argmax(axis=1)


def hungarian(relaxed: Relaxed, weights: Weights, rng: np.random.Generator) -> Ints:
    """A matching of users to seats. A server has as many seats as its relaxed load, rounded up."""
    seats = np.repeat(np.arange(relaxed.x.shape[1]), np.ceil(relaxed.x.sum(axis=0)).astype(int))
    _, seat_of_user = optimize.linear_sum_assignment(relaxed.x[:, seats], maximize=True)
    return seats[seat_of_user]


def randomized(relaxed: Relaxed, weights: Weights, rng: np.random.Generator) -> Ints:
    """Each user draws its server, with its relaxed association as the chances."""
    return (relaxed.x.cumsum(axis=1)[:, :-1] < rng.random((len(relaxed.x), 1))).sum(axis=1)


def secondary(relaxed: Relaxed, weights: Weights, rng: np.random.Generator) -> Ints:
    """The nearest binary association (P13), as an integer program. For binary x the distance is linear."""
    n_users, n_servers = relaxed.x.shape
    one_each = optimize.LinearConstraint(sparse.kron(sparse.eye(n_users), np.ones((1, n_servers))), 1, 1)
    result = optimize.milp((1 - 2 * relaxed.x).ravel(), integrality=1, bounds=(0, 1), constraints=one_each)
    if not result.success:
        raise Failure(f"the rounding program reports: {result.message}")
    return result.x.reshape(n_users, n_servers).argmax(axis=1)


def greedy(relaxed: Relaxed, weights: Weights, rng: np.random.Generator) -> Ints:
    """The largest entry first, while its server has room. A user who fits nowhere takes its largest entry."""
    server, load = np.full(len(relaxed.x), -1), np.zeros((relaxed.x.shape[1], 2))
    needs = np.stack([weights.bandwidth, weights.server_cpu], axis=-1)
    for link in np.argsort(-relaxed.x, axis=None, kind="stable").tolist():
        user, host = divmod(link, len(load))
        if server[user] < 0 and (load[host] + needs[user, host]).max() <= 1 + TOLERANCE:
            server[user] = host
            load[host] += needs[user, host]
    return np.where(server < 0, relaxed.x.argmax(axis=1), server)


ROUNDINGS: dict[str, Callable[[Relaxed, Weights, np.random.Generator], Ints]] = {
    function.__name__: function for function in (rank_one, hungarian, randomized, secondary, greedy)
}
