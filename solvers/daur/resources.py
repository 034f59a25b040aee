"""DAUR's resource step (the paper's P5): bandwidth, power and CPU shares, with the association held fixed.

SCS needs few iterations only if it is well scaled. So each variable is its ratio's multiple of the current
value, times a `size`: the square root of the cost that depends on it. Users who earn next to nothing then
weigh as little in SCS's residuals as they do in the objective.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dpe_gym import Allocation, Evaluation, Instance, evaluate
from dpe_gym.model.allocation import within_capacity
from dpe_gym.model.formulas import fixed_delay_s, noise_w_per_hz
from dpe_gym.support.checks import Floats
from solvers.daur.conic import Run, run_scs
from solvers.daur.options import Options

_RATIOS = ("bandwidth", "power", "server_cpu", "user_cpu")
# Keeps a ratio from reaching 0, where it could not be scaled up again.
_LEAST_RATIO = 1e-9
_LEAST_COST = 1e-6
_ACCURACY = 1e-5
# Below this signal-to-noise ratio the rate hardly depends on the bandwidth, and its cone is too flat for SCS.
_WEAK_SNR = 0.1
# Compiling once for all parameters takes about 2 kB times N * N * (M + 4), and past this saves little.
_MAX_REUSED = 100_000


class _Costs(NamedTuple):
    """Each (N,): the parts of P5's objective at the current allocation."""

    upload_delay: Floats
    upload_energy: Floats
    server_delay: Floats
    server_energy: Floats
    local_delay: Floats
    local_energy: Floats


@functools.lru_cache(maxsize=8)
def _problem(n_users: int, n_servers: int) -> cp.Problem:
    """P5 for this size, with the parameters that `resource_parameters` fills."""
    constraints = []

    def given(name: str, *rows: int) -> cp.Parameter:
        return cp.Parameter((*rows, n_users), nonneg=True, name=name)

    def reciprocal(variable: cp.Variable, size: cp.Parameter) -> cp.Variable:
        """At least size ** 2 / variable, which is size / multiple."""
        bound = cp.Variable(n_users, name=f"reciprocal_{variable.name()}")
        constraints.append(cp.SOC(bound + variable, cp.vstack([2 * size, bound - variable])))
        return bound

    bandwidth, power, server_cpu, user_cpu, rate, slowness = (
        cp.Variable(n_users, name=name) for name in (*_RATIOS, "rate", "slowness")
    )
    cost = (
        given("upload_delay") @ slowness
        # The fractional-programming bound on power / rate, with the paper's upsilon at the current point.
        + given("upload_energy") @ (cp.square(power) + cp.square(slowness)) / 2
        + given("server_delay") @ reciprocal(server_cpu, given("server_cpu_size"))
        + given("server_energy") @ cp.square(server_cpu)
        + given("local_delay") @ reciprocal(user_cpu, given("user_cpu_size"))
        + given("local_energy") @ cp.square(user_cpu)
    )
    # See `_rate_parameters`.
    received = cp.multiply(given("noise_part"), bandwidth) + cp.multiply(given("signal_part"), power)
    linear = cp.multiply(given("rate_of_bandwidth"), bandwidth) + cp.multiply(given("rate_of_power"), power)
    by_rate = cp.multiply(given("slowness_of_rate"), reciprocal(rate, given("power_size")))
    by_bandwidth = cp.multiply(given("slowness_of_bandwidth"), reciprocal(bandwidth, given("bandwidth_size")))
    constraints += [
        cp.multiply(given("nats"), rate) <= linear - cp.rel_entr(bandwidth, received),
        slowness >= by_rate + by_bandwidth,
        given("bandwidth_now", n_servers) @ bandwidth <= 1,
        given("server_cpu_now", n_servers) @ server_cpu <= 1,
        cp.multiply(given("power_now"), power) <= 1,
        cp.multiply(given("user_cpu_now"), user_cpu) <= 1,
    ]
    return cp.Problem(cp.Minimize(cost), constraints)


def _total_cost(instance: Instance, terms: Floats, delay_s: Floats, energy_j: Floats) -> Floats:
    """Each user's weighted delay and energy; infinite where its term is 0."""
    return np.where(terms > 0, instance.delay_weight * delay_s + instance.energy_weight * energy_j, np.inf)


def _server_weight(instance: Instance, result: Evaluation) -> Floats:
    """The paper's alpha * vartheta for each user's server cost, in units of the mean server term."""
    cost = _total_cost(instance, result.server_terms, result.server_delay_s, result.server_energy_j)
    return result.server_terms / cost / (result.server_dpe / instance.n_users or 1.0)


def _costs(instance: Instance, allocation: Allocation, weight: Floats) -> _Costs:
    result, power_w = evaluate(instance, allocation), allocation.power * instance.max_power_w
    bits = allocation.offload * instance.data_bits
    upload_s = bits / np.where(result.server_terms > 0, result.rate_bps, np.inf)
    fixed_s = fixed_delay_s(instance)[np.arange(instance.n_users), allocation.server]
    compute_s = np.maximum(result.server_delay_s - upload_s - fixed_s, 0)
    compute_j = np.maximum(result.server_energy_j - power_w * upload_s, 0)
    delay, energy = weight * instance.delay_weight, weight * instance.energy_weight
    # Each local cost has a variable of its own, so its weight cannot change the solution.
    local_cost = _total_cost(instance, result.local_terms, result.local_delay_s, result.local_energy_j)
    local_delay = instance.delay_weight * result.local_delay_s / local_cost
    return _Costs(
        *_not_negligible(delay * upload_s, energy * power_w * upload_s),
        *_not_negligible(delay * compute_s, energy * compute_j),
        *_not_negligible(local_delay, np.maximum(1 - local_delay, 0) * (result.local_terms > 0)),
    )


def _not_negligible(delay: Floats, energy: Floats) -> tuple[Floats, Floats]:
    """Raise tiny costs in proportion, or SCS does not converge in their variables.

    Where there is no cost, take one that is least at the current point.
    """
    delay, energy = np.where(delay > 0, delay, 2e-100), np.where(delay > 0, energy, 1e-100)
    factor = np.maximum(_LEAST_COST / (delay + energy), 1)
    return delay * factor, energy * factor


def _snr(instance: Instance, allocation: Allocation) -> Floats:
    """Each user's signal-to-noise ratio. It is about 0 for a user with no data, who needs no bandwidth."""
    gain = instance.gain[np.arange(instance.n_users), allocation.server] * (instance.data_bits > 0)
    bandwidth_hz = allocation.bandwidth * instance.bandwidth_hz[allocation.server]
    noise_w = noise_w_per_hz(instance.noise_dbm_per_hz) * bandwidth_hz
    return np.maximum(gain * allocation.power * instance.max_power_w / noise_w, 1e-9)


def _elasticity(snr: Floats) -> Floats:
    """The slope of log(rate) in log(bandwidth). That in log(power) is 1 less this."""
    return 1 - snr / (1 + snr) / np.log1p(snr)


def _rate_parameters(snr: Floats) -> dict[str, Floats]:
    """How the slowness, 1 / rate, follows from bandwidth and power, all as multiples.

    The rate is bandwidth * log(1 + snr * power / bandwidth) / log(1 + snr).

    On a weak link, `rate` stands for the power, and

        slowness = elasticity / bandwidth + (1 - elasticity) / power.

    That touches the true slowness at the current point, is off by about snr ** 2, and is never below it:
    1 / log(1 + 1 / u) is concave in u = bandwidth / (snr * power), and so lies below its tangent.
    """
    weak, nats, elasticity = snr < _WEAK_SNR, np.log1p(snr), _elasticity(snr)
    return {
        "nats": np.where(weak, 1.0, nats),
        "noise_part": np.where(weak, 1.0, 1 / (1 + snr)),
        "signal_part": np.where(weak, 0.0, snr / (1 + snr)),
        "rate_of_bandwidth": np.where(weak, 0.0, nats),
        "rate_of_power": np.where(weak, 1.0, 0.0),
        "slowness_of_rate": np.where(weak, 1 - elasticity, 1.0),
        # The other square root of the elasticity is in the bandwidth's size.
        "slowness_of_bandwidth": np.where(weak, np.sqrt(elasticity), 0.0),
    }


def resource_parameters(instance: Instance, allocation: Allocation, weight: Floats) -> dict[str, Floats]:
    """P5 at this allocation. `weight` is the paper's alpha * vartheta for each user's server cost."""
    costs, snr = _costs(instance, allocation, weight), _snr(instance, allocation)
    radio = np.sqrt(costs.upload_delay + costs.upload_energy)
    bandwidth = radio * np.where(snr < _WEAK_SNR, np.sqrt(_elasticity(snr)), 1.0)
    server_cpu = np.sqrt(costs.server_delay + costs.server_energy)
    user_cpu = np.sqrt(costs.local_delay + costs.local_energy)
    member = allocation.server == np.arange(instance.n_servers)[:, None]
    return {
        "bandwidth_size": bandwidth,
        "power_size": radio,
        "server_cpu_size": server_cpu,
        "user_cpu_size": user_cpu,
        "upload_delay": costs.upload_delay / radio,
        "upload_energy": costs.upload_energy / radio**2,
        "server_delay": costs.server_delay / server_cpu,
        "server_energy": costs.server_energy / server_cpu**2,
        "local_delay": costs.local_delay / user_cpu,
        "local_energy": costs.local_energy / user_cpu**2,
        **_rate_parameters(snr),
        "bandwidth_now": member * allocation.bandwidth / bandwidth,
        "server_cpu_now": member * allocation.server_cpu / server_cpu,
        "power_now": allocation.power / radio,
        "user_cpu_now": allocation.user_cpu / user_cpu,
    }


def _with_ratios(allocation: Allocation, ratios: dict[str, Floats]) -> Allocation:
    """The allocation with these ratios, made feasible and positive."""
    fields: dict[str, Any] = vars(allocation) | ratios
    for name in _RATIOS:
        fields[name] = np.clip(fields[name], _LEAST_RATIO, 1)
    for name in ("bandwidth", "server_cpu"):
        fields[name] = within_capacity(allocation.server, fields[name])
    return Allocation(**fields)


def _guess(instance: Instance, allocation: Allocation, weight: Floats) -> Allocation:
    """Shares near P5's solution, around which P5 is scaled. SCS is slow if a multiple must move far from 1.

    For costs like 1 / share, the best shares of a server go with the square roots of the costs.
    """

    def by_square_root(cost: Floats, current: Floats, most: Floats | float) -> Floats:
        share = np.sqrt(cost * current)
        # Each pass hands on some of what the users at their `most` have left.
        for _ in range(20):
            share = np.minimum(share / np.bincount(allocation.server, share)[allocation.server], most)
        return share

    costs = _costs(instance, allocation, weight)
    upload = (costs.upload_delay + costs.upload_energy) * _elasticity(_snr(instance, allocation))
    with np.errstate(divide="ignore", over="ignore"):
        cheapest_cpu = allocation.server_cpu * np.cbrt(costs.server_delay / (2 * costs.server_energy))
    shares = {
        "bandwidth": by_square_root(upload, allocation.bandwidth, 1.0),
        "server_cpu": by_square_root(costs.server_delay, allocation.server_cpu, cheapest_cpu),
    }
    return _with_ratios(allocation, shares)


def resource_step(
    instance: Instance, allocation: Allocation, options: Options
) -> Iterator[tuple[Allocation, Run]]:
    """One allocation for each round of fractional programming, with alpha and vartheta held fixed."""
    problem, result = _problem(instance.n_users, instance.n_servers), evaluate(instance, allocation)
    reuse = instance.n_users**2 * (instance.n_servers + 4) <= _MAX_REUSED
    weight = _server_weight(instance, result)
    for _ in range(options.max_rounds):
        allocation = _guess(instance, _with_ratios(allocation, {}), weight)
        parameters = resource_parameters(instance, allocation, weight)
        run = run_scs(problem, parameters, _ACCURACY, options.max_scs_iterations, reuse=reuse)
        multiples = {
            name: np.maximum(run.values[name] / parameters[f"{name}_size"], 1e-2) for name in _RATIOS
        }
        ratios = {name: getattr(allocation, name) * multiples[name] for name in _RATIOS}
        allocation = _with_ratios(allocation, ratios)
        yield allocation, run
        before, result = result, evaluate(instance, allocation)
        if result.dpe - before.dpe <= options.tolerance * result.server_dpe:
            return
