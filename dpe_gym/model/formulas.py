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
from dpe_gym.support.jit import compiled_no_refcount, inlined

_BITS_PER_NAT = 1 / math.log(2)

# The rows of `Tables.users`.
USER_CPU_HZ, MAX_POWER_W, USER_CYCLES_PER_BIT, USER_CAPACITANCE, USER_PREFERENCE = range(5)
DELAY_WEIGHT, ENERGY_WEIGHT, NOISE_W_PER_HZ, N_USER_ROWS = range(5, 9)
# The rows of `Tables.servers`. Block cycles are per offloaded bit, and the fixed delay is that of consensus.
SERVER_CPU_HZ, BANDWIDTH_HZ, SERVER_CYCLES_PER_BIT, BLOCK_CYCLES_PER_BIT = range(4)
SERVER_CAPACITANCE, FIXED_DELAY_S, N_SERVER_ROWS = range(4, 7)
# The `links` that `gather` fills have the servers' rows, with migration in the fixed delay, and two more.
SERVER_PREFERENCE, GAIN, N_LINK_ROWS = range(N_SERVER_ROWS, N_SERVER_ROWS + 3)
# The first two of the values that `user_terms` returns, and how many there are.
LOCAL_TERM, SERVER_TERM, _N_TERMS = 0, 1, 7


class Tables(NamedTuple):
    """The fixed fields of B networks, packed into arrays for compiled code."""

    users: Floats  # (8, B, N); the last three rows repeat a network's scalars for each of its users
    servers: Floats  # (6, B, M)
    preference: Floats  # (B, N, M)
    max_offload: Floats  # (B,)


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
    """`evaluate` without the feasibility check: the shares in `ratios` (6, N) may overfill a server."""
    return evaluator(instance)(server, ratios)


def evaluator(instance: Instance) -> Callable[[Ints, Floats], Evaluation]:
    """A function of (server, ratios) that is `evaluate_unchecked` on this instance, which is packed once."""
    tables = pack(vars(instance), 1, instance.n_users, instance.n_servers)
    users = tables.users.reshape(N_USER_ROWS, instance.n_users)
    # Writable copies have the types of the envs' arrays, so both use the same compiled functions.
    gain, migration_s = instance.gain[None].copy(), instance.migration_delay_s[None].copy()

    def evaluate_allocation(server: Ints, ratios: Floats) -> Evaluation:
        links, parts = np.empty((N_LINK_ROWS, len(server))), np.empty((_N_TERMS, len(server)))
        gather(tables, 0, gain, migration_s, server[None].copy(), links)
        _write_terms(users, instance.data_bits, links, np.array(ratios, float, order="C"), parts)
        local, remote = float(parts[LOCAL_TERM].sum()), float(parts[SERVER_TERM].sum())
        return Evaluation(local + remote, local, remote, *parts)

    return evaluate_allocation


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
    users, servers = np.empty((N_USER_ROWS, count, n_users)), np.empty((N_SERVER_ROWS, count, n_servers))
    users[USER_CPU_HZ] = fields["user_cpu_hz"]
    users[MAX_POWER_W] = fields["max_power_w"]
    users[USER_CYCLES_PER_BIT] = fields["user_cycles_per_bit"]
    users[USER_CAPACITANCE] = fields["user_capacitance"]
    users[USER_PREFERENCE] = fields["user_preference"]
    users[DELAY_WEIGHT] = fields["delay_weight"]
    users[ENERGY_WEIGHT] = fields["energy_weight"]
    users[NOISE_W_PER_HZ] = noise_w_per_hz(fields["noise_dbm_per_hz"])
    servers[SERVER_CPU_HZ] = cpu_hz
    servers[BANDWIDTH_HZ] = fields["bandwidth_hz"]
    servers[SERVER_CYCLES_PER_BIT] = fields["server_cycles_per_bit"]
    servers[BLOCK_CYCLES_PER_BIT] = fields["block_cycles_per_bit"] * fields["block_data_ratio"]
    servers[SERVER_CAPACITANCE] = fields["server_capacitance"]
    servers[FIXED_DELAY_S] = consensus_delay_s({**fields, "server_cpu_hz": cpu_hz})
    preference = np.full((count, n_users, n_servers), fields["server_preference"])
    return Tables(users, servers, preference, np.full(count, fields["max_offload"]))


@compiled_no_refcount
def gather(
    tables: Tables, first: int, gain: Floats, migration_s: Floats, server: Ints, links: Floats
) -> None:
    """Fill `links` (8, B * N) with the values of each user's chosen server, for B networks from `first`.

    `migration_s` is (B, N, M), or has no rows where there is no such delay.
    With no indirect reads left, a loop over `user_terms` compiles to vector instructions.
    """
    count, n_users = server.shape
    for index in range(count):
        row = np.uint64(first + index)
        for user in range(n_users):
            column, chosen = np.uint64(index * n_users + user), np.uint64(server[index, user])
            for field in range(N_SERVER_ROWS):
                links[field, column] = tables.servers[field, row, chosen]
            links[SERVER_PREFERENCE, column] = tables.preference[row, user, chosen]
            links[GAIN, column] = gain[index, user, chosen]
    for index in range(len(migration_s)):
        for user in range(n_users):
            column, chosen = np.uint64(index * n_users + user), np.uint64(server[index, user])
            links[FIXED_DELAY_S, column] += migration_s[index, user, chosen]


@inlined
def user_terms(
    users: Floats, user: int, data_bits: float, links: Floats, ratios: Floats, column: int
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
        links: (8, K), as `gather` fills it. This user's column is `column`.
        ratios: (6, K), in the order of RATIOS, with the columns of `links`.

    Returns:
        The local and the server term, the local delay (s) and energy (J), the server delay (s) and
        energy (J), and the rate (bit/s).
    """
    user_cpu_hz, max_power_w = users[USER_CPU_HZ, user], users[MAX_POWER_W, user]
    user_cycles_per_bit, user_capacitance = users[USER_CYCLES_PER_BIT, user], users[USER_CAPACITANCE, user]
    user_preference, noise = users[USER_PREFERENCE, user], users[NOISE_W_PER_HZ, user]
    delay_weight, energy_weight = users[DELAY_WEIGHT, user], users[ENERGY_WEIGHT, user]
    server_cpu_hz, server_bandwidth_hz = links[SERVER_CPU_HZ, column], links[BANDWIDTH_HZ, column]
    data_cycles_per_bit = links[SERVER_CYCLES_PER_BIT, column]
    block_cycles_per_bit = links[BLOCK_CYCLES_PER_BIT, column]
    server_capacitance, fixed_s = links[SERVER_CAPACITANCE, column], links[FIXED_DELAY_S, column]
    server_preference, gain = links[SERVER_PREFERENCE, column], links[GAIN, column]

    bits = (1 - ratios[OFFLOAD, column]) * data_bits
    cycles = bits * user_cycles_per_bit
    cpu_hz = ratios[USER_CPU, column] * user_cpu_hz
    local_delay = cycles / cpu_hz
    local_energy = user_capacitance * cycles * cpu_hz * cpu_hz
    cost = delay_weight * local_delay + energy_weight * local_energy
    local = user_preference * bits / cost
    if not (cost > 0) & (cost < math.inf):
        local = local_delay = local_energy = 0.0

    bits = ratios[OFFLOAD, column] * data_bits
    bandwidth_hz = ratios[BANDWIDTH, column] * server_bandwidth_hz
    power_w = ratios[POWER, column] * max_power_w
    snr = min(gain * power_w / (noise * bandwidth_hz), 1e300)
    rate = bandwidth_hz * log1p(snr) * _BITS_PER_NAT
    if not noise * bandwidth_hz > 0:
        rate = 0.0
    upload_delay = bits / rate

    cpu_hz = ratios[SERVER_CPU, column] * server_cpu_hz
    data_hz = ratios[SPLIT, column] * cpu_hz
    block_hz = (1 - ratios[SPLIT, column]) * cpu_hz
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


@compiled_no_refcount
def _write_terms(users: Floats, data_bits: Floats, links: Floats, ratios: Floats, parts: Floats) -> None:
    """Fill `parts` (7, N) with the `user_terms` of one network's users."""
    for user in range(len(data_bits)):
        terms = user_terms(users, np.uint64(user), data_bits[user], links, ratios, user)
        for index in range(_N_TERMS):
            parts[index, user] = terms[index]
