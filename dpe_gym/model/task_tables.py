"""The delay and energy of each action for each task if nothing queued, computed by `user_terms`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.model import formulas
from dpe_gym.model.allocation import BANDWIDTH, OFFLOAD, POWER, RATIOS, SERVER_CPU, SPLIT, USER_CPU
from dpe_gym.model.formulas import (
    DELAY_WEIGHT,
    ENERGY_WEIGHT,
    GAIN,
    SERVER_CYCLES_PER_BIT,
    USER_PREFERENCE,
    pack,
    user_terms,
)
from dpe_gym.model.rewards import ActionTables, empty_tables, reward_after
from dpe_gym.model.workload import DEVICE, TaskNetwork, Workload, check_workload
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined
from dpe_gym.support.moved import old_names

# Compiled code takes a task as one row of numbers. Its gain to each server comes last, and its cycles for a
# bit are 0 if it states none.
ARRIVAL, USER, DATA_BITS, UTILITY, DEADLINE, CLASS, CYCLES_PER_BIT, FIRST_GAIN = range(8)
# The columns of `PackedNetworks.options`. A flag is 1 or 0, and the cloud's rate is 0 if there is none.
_MINIMISES_COST, _DROP_PENALTY, _CLOUD_BPS, _CLOUD_CPU_HZ, _CLOUD_LATENCY_S, _SERIAL_UPLOADS = range(6)


class PackedNetworks(NamedTuple):
    """B networks as `user_terms` takes them, with a column for each of the S = A - 2 actions on a server."""

    users: Floats  # (B, 8, N)
    # `write_task` writes each task's gains, cycles and split into these two, so threads must not share them.
    links: Floats  # (B, 8, S), with no fixed delay
    ratios: Floats  # (B, 6, S)
    server_cycles_per_bit: Floats  # (B, S)
    device_ratios: Floats  # (B, 6, N)
    consensus_s: Floats  # (B, S)
    preference: Floats  # (B, N, M)
    options: Floats  # (B, 6)


def task_tables(workload: Workload) -> ActionTables:
    """The tables of all the workload's tasks."""
    check_workload(workload)
    tables = empty_tables(workload, workload.n_tasks)
    _write_tasks(pack_networks(vars(workload), 1, workload), task_rows(workload), tables)
    return tables


def task_rows(workload: Workload) -> Floats:
    """The tasks as rows (K, FIRST_GAIN + M). The class affects no outcome, and is left at 0."""
    rows = np.zeros((workload.n_tasks, FIRST_GAIN + workload.n_servers))
    rows[:, ARRIVAL], rows[:, USER] = workload.arrival_s, workload.user
    rows[:, DATA_BITS], rows[:, UTILITY] = workload.data_bits, workload.utility
    rows[:, DEADLINE] = workload.deadline_s
    if workload.cycles_per_bit is not None:
        rows[:, CYCLES_PER_BIT] = workload.cycles_per_bit
    rows[:, FIRST_GAIN:] = workload.gain
    return rows


def pack_networks(fields: Mapping[str, Any], count: int, layout: TaskNetwork) -> PackedNetworks:
    """`count` networks of the size and units of `layout`, from fields that may have a leading batch axis.

    `fields` also holds the OffloadingOptions. A device runs at the speed of least cost:

        speed = min(user_cpu_hz, (delay_weight / (2 * energy_weight * user_capacitance)) ** (1 / 3))
    """
    packed = pack(fields, count, layout.n_users, layout.n_servers)
    server, units = layout.action_server[1:-1], layout.action_units[1:-1]
    by_action = packed.servers[:, :, server]
    links = np.zeros((count, formulas.N_LINK_ROWS, len(server)))
    links[:, : formulas.FIXED_DELAY_S] = by_action[: formulas.FIXED_DELAY_S].swapaxes(0, 1)
    links[:, SERVER_CYCLES_PER_BIT] = 0.0  # so that the first task sets them, and the split

    ratios = np.zeros((count, len(RATIOS), len(server)))
    ratios[:, OFFLOAD] = ratios[:, POWER] = 1.0
    ratios[:, BANDWIDTH] = ratios[:, SERVER_CPU] = units / layout.server_units

    users = packed.users.swapaxes(0, 1).copy()
    energy_price = 2 * users[:, ENERGY_WEIGHT] * users[:, formulas.USER_CAPACITANCE]
    with np.errstate(divide="ignore", over="ignore"):
        best_hz = np.cbrt(users[:, DELAY_WEIGHT] / energy_price)
    device_ratios = np.zeros((count, len(RATIOS), layout.n_users))
    device_ratios[:, USER_CPU] = np.minimum(best_hz / users[:, formulas.USER_CPU_HZ], 1.0)

    cloud = fields["cloud_bps"] or 0.0, fields["cloud_cpu_hz"], fields["cloud_latency_s"]
    options = fields["objective"] == "cost", fields["drop_penalty"], *cloud, fields["serial_uploads"]
    return PackedNetworks(
        users=users,
        links=links,
        ratios=ratios,
        server_cycles_per_bit=by_action[SERVER_CYCLES_PER_BIT].copy(),
        device_ratios=device_ratios,
        consensus_s=by_action[formulas.FIXED_DELAY_S].copy(),
        preference=packed.preference,
        options=np.tile(options, (count, 1)),
    )


@inlined
def write_task(networks: PackedNetworks, network: int, task: Floats, tables: ActionTables, row: int) -> None:
    """Fill a row of the tables for `task`, which is one of `task_rows`, in one of the networks."""
    users, options, user = networks.users[network], networks.options[network], np.uint64(task[USER])
    tables.arrival_s[row], tables.user[row] = task[ARRIVAL], user
    tables.utility[row], tables.deadline_s[row] = task[UTILITY], task[DEADLINE]
    tables.delay_weight[row], tables.energy_weight[row] = (
        users[DELAY_WEIGHT, user],
        users[ENERGY_WEIGHT, user],
    )
    tables.drop_penalty[row], tables.minimises_cost[row] = (
        options[_DROP_PENALTY],
        options[_MINIMISES_COST] > 0,
    )

    # Local delay and energy are in proportion to the cycles, so scaling the bits gives the task's own.
    bits, user_cycles = task[DATA_BITS], users[formulas.USER_CYCLES_PER_BIT, user]
    scaled_bits = bits * task[CYCLES_PER_BIT] / user_cycles if task[CYCLES_PER_BIT] else bits
    # At offload 0 no link counts, so any table with a column for this user can stand in for them.
    local = user_terms(users, user, scaled_bits, users, networks.device_ratios[network], user)
    _, _, local_s, tables.energy_j[row, DEVICE], _, _, _ = local
    tables.hold_s[row, DEVICE], tables.delay_s[row, DEVICE] = local_s, local_s if local_s > 0 else math.inf
    tables.weighted_bits[row, DEVICE] = task[UTILITY] * bits * users[USER_PREFERENCE, user]

    _write_servers(networks, network, task, tables, row)

    last = np.uint64(len(tables.units) - 1)
    if options[_CLOUD_BPS]:
        upload_s, cycles = bits / options[_CLOUD_BPS], scaled_bits * user_cycles
        tables.delay_s[row, last] = upload_s + options[_CLOUD_LATENCY_S] + cycles / options[_CLOUD_CPU_HZ]
        tables.energy_j[row, last] = users[formulas.MAX_POWER_W, user] * upload_s
        tables.weighted_bits[row, last] = tables.weighted_bits[row, DEVICE]
        _, reward = reward_after(tables, row, last, 0.0)
        if reward > 0:
            return
    tables.delay_s[row, last], tables.energy_j[row, last], tables.weighted_bits[row, last] = (
        math.inf,
        0.0,
        0.0,
    )


@inlined
def _write_servers(
    networks: PackedNetworks, network: int, task: Floats, tables: ActionTables, row: int
) -> None:
    """Fill in the actions on servers, which run a task at full power and at the CPU split of least delay:

    split = 1 / (1 + sqrt(block cycles / data cycles))
    """
    users, links, ratios = networks.users[network], networks.links[network], networks.ratios[network]
    user, bits, is_serial = np.uint64(task[USER]), task[DATA_BITS], networks.options[network, _SERIAL_UPLOADS]
    hold_s, radio_s, delay_s = tables.hold_s[row], tables.radio_s[row], tables.delay_s[row]
    energy_j, weighted_bits = tables.energy_j[row], tables.weighted_bits[row]
    n_columns = links.shape[1]  # column c is action c + 1
    for column in range(n_columns):
        server = np.uint64(tables.server[column + 1])
        links[GAIN, column] = task[np.uint64(FIRST_GAIN) + server]
        weighted_bits[column + 1] = task[UTILITY] * bits * networks.preference[network, user, server]
        cycles = (
            task[CYCLES_PER_BIT] if task[CYCLES_PER_BIT] else networks.server_cycles_per_bit[network, column]
        )
        if cycles != links[SERVER_CYCLES_PER_BIT, column]:
            links[SERVER_CYCLES_PER_BIT, column] = cycles
            ratios[SPLIT, column] = 1 / (1 + math.sqrt(links[formulas.BLOCK_CYCLES_PER_BIT, column] / cycles))
    # Kept apart from the indirect reads above, this loop compiles to vector instructions.
    for column in range(n_columns):
        remote = user_terms(users, user, bits, links, ratios, np.uint64(column))
        _, _, _, _, hold_s[column + 1], energy_j[column + 1], _ = remote
    for column in range(n_columns):
        has_link = hold_s[column + 1] > 0
        with_consensus_s = hold_s[column + 1] + networks.consensus_s[network, column]
        delay_s[column + 1] = with_consensus_s if has_link else math.inf
        weighted_bits[column + 1] *= has_link
    if is_serial:  # otherwise the row stays at 0, and costs a step nothing
        for column in range(n_columns):
            _, _, _, _, hold, _, rate_bps = user_terms(users, user, bits, links, ratios, np.uint64(column))
            radio_s[column + 1] = bits / rate_bps if hold > 0 else 0.0


@compiled_no_refcount
def _write_tasks(networks: PackedNetworks, tasks: Floats, tables: ActionTables) -> None:
    for row in range(len(tasks)):
        write_task(networks, np.uint64(0), tasks[row], tables, np.uint64(row))


__getattr__ = old_names(__name__)
