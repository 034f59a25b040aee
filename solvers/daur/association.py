"""DAUR's association step: servers and offload ratios, with the resources held fixed."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from dpe_gym import Allocation, Instance
from dpe_gym.model.allocation import BANDWIDTH, OFFLOAD, SERVER_CPU, stacked_ratios, within_capacity
from dpe_gym.model.formulas import evaluator, fixed_delay_s
from dpe_gym.support.checks import Floats, Ints
from solvers.baselines import resting_server
from solvers.daur.options import Options
from solvers.daur.relaxation import ACCURACY, Relaxed, Weights, relaxation
from solvers.daur.rounding import ROUNDINGS

# Without a fixed delay any offload above 0 is as good as another, and the relaxation may return 0.
_LEAST_OFFLOAD = 1e-3


def association_weights(
    instance: Instance, allocation: Allocation, unused_share: Floats, printed: bool
) -> Weights:
    """The first-order model of each link's server term, as if the link were in use.

    With the paper's alpha = 1 / cost and vartheta = the term, it is vartheta + alpha (bits - vartheta cost).
    A link not in use has the share `unused_share` (M,) of its server.
    """
    n_users, n_servers = instance.gain.shape
    used = allocation.server[:, None] == np.arange(n_servers)
    active = instance.data_bits[:, None] > 0
    bandwidth = np.where(used, allocation.bandwidth[:, None], unused_share) * active
    server_cpu = np.where(used, allocation.server_cpu[:, None], unused_share) * active
    ratios, term, cost = stacked_ratios(allocation), np.empty(used.shape), np.empty(used.shape)
    evaluate_ratios = evaluator(instance)
    for server in range(n_servers):
        ratios[BANDWIDTH], ratios[SERVER_CPU] = bandwidth[:, server], server_cpu[:, server]
        result = evaluate_ratios(np.full(n_users, server), ratios)
        term[:, server] = result.server_terms
        cost[:, server] = (
            instance.delay_weight * result.server_delay_s + instance.energy_weight * result.server_energy_j
        )
    fixed_cost = instance.delay_weight * fixed_delay_s(instance)
    fixed_part = fixed_cost / np.where(term > 0, cost, np.inf)
    offload = np.where(ratios[OFFLOAD] > 0, ratios[OFFLOAD], 1.0)[:, None]
    constant, slope = term * (1 - fixed_part), term * fixed_part / offload
    if printed:
        # A link not in use has vartheta = 0, and no cost but the fixed delay.
        bits = instance.server_preference * instance.data_bits[:, None]
        free = np.divide(bits, fixed_cost, out=term / offload, where=fixed_cost > 0)
        constant, slope = np.zeros(used.shape), np.where(used, slope, free)
    return Weights(constant, slope, bandwidth, server_cpu)


def relax(instance: Instance, weights: Weights, options: Options) -> Iterator[Relaxed]:
    """The relaxed solution, then one for each round of the difference-of-convex rank penalty."""
    problem, last = relaxation(instance.n_users, instance.n_servers, options.matrix), None
    for _ in range(options.max_rounds + 1):
        relaxed = problem.solve(
            weights, instance.max_offload, options.max_scs_iterations, options.penalty, last
        )
        yield relaxed
        # From a rank-one point the penalised problem does not move. A residual this small is SCS's noise.
        if not options.rank_constraint or relaxed.rank_residual < 3 * ACCURACY * instance.n_users:
            return
        if last is not None:
            penalty_saved = options.penalty * (last.rank_residual - relaxed.rank_residual)
            gained = relaxed.objective - last.objective + penalty_saved
            if gained <= options.tolerance * (abs(last.objective) + options.penalty * last.rank_residual):
                return
        last = relaxed


def rounded(
    instance: Instance, allocation: Allocation, weights: Weights, relaxed: Relaxed, server: Ints
) -> Allocation:
    """Users take their shares on `server`, scaled down where the rounding overfilled one."""
    server = np.where(instance.data_bits > 0, server, resting_server(instance))
    links = np.arange(instance.n_users), server
    return dataclasses.replace(
        allocation,
        server=server,
        offload=np.maximum(relaxed.offload, _LEAST_OFFLOAD * instance.max_offload),
        bandwidth=within_capacity(server, weights.bandwidth[links]),
        server_cpu=within_capacity(server, weights.server_cpu[links]),
    )


def association_step(
    instance: Instance,
    allocation: Allocation,
    unused_share: Floats,
    options: Options,
    rng: np.random.Generator,
) -> Iterator[tuple[Allocation, Relaxed]]:
    """Each relaxed solution of the step, with the allocation that it is rounded to."""
    weights = association_weights(instance, allocation, unused_share, options.weights == "printed")
    for relaxed in relax(instance, weights, options):
        server = ROUNDINGS[options.rounding](relaxed, weights, rng)
        yield rounded(instance, allocation, weights, relaxed, server), relaxed
