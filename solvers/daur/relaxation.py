"""The semidefinite relaxation of the association problem (the paper's P10 and P12).

The lifted matrix stands for v v', where v holds each user's offload and association, and a last entry of 1.
"dense" lifts all users together. "blocks" lifts each user alone, which has the same optimum, because the
problem never multiplies two users' variables.
"""

import functools
from typing import NamedTuple, cast

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from dpe_gym.support.checks import Floats, Ints
from solvers.daur.conic import Failure, Point, Program, Run, run_scs

MATRICES = ("blocks", "dense")
MAX_DENSE_SIDE = 400
MAX_BLOCK_ENTRIES = 500_000
MAX_USERS = 1_000
# SCS's own default. The solution is rounded afterwards, and a further digit takes ten times as long.
ACCURACY = 1e-4


class Weights(NamedTuple):
    """Each (N, M). The problem is to maximise x * (constant + slope * offload) within the capacities."""

    constant: Floats
    slope: Floats
    bandwidth: Floats
    server_cpu: Floats


class Relaxed(NamedTuple):
    x: Floats  # (N, M), rows sum to 1
    offload: Floats  # (N,)
    leading_x: Floats  # (N, M), the association entries of the leading eigenvector
    leading: Floats  # (blocks, side), the leading eigenvector of each block
    rank_residual: float  # trace minus largest eigenvalue, summed over the blocks
    objective: float  # without the penalty
    run: Run


def check_size(n_users: int, n_servers: int, matrix: str = "blocks") -> None:
    size = f"n_users x n_servers is {n_users:,} x {n_servers:,}"
    if n_users > MAX_USERS:
        raise ValueError(f"{size}; DAUR's limit is {MAX_USERS:,} users")
    if matrix == "dense" and (side := n_users * (n_servers + 1) + 1) > MAX_DENSE_SIDE:
        raise ValueError(f"{size}, a dense matrix of side {side:,}; DAUR's limit is {MAX_DENSE_SIDE}")
    if (entries := n_users * (n_servers + 2) ** 2) > MAX_BLOCK_ENTRIES:
        raise ValueError(
            f"{size}, which makes {entries:,} matrix entries; DAUR's limit is {MAX_BLOCK_ENTRIES:,}"
        )


class Relaxation:
    """Compiled once for a size. The variable holds the upper triangles of the blocks, one after another."""

    def __init__(self, n_users: int, n_servers: int, matrix: str) -> None:
        users_per_block = n_users if matrix == "dense" else 1
        count, side = n_users // users_per_block, users_per_block * (n_servers + 1) + 1
        rows, columns = np.triu_indices(side)
        within = np.empty((side, side), np.int64)
        within[rows, columns] = within[columns, rows] = np.arange(len(rows))
        self._entry: Ints = within + len(rows) * np.arange(count)[:, None, None]

        block, rank = np.divmod(np.arange(n_users)[:, None], users_per_block)
        offload_row = rank * (n_servers + 1)
        x_row = offload_row + 1 + np.arange(n_servers)
        self._block, self._x_row, self._blocks = block, x_row, matrix == "blocks"
        self._x, self._product = self._entry[block, x_row, -1], self._entry[block, x_row, offload_row]
        self._offload = self._entry[block, offload_row, -1][:, 0]

        lifted = cp.Variable(count * len(rows), name="lifted")
        x, product, offload = lifted[self._x], lifted[self._product], lifted[self._offload]
        max_offload = cp.Parameter(nonneg=True, name="max_offload")
        unfold = sparse.csr_array((np.ones(side * side), (np.arange(side * side), within.ravel())))
        triangles = (lifted[start : start + len(rows)] for start in range(0, lifted.size, len(rows)))
        constraints = [
            *(cp.PSD(cp.reshape(unfold @ triangle, (side, side), order="F")) for triangle in triangles),
            lifted[self._entry[:, -1, -1]] == 1,
            lifted[self._entry[block, x_row, x_row]] == x,
            cp.sum(x, axis=1) == 1,
            # Products of the constraints on offload and x. Without them the relaxation is unbounded.
            lifted[self._entry[block, offload_row, offload_row][:, 0]] <= max_offload * offload,
            product >= 0,
            product <= max_offload * x,
            cp.sum(product, axis=1) == offload,
            *(
                cp.sum(cp.multiply(cp.Parameter(x.shape, name=name), x), axis=0) <= 1
                for name in ("bandwidth", "server_cpu")
            ),
        ]
        self._size = lifted.size
        self._problem = cp.Problem(cp.Minimize(cp.Parameter(lifted.size, name="cost") @ lifted), constraints)

    def solve(
        self, weights: Weights, max_offload: float, max_iterations: int, penalty: float, last: Relaxed | None
    ) -> Relaxed:
        """P10 without its rank constraint or, given the `last` solution, P12 linearised there."""
        gain = np.zeros(self._size)
        gain[self._x], gain[self._product] = weights.constant, weights.slope
        # A user's x sum to 1, so taking off its best total moves no optimum. SCS then sees the differences.
        cost = -gain
        cost[self._x] += (weights.constant + weights.slope * max_offload).max(axis=1, keepdims=True)
        scale = np.abs(cost).max() or 1.0
        if last is not None:
            off_leading = np.eye(last.leading.shape[1]) - last.leading[:, :, None] * last.leading[:, None, :]
            cost = cost + penalty * np.bincount(self._entry.ravel(), off_leading.ravel())
        parameters = {
            "cost": cost / scale,
            "max_offload": max_offload,
            "bandwidth": weights.bandwidth,
            "server_cpu": weights.server_cpu,
        }
        if last is not None:
            start = functools.partial(_penalised_start, cast(Point, last.run.point))
        elif self._blocks:
            start = functools.partial(self._linear_start, max_offload)
        else:
            start = None
        run = run_scs(self._problem, parameters, ACCURACY, max_iterations, start=start)
        lifted = run.values["lifted"]
        eigenvalues, eigenvectors = np.linalg.eigh(lifted[self._entry])
        leading = eigenvectors[:, :, -1] * np.copysign(1, eigenvectors[:, -1:, -1])
        x = np.maximum(lifted[self._x], 1e-12)
        return Relaxed(
            x / x.sum(axis=1, keepdims=True),
            np.clip(lifted[self._offload], 0, max_offload),
            leading[self._block, self._x_row],
            leading,
            float(np.maximum(eigenvalues[:, :-1], 0).sum()),
            float(gain @ lifted),
            run,
        )

    def _linear_start(self, max_offload: float, program: Program) -> Point:
        """The optimum without the penalty, which SCS then only has to confirm.

        Leave out the semidefinite cones, and a linear program remains. Its x lifts to the mean of v v' over
        v = (max_offload, server m alone, 1), with weights x. That is semidefinite and worth as much.
        """
        equal = slice(program.n_equalities)
        below = slice(program.n_equalities, program.n_equalities + program.n_inequalities)
        _, columns = program.A[: below.stop].nonzero()
        used = np.unique(columns)
        rows = program.A[:, used].tocsr()
        linear = optimize.linprog(
            program.c[used], rows[below], program.b[below], rows[equal], program.b[equal], bounds=(None, None)
        )
        if not linear.success:
            raise Failure(f"the linear program reports: {linear.message}")
        lifted, dual = np.zeros(self._size), np.zeros(len(program.b))
        lifted[used] = linear.x
        lifted[self._product] = max_offload * lifted[self._x]
        lifted[self._offload], lifted[self._entry[:, 0, 0]] = max_offload, max_offload**2
        dual[equal], dual[below] = -linear.eqlin.marginals, -linear.ineqlin.marginals
        return Point(lifted, dual)


def _penalised_start(last: Point, program: Program) -> Point:
    """The last solution, with the change of cost put on the duals of the semidefinite cones.

    The penalty is itself semidefinite, so this is already optimal in each block that has rank one.
    """
    first_cone = program.n_equalities + program.n_inequalities
    cones = program.A[first_cone:]
    change = program.c + program.A.T @ last.dual
    dual = last.dual.copy()
    # Each variable stands in one row of the cones.
    dual[first_cone:] -= cones @ (change / cones.power(2).sum(axis=0))
    return Point(last.primal, dual)


relaxation = functools.lru_cache(maxsize=8)(Relaxation)
