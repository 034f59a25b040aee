"""Newton's step on the smoothed bound of `prices`, whose notation this follows.

The two prices on a server's count act through their difference, so the Hessian has three rows a server. With
d = (w, x, counted) for a link's demand, p for its chance and T for the temperature, its 3 x 3 blocks are

    H[m, m] = Σ over links to m  p (curvature of the profit + (1 - p) d d' / T),                  (4)
    H[m, k] = -Σ over users  p_m p_k d_m d_k' / T.                                                (5)

No bound rests on any of this: a poor step only costs time.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined
from dpe_gym.support.numba_internals import python_callback
from solvers.optimal.lapack import solve_definite

# A server's prices: of its bandwidth, of its CPU, and of its limits on the most and the fewest users.
BANDWIDTH_PRICE, CPU_PRICE, MOST_PRICE, FEWEST_PRICE = range(4)
PRICES_PER_SERVER = 4
# Positive, because a free resource has no marginal condition to solve.
MIN_PRICE = 1e-14
# Up to here the Hessian is written out and factored. Past it, that would take longer than all the rest.
MAX_DENSE_SERVERS = 200
# A link with less chance is left out of (5), which only adds curvature.
LEAST_CHANCE = 1e-4


class Hessian(NamedTuple):
    """(4), and the links that (5) sums over: those of users with several likely servers, user by user."""

    blocks: Floats  # (S, 3, 3)
    undecided_user: Ints  # (L,)
    undecided_server: Ints  # (L,)
    undecided_demand: Floats  # (L, 3), p d / sqrt(T)


@compiled
def newton_step(prices: Floats, gradient: Floats, hessian: Hessian, damping: float, step: Floats) -> float:
    """Solve (H + diag(extra)) step = -gradient for the prices that are free to move.

    Returns the decrease that the step promises, -gradient . step.
    `extra` damps the step, and slows a price that falls towards 0 (affine scaling).
    """
    free, extra, descent = np.empty(len(prices), np.int64), np.empty(len(prices)), np.empty(len(prices))
    size = 0
    for index in range(len(prices)):
        price, step[index] = prices[index], 0.0
        if price > MIN_PRICE or gradient[index] < -1e-9:
            server, kind = divmod(_row(index), 3)
            free[size], descent[size] = index, -gradient[index]
            extra[size] = damping / (price + 1e-2) + max(gradient[index], 0.0) / max(price, MIN_PRICE)
            # Keeps the matrix definite through rounding errors.
            extra[size] += 1e-12 * hessian.blocks[server, kind, kind]
            if not math.isfinite(extra[size] + descent[size]):
                return 0.0
            size += 1
    if not size:
        return 0.0
    solution = descent[:size].copy()
    if len(hessian.blocks) > MAX_DENSE_SERVERS:
        blocks, users, servers, demands = hessian
        _solve_sparse_in_python((blocks, users, servers, demands, free[:size], extra[:size], solution))
    elif not solve_definite(_dense(hessian, free[:size], extra), solution):
        return 0.0
    decrease = 0.0
    for row in range(size):
        decrease += descent[row] * solution[row]
    if not 0 < decrease < math.inf:
        return 0.0
    for row in range(size):
        step[free[row]] = solution[row]
    return decrease


@inlined
def _row(price: int) -> int:
    """The row of H that belongs to a price."""
    server, kind = divmod(price, PRICES_PER_SERVER)
    return 3 * server + min(kind, MOST_PRICE)


@inlined
def _sign(price: int) -> float:
    """How a price enters its row of H: users pay every price, but are paid that on the fewest users."""
    return -1.0 if price % PRICES_PER_SERVER == FEWEST_PRICE else 1.0


@compiled
def _dense(hessian: Hessian, free: Ints, extra: Floats) -> Floats:
    """H + diag(extra) as a matrix, in the rows and columns of the `free` prices."""
    whole = np.zeros((3 * len(hessian.blocks), 3 * len(hessian.blocks)))
    _fill_lower_triangle(hessian, whole)
    matrix = np.empty((len(free), len(free)))
    for row in range(len(free)):
        for column in range(row + 1):
            price, other = free[row], free[column]
            entry = whole[_row(price), _row(other)] * _sign(price) * _sign(other)
            matrix[row, column] = matrix[column, row] = entry
        matrix[row, row] += extra[row]
    return matrix


@compiled_no_refcount
def _fill_lower_triangle(hessian: Hessian, whole: Floats) -> None:
    blocks, user, server, demand = hessian
    for row in range(len(whole)):
        own, kind = divmod(row, 3)
        for other_kind in range(kind + 1):
            whole[row, 3 * own + other_kind] = blocks[own, kind, other_kind]
    for link in range(len(user)):
        other = link - 1
        while other >= 0 and user[other] == user[link]:
            for kind in range(3):
                for other_kind in range(3):
                    product = demand[link, kind] * demand[other, other_kind]
                    whole[3 * server[link] + kind, 3 * server[other] + other_kind] -= product
            other -= 1


def _solve_sparse(hessian: Hessian, free: Ints, extra: Floats, descent: Floats) -> Floats:
    """Conjugate gradients, preconditioned by the factors of (4). Time and memory grow with the links.

    With a row of U for each user's undecided demands, (5) is -U'U without its diagonal blocks.
    """
    blocks, user, server, demand = hessian
    n_servers = len(blocks)
    rows, signs = [_row(price) for price in free], [_sign(price) for price in free]
    select = sparse.csr_array((signs, (rows, np.arange(len(free)))), (3 * n_servers, len(free)))

    def block_diagonal(values: Floats) -> sparse.sparray:
        whole = sparse.bsr_array((values, np.arange(n_servers), np.arange(n_servers + 1)))
        return select.T @ whole @ select

    own = (block_diagonal(blocks) + sparse.diags_array(extra)).tocsc()
    columns = (3 * server[:, None] + np.arange(3)).ravel()
    shape = user.max(initial=0) + 1, 3 * n_servers
    undecided = sparse.csr_array((demand.ravel(), (user.repeat(3), columns)), shape) @ select
    overlap = np.empty_like(blocks)
    for kind, other in np.ndindex(3, 3):
        overlap[:, kind, other] = np.bincount(server, demand[:, kind] * demand[:, other], n_servers)
    diagonal = (own + block_diagonal(overlap)).tocsr()
    matrix = linalg.LinearOperator(
        own.shape, lambda vector: diagonal @ vector - undecided.T @ (undecided @ vector)
    )
    preconditioner = linalg.LinearOperator(own.shape, linalg.splu(own).solve)
    # Stopping early still gives a descent direction.
    solution, _ = linalg.cg(matrix, descent, rtol=1e-4, maxiter=1000, M=preconditioner)
    return solution


def _solve_sparse_in_place(*buffers: memoryview) -> None:
    """`_solve_sparse` on the bytes of its arrays. The solution replaces the last, the right-hand side."""
    dtypes = float, np.int64, np.int64, float, np.int64, float, float
    blocks, users, servers, demands, free, extra, vector = map(np.frombuffer, buffers, dtypes)
    hessian = Hessian(blocks.reshape(-1, 3, 3), users, servers, demands.reshape(-1, 3))
    vector[:] = _solve_sparse(hessian, free, extra, vector)


_solve_sparse_in_python = python_callback(_solve_sparse_in_place)
