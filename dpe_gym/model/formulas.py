"""The DPE formulas. `user_terms` is the one evaluator: the envs and the benchmark both score with it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.model.allocation import (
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
from dpe_gym.model.instance import Instance
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import log1p
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined

_BITS_PER_NAT = 1 / math.log(2)


class Tables(NamedTuple):
    """The fixed fields of B networks, packed for compiled code. Field order is set by `pack`."""

    users: Floats  # (8, B, N); the last three rows repeat a network's scalars for each of its users
    servers: Floats  # (6, B, M)
    preference: Floats  # (B, N, M)
    max_offload: Floats  # (B,)


N_LINK_ROWS = 8  # the rows that `gather` fills


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The DPE of an allocation, `dpe = local_dpe + server_dpe`, and its parts for each user, shape (N,).

    The server delay covers upload, processing, block generation, propagation, validation and migration; the
    server energy covers the first three. Where a term processes nothing, its DPE, delay and energy are all 0.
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
    return evaluate_unchecked(instance, allocation.server, stacked_ratios(allocation))


def evaluate_unchecked(instance: Instance, server: Ints, ratios: Floats) -> Evaluation:
    """For solvers that ask what if: the shares in `ratios` (6, N) may overfill a server."""
    return evaluator(instance)(server, ratios)


def evaluator(instance: Instance) -> Callable[[Ints, Floats], Evaluation]:
    """`evaluate_unchecked` for many questions about one instance."""
    tables = pack(vars(instance), 1, instance.n_users, instance.n_servers)
    gain, migration_s = instance.gain[None], instance.migration_delay_s[None]

    def answer(server: Ints, ratios: Floats) -> Evaluation:
        parts = _all_terms(tables, gain, migration_s, instance.data_bits, server[None].copy(), ratios)
        local, remote = float(parts[0].sum()), float(parts[1].sum())
        return Evaluation(local + remote, local, remote, *parts)

    return answer


def noise_w_per_hz(noise_dbm_per_hz: float) -> float:
    """N0 in W/Hz = 10 ** (dBm/Hz / 10) / 1000."""
    return 10 ** (noise_dbm_per_hz / 10 - 3)


def consensus_delay_s(fields: Mapping[str, Any]) -> Floats:
    """Block propagation plus validation on the slowest other server, in seconds, (..., M). 0 with one server.

    delay[m] = block_bits / link_bps[m] + validation_cycles / (the least server_cpu_hz of the other servers)
    """
    cpu_hz = fields["server_cpu_hz"]
    if cpu_hz.shape[-1] == 1:
        return np.zeros(cpu_hz.shape)
    ordered = np.sort(cpu_hz)
    slowest, next_slowest = ordered[..., :1], ordered[..., 1:2]
    slowest_other = np.where(cpu_hz == slowest, next_slowest, slowest)
    return fields["block_bits"] / fields["link_bps"] + fields["validation_cycles"] / slowest_other


def fixed_delay_s(instance: Instance) -> Floats:
    """The seconds that no resource shortens, (N, M) = consensus delay (M,) + migration delay (N, M)."""
    return consensus_delay_s(vars(instance)) + instance.migration_delay_s


def pack(fields: Mapping[str, Any], count: int, n_users: int, n_servers: int) -> Tables:
    """Tables for `count` networks from instance fields, each of which may have a leading batch axis."""
    cpu_hz = np.full((count, n_servers), fields["server_cpu_hz"])
    user_rows = (
        fields["user_cpu_hz"],
        fields["max_power_w"],
        fields["user_cycles_per_bit"],
        fields["user_capacitance"],
        fields["user_preference"],
        fields["delay_weight"],
        fields["energy_weight"],
        noise_w_per_hz(fields["noise_dbm_per_hz"]),
    )
    server_rows = (
        cpu_hz,
        fields["bandwidth_hz"],
        fields["server_cycles_per_bit"],
        fields["block_cycles_per_bit"] * fields["block_data_ratio"],
        fields["server_capacitance"],
        consensus_delay_s({**fields, "server_cpu_hz": cpu_hz}),
    )
    return Tables(
        _stack(user_rows, count, n_users),
        _stack(server_rows, count, n_servers),
        np.full((count, n_users, n_servers), fields["server_preference"]),
        np.full(count, fields["max_offload"]),
    )


def _stack(rows: tuple[Any, ...], *shape: int) -> Floats:
    table = np.empty((len(rows), *shape))
    for index, row in enumerate(rows):
        table[index] = row
    return table


@compiled_no_refcount
def gather(
    tables: Tables, first: int, gain: Floats, migration_s: Floats, server: Ints, links: Floats
) -> None:
    """Fill `links` (8, B * N) with what each user's choice of server sets, for B networks from row `first`.

    `migration_s` is (B, N, M), or has no rows where there is no such delay.
    With no indirect reads left, a loop over `user_terms` compiles to vector instructions.
    """
    count, n_users = server.shape
    for index in range(count):
        row = np.uint64(first + index)
        for user in range(n_users):
            slot, host = np.uint64(index * n_users + user), np.uint64(server[index, user])
            for field in range(6):
                links[field, slot] = tables.servers[field, row, host]
            links[6, slot] = tables.preference[row, user, host]
            links[7, slot] = gain[index, user, host]
    for index in range(len(migration_s)):
        for user in range(n_users):
            slot, host = np.uint64(index * n_users + user), np.uint64(server[index, user])
            links[5, slot] += migration_s[index, user, host]


@inlined
def user_terms(
    users: Floats, user: int, data_bits: float, links: Floats, ratios: Floats, slot: int
) -> tuple[float, float, float, float, float, float, float]:
    """One user's terms of the paper's objective P1, with the delays, energies and rate behind them.

    With d = data_bits, a term is its preference times its bits over its cost:

        cost(delay, energy) = delay_weight * delay + energy_weight * energy

        local bits  b = (1 - offload) * d,  cycles c = b * user_cycles_per_bit,  f = user_cpu * user_cpu_hz
        local       = user_preference * b / cost(c / f, user_capacitance * c * f**2)

        server bits b = offload * d,  w = bandwidth * bandwidth_hz,  p = power * max_power_w
        rate        = w * log2(1 + gain * p / (noise * w))
        data        c1 = b * server_cycles_per_bit,  f1 = split * server_cpu * server_cpu_hz
        block       c2 = b * block_cycles_per_bit * block_data_ratio,
                    f2 = (1 - split) * server_cpu * server_cpu_hz
        delay       = b / rate + c1 / f1 + c2 / f2 + consensus delay + migration delay
        energy      = p * b / rate + server_capacitance * (c1 * f1**2 + c2 * f2**2)
        server      = server_preference * b / cost(delay, energy)

    A term with no bits, or no resource to process them, is 0, and so are its delay and energy.

    Args:
        users: (8, K), the rows of `Tables.users`. This user's column is `user`.
        data_bits: the size of the user's task.
        links: (8, K), as `gather` fills it. This user's column is `slot`.
        ratios: (6, K), in the order of RATIOS. Likewise.

    Returns:
        The local and the server term, the local delay (s) and energy (J), the server delay (s) and
        energy (J), and the rate (bit/s).
    """
    user_cpu_hz, max_power_w, user_cycles_per_bit = users[0, user], users[1, user], users[2, user]
    user_capacitance, user_preference = users[3, user], users[4, user]
    delay_weight, energy_weight, noise = users[5, user], users[6, user], users[7, user]
    server_cpu_hz, server_bandwidth_hz = links[0, slot], links[1, slot]
    data_cycles_per_bit, block_cycles_per_bit = links[2, slot], links[3, slot]
    server_capacitance, fixed_s = links[4, slot], links[5, slot]
    server_preference, gain = links[6, slot], links[7, slot]

    bits = (1 - ratios[OFFLOAD, slot]) * data_bits
    cycles = bits * user_cycles_per_bit
    cpu_hz = ratios[USER_CPU, slot] * user_cpu_hz
    local_delay = cycles / cpu_hz
    local_energy = user_capacitance * cycles * cpu_hz * cpu_hz
    cost = delay_weight * local_delay + energy_weight * local_energy
    local = user_preference * bits / cost
    if not (cost > 0) & (cost < math.inf):
        local = local_delay = local_energy = 0.0

    bits = ratios[OFFLOAD, slot] * data_bits
    bandwidth_hz = ratios[BANDWIDTH, slot] * server_bandwidth_hz
    power_w = ratios[POWER, slot] * max_power_w
    snr = min(gain * power_w / (noise * bandwidth_hz), 1e300)
    rate = bandwidth_hz * log1p(snr) * _BITS_PER_NAT
    if not noise * bandwidth_hz > 0:
        rate = 0.0
    upload_delay = bits / rate

    cpu_hz = ratios[SERVER_CPU, slot] * server_cpu_hz
    data_hz = ratios[SPLIT, slot] * cpu_hz
    block_hz = (1 - ratios[SPLIT, slot]) * cpu_hz
    data_cycles = bits * data_cycles_per_bit
    block_cycles = bits * block_cycles_per_bit
    block_delay = block_cycles / block_hz if block_cycles > 0 else 0.0
    delay = upload_delay + data_cycles / data_hz + block_delay + fixed_s
    energy = power_w * upload_delay + server_capacitance * (
        data_cycles * data_hz * data_hz + block_cycles * block_hz * block_hz
    )
    cost = delay_weight * delay + energy_weight * energy
    remote = server_preference * bits / cost
    if not (bits > 0) & (cost > 0) & (cost < math.inf):
        remote = delay = energy = 0.0
    return local, remote, local_delay, local_energy, delay, energy, rate


@compiled
def _all_terms(
    tables: Tables, gain: Floats, migration_s: Floats, data_bits: Floats, server: Ints, ratios: Floats
) -> Floats:
    links, parts = np.empty((N_LINK_ROWS, server.size)), np.empty((7, server.size))
    gather(tables, 0, gain, migration_s, server, links)
    for user in range(server.size):
        terms = user_terms(tables.users[:, 0], user, data_bits[user], links, ratios, user)
        for index in range(7):
            parts[index, user] = terms[index]
    return parts
