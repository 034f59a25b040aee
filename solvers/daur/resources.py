"""DAUR's resource step (the paper's P5): bandwidth, power and CPU shares, with the association held fixed."""

import dataclasses
import functools
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from dpe_gym import Allocation, Evaluation, Instance, evaluate
from dpe_gym.model.allocation import within_capacity
from dpe_gym.model.formulas import consensus_delay_s, noise_w_per_hz
from dpe_gym.support.checks import Floats
from solvers.daur.conic import Run, run_scs
from solvers.daur.options import Options

_RATIOS = ("bandwidth", "power", "server_cpu", "user_cpu")
# Keeps a ratio from reaching 0, where it could not be scaled up again.
_LEAST_RATIO = 1e-9
# A user whose term is 0 still needs a weight, or SCS leaves its variables adrift.
_LEAST_WEIGHT = 1e-6
_ACCURACY = 1e-5
# Compiling once for all parameters takes memory like N * N * (M + 4): gigabytes soon after this.
_MAX_REUSED = 1_000_000


@functools.lru_cache(maxsize=8)
def _problem(n_users: int, n_servers: int) -> cp.Problem:
    """Every variable is a multiple of its current value, so all are near 1."""

    def given(name: str, *rows: int) -> cp.Parameter:
        return cp.Parameter((*rows, n_users), nonneg=True, name=name)

    bandwidth, power, server_cpu, user_cpu, rate = (
        cp.Variable(n_users, name=name) for name in (*_RATIOS, "rate")
    )
    slowness = cp.inv_pos(rate)
    cost = (
        given("upload_delay") @ slowness
        # The fractional-programming bound on power / rate, with the paper's upsilon at the current point.
        + given("upload_energy") @ (cp.square(power) + cp.square(slowness)) / 2
        + given("server_delay") @ cp.inv_pos(server_cpu)
        + given("server_energy") @ cp.square(server_cpu)
        + given("local_delay") @ cp.inv_pos(user_cpu)
        + given("local_energy") @ cp.square(user_cpu)
    )
    # bandwidth * log(1 + snr * power / bandwidth), with log(1 + snr) taken out of the logarithm.
    received = cp.multiply(given("noise_part"), bandwidth) + cp.multiply(given("signal_part"), power)
    constraints = [
        cp.multiply(given("nats"), rate - bandwidth) <= -cp.rel_entr(bandwidth, received),
        given("bandwidth_now", n_servers) @ bandwidth <= 1,
        given("server_cpu_now", n_servers) @ server_cpu <= 1,
        cp.multiply(given("power_now"), power) <= 1,
        cp.multiply(given("user_cpu_now"), user_cpu) <= 1,
    ]
    return cp.Problem(cp.Minimize(cost), constraints)


def _costs(instance: Instance, result: Evaluation) -> tuple[Floats, Floats]:
    """Local and server; infinite where the term is 0."""
    delay, energy = instance.delay_weight, instance.energy_weight
    return (
        np.where(
            result.local_terms > 0, delay * result.local_delay_s + energy * result.local_energy_j, np.inf
        ),
        np.where(
            result.server_terms > 0, delay * result.server_delay_s + energy * result.server_energy_j, np.inf
        ),
    )


def resource_parameters(instance: Instance, allocation: Allocation, weight: Floats) -> dict[str, Floats]:
    """P5 at this allocation. `weight` is the paper's alpha * vartheta for each user's server cost."""
    result, server = evaluate(instance, allocation), allocation.server
    live, bits = result.server_terms > 0, allocation.offload * instance.data_bits
    power_w, bandwidth_hz = (
        allocation.power * instance.max_power_w,
        allocation.bandwidth * instance.bandwidth_hz[server],
    )
    signal_w = instance.gain[np.arange(instance.n_users), server] * power_w
    snr = np.where(live, signal_w / (noise_w_per_hz(instance.noise_dbm_per_hz) * bandwidth_hz), 1.0)
    upload_s = bits / np.where(live, result.rate_bps, np.inf)
    compute_s = np.maximum(result.server_delay_s - upload_s - consensus_delay_s(vars(instance))[server], 0)
    compute_j = np.maximum(result.server_energy_j - power_w * upload_s, 0)
    delay, energy = weight * instance.delay_weight, weight * instance.energy_weight
    # Each local cost has a variable of its own, so its weight cannot change the solution.
    local_delay = instance.delay_weight * result.local_delay_s / _costs(instance, result)[0]
    member = server == np.arange(instance.n_servers)[:, None]
    return {
        "upload_delay": np.maximum(delay * upload_s, _LEAST_WEIGHT),
        "upload_energy": energy * power_w * upload_s,
        "server_delay": np.maximum(delay * compute_s, _LEAST_WEIGHT),
        "server_energy": energy * compute_j,
        "local_delay": np.maximum(local_delay, _LEAST_WEIGHT),
        "local_energy": np.maximum(1 - local_delay, 0) * (result.local_terms > 0),
        "nats": np.log1p(snr),
        "noise_part": 1 / (1 + snr),
        "signal_part": snr / (1 + snr),
        "bandwidth_now": member * allocation.bandwidth,
        "server_cpu_now": member * allocation.server_cpu,
        "power_now": allocation.power,
        "user_cpu_now": allocation.user_cpu,
    }


def resource_step(
    instance: Instance, allocation: Allocation, options: Options
) -> Iterator[tuple[Allocation, Run]]:
    """One allocation for each round of fractional programming, with alpha and vartheta held fixed."""
    problem, result = _problem(instance.n_users, instance.n_servers), evaluate(instance, allocation)
    reuse = instance.n_users**2 * (instance.n_servers + 4) <= _MAX_REUSED
    typical = result.server_dpe / instance.n_users or 1.0
    weight = result.server_terms / _costs(instance, result)[1] / typical
    for _ in range(options.max_rounds):
        run = run_scs(
            problem,
            resource_parameters(instance, allocation, weight),
            _ACCURACY,
            options.max_scs_iterations,
            reuse=reuse,
        )
        ratios = {
            name: np.clip(getattr(allocation, name) * np.maximum(run.values[name], 1e-2), _LEAST_RATIO, 1)
            for name in _RATIOS
        }
        for name in ("bandwidth", "server_cpu"):
            ratios[name] = within_capacity(allocation.server, ratios[name])
        allocation = dataclasses.replace(allocation, **ratios)
        yield allocation, run
        before, result = result, evaluate(instance, allocation)
        if result.dpe - before.dpe <= options.tolerance * result.server_dpe:
            return
