"""The DPE formulas. `user_terms` is the one evaluator: the envs and the benchmark both score with it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.allocation import (
    BANDWIDTH,
    OFFLOAD,
    POWER,
    SERVER_CPU,
    SPLIT,
    USER_CPU,
    Allocation,
    check_feasible,
    stacked_ratios,
)
from dpe_gym.checks import Floats, Ints
from dpe_gym.instance import Instance
from dpe_gym.jit import compiled, inlined

_LN2 = math.log(2)


class Tables(NamedTuple):
    """The fixed fields of B networks, packed for compiled code. Field order is set by `pack`."""

    users: Floats  # (B, N, 5)
    servers: Floats  # (B, M, 6)
    preference: Floats  # (B, N, M)
    scalars: Floats  # (B, 4)


MAX_OFFLOAD = 3  # its column in Tables.scalars


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The DPE of an allocation, `dpe = local_dpe + server_dpe`, and its parts for each user, shape (N,).

    The server delay covers upload, processing, block generation, propagation and validation; the server
    energy covers the first three. Where a term processes nothing, its DPE, delay and energy are all 0.
    """

    dpe: float
    local_dpe: float
    server_dpe: float
    local_terms: Floats
    server_terms: Floats
    local_delay_s: Floats
    local_energy_j: Floats
    server_delay_s: Floats
    server_energy_j: Floats
    rate_bps: Floats


def evaluate(instance: Instance, allocation: Allocation) -> Evaluation:
    """Score an allocation. An infeasible one raises a ValueError that names the constraint."""
    check_feasible(instance, allocation)
    tables = pack(vars(instance), 1, instance.n_users, instance.n_servers)
    parts = _all_terms(tables, instance.gain, instance.data_bits, allocation.server, stacked_ratios(allocation))
    local, remote = float(parts[0].sum()), float(parts[1].sum())
    return Evaluation(local + remote, local, remote, *parts)


def noise_w_per_hz(noise_dbm_per_hz: float) -> float:
    return 10 ** (noise_dbm_per_hz / 10 - 3)


def consensus_delay_s(fields: Mapping[str, Any]) -> Floats:
    """Block propagation plus validation on the slowest other server. Shaped like `server_cpu_hz`, (..., M)."""
    cpu_hz = fields["server_cpu_hz"]
    if cpu_hz.shape[-1] == 1:
        return np.zeros(cpu_hz.shape)
    ordered = np.sort(cpu_hz)
    slowest, next_slowest = ordered[..., :1], ordered[..., 1:2]
    slowest_other = np.where(cpu_hz == slowest, next_slowest, slowest)
    return fields["block_bits"] / fields["link_bps"] + fields["validation_cycles"] / slowest_other


def pack(fields: Mapping[str, Any], count: int, n_users: int, n_servers: int) -> Tables:
    """Tables for `count` networks from instance fields, each of which may have a leading batch axis."""
    cpu_hz = np.full((count, n_servers), fields["server_cpu_hz"])
    user_columns = (
        fields["user_cpu_hz"],
        fields["max_power_w"],
        fields["user_cycles_per_bit"],
        fields["user_capacitance"],
        fields["user_preference"],
    )
    server_columns = (
        cpu_hz,
        fields["bandwidth_hz"],
        fields["server_cycles_per_bit"],
        fields["block_cycles_per_bit"] * fields["block_data_ratio"],
        fields["server_capacitance"],
        consensus_delay_s({**fields, "server_cpu_hz": cpu_hz}),
    )
    noise = noise_w_per_hz(fields["noise_dbm_per_hz"])
    return Tables(
        _stack(user_columns, count, n_users),
        _stack(server_columns, count, n_servers),
        np.full((count, n_users, n_servers), fields["server_preference"]),
        _stack((fields["delay_weight"], fields["energy_weight"], noise, fields["max_offload"]), count),
    )


def _stack(columns: tuple[Any, ...], *shape: int) -> Floats:
    table = np.empty((*shape, len(columns)))
    for index, column in enumerate(columns):
        table[..., index] = column
    return table


@inlined
def user_terms(
    tables: Tables, row: int, user: int, server: int, gain: float, data_bits: float, ratios: Floats
) -> tuple[float, float, float, float, float, float, float]:
    """One user of network `row` under `ratios` (N, 6): the per-user fields of Evaluation, in their order."""
    users, servers, preference, scalars = tables
    delay_weight, energy_weight, noise = scalars[row, 0], scalars[row, 1], scalars[row, 2]

    bits = (1 - ratios[user, OFFLOAD]) * data_bits
    cycles = bits * users[row, user, 2]
    cpu_hz = ratios[user, USER_CPU] * users[row, user, 0]
    local_delay = cycles / cpu_hz
    local_energy = users[row, user, 3] * cycles * cpu_hz * cpu_hz
    cost = delay_weight * local_delay + energy_weight * local_energy
    local = users[row, user, 4] * bits / cost
    if not 0 < cost < math.inf:
        local = local_delay = local_energy = 0.0

    bits = ratios[user, OFFLOAD] * data_bits
    bandwidth_hz = ratios[user, BANDWIDTH] * servers[row, server, 1]
    power_w = ratios[user, POWER] * users[row, user, 1]
    snr = min(gain * power_w / (noise * bandwidth_hz), 1e300)
    # log is faster than log1p, and as exact as the result needs to be above this SNR.
    nats = math.log(1 + snr) if snr > 1e-3 else math.log1p(snr)
    rate = bandwidth_hz * nats / _LN2 if noise * bandwidth_hz > 0 else 0.0
    upload_delay = bits / rate

    cpu_hz = ratios[user, SERVER_CPU] * servers[row, server, 0]
    data_hz = ratios[user, SPLIT] * cpu_hz
    block_hz = (1 - ratios[user, SPLIT]) * cpu_hz
    data_cycles = bits * servers[row, server, 2]
    block_cycles = bits * servers[row, server, 3]
    block_delay = block_cycles / block_hz if block_cycles > 0 else 0.0
    delay = upload_delay + data_cycles / data_hz + block_delay + servers[row, server, 5]
    energy = power_w * upload_delay + servers[row, server, 4] * (
        data_cycles * data_hz * data_hz + block_cycles * block_hz * block_hz
    )
    cost = delay_weight * delay + energy_weight * energy
    remote = preference[row, user, server] * bits / cost
    if not (bits > 0 and 0 < cost < math.inf):
        remote = delay = energy = 0.0
    return local, remote, local_delay, local_energy, delay, energy, rate


@compiled
def _all_terms(tables: Tables, gain: Floats, data_bits: Floats, server: Ints, ratios: Floats) -> Floats:
    parts = np.empty((7, len(server)))
    for user in range(len(server)):
        terms = user_terms(tables, 0, user, server[user], gain[user, server[user]], data_bits[user], ratios)
        for index in range(7):
            parts[index, user] = terms[index]
    return parts
