"""The delay and energy of each action for each task if nothing queued, computed by `user_terms`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.model import formulas
from dpe_gym.model.allocation import BANDWIDTH, OFFLOAD, POWER, RATIOS, SERVER_CPU, SPLIT, USER_CPU
from dpe_gym.model.formulas import DELAY_WEIGHT, ENERGY_WEIGHT, GAIN, USER_PREFERENCE, pack, user_terms
from dpe_gym.model.workload import DEVICE, TaskNetwork, Workload, check_workload
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined
from dpe_gym.support.moved import old_names

# Compiled code takes a task as one row of numbers. Its gain to each server comes last.
ARRIVAL, USER, DATA_BITS, UTILITY, DEADLINE, CLASS, FIRST_GAIN = range(7)


class ActionTables(NamedTuple):
    """K tasks and A actions, for compiled code. `queues.task_reward` turns them into rewards.

    Rejection, and a server with no link, have a `delay_s` of inf and 0 in the other three tables.
    """

    hold_s: Floats  # (K, A), how long the task holds its units
    delay_s: Floats  # (K, A), without the wait
    energy_j: Floats  # (K, A)
    weighted_bits: Floats  # (K, A), utility * preference * data_bits
    arrival_s: Floats  # (K,)
    user: Ints  # (K,)
    deadline_s: Floats  # (K,)
    # (K,) too, because a batched env keeps the present tasks of different networks in one table.
    delay_weight: Floats
    energy_weight: Floats
    server: Ints  # (A,), -1 for the device and for rejection
    units: Ints  # (A,), 1 for the device and 0 for rejection
    n_servers: int
    server_units: int


class PackedNetworks(NamedTuple):
    """B networks as `user_terms` takes them, with a column for each of the S = A - 2 actions on a server."""

    users: Floats  # (B, 8, N)
    links: Floats  # (B, 8, S), with no fixed delay; the gains are written in for each task
    ratios: Floats  # (B, 6, S)
    device_ratios: Floats  # (B, 6, N)
    consensus_s: Floats  # (B, S)
    preference: Floats  # (B, N, M)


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
    rows[:, FIRST_GAIN:] = workload.gain
    return rows


def empty_tables(network: TaskNetwork, n_tasks: int) -> ActionTables:
    shape = n_tasks, network.n_actions
    return ActionTables(
        hold_s=np.zeros(shape),
        delay_s=np.full(shape, np.inf),
        energy_j=np.zeros(shape),
        weighted_bits=np.zeros(shape),
        arrival_s=np.zeros(n_tasks),
        user=np.zeros(n_tasks, np.int64),
        deadline_s=np.zeros(n_tasks),
        delay_weight=np.zeros(n_tasks),
        energy_weight=np.zeros(n_tasks),
        server=network.action_server.copy(),
        units=network.action_units.copy(),
        n_servers=network.n_servers,
        server_units=network.server_units,
    )


def pack_networks(fields: Mapping[str, Any], count: int, layout: TaskNetwork) -> PackedNetworks:
    """`count` networks of the size and units of `layout`, from fields that may have a leading batch axis.

    A server runs a task at full power and the split of least delay, and a device at the speed of least cost:

        split = 1 / (1 + sqrt(block cycles / data cycles))
        speed = min(user_cpu_hz, (delay_weight / (2 * energy_weight * user_capacitance)) ** (1 / 3))
    """
    packed = pack(fields, count, layout.n_users, layout.n_servers)
    server, units = layout.action_server[1:-1], layout.action_units[1:-1]
    by_action = packed.servers[:, :, server]
    links = np.zeros((count, formulas.N_LINK_ROWS, len(server)))
    links[:, : formulas.FIXED_DELAY_S] = by_action[: formulas.FIXED_DELAY_S].swapaxes(0, 1)
    consensus_s = by_action[formulas.FIXED_DELAY_S].copy()

    ratios = np.zeros((count, len(RATIOS), len(server)))
    ratios[:, OFFLOAD] = ratios[:, POWER] = 1.0
    ratios[:, BANDWIDTH] = ratios[:, SERVER_CPU] = units / layout.server_units
    cycle_ratio = by_action[formulas.BLOCK_CYCLES_PER_BIT] / by_action[formulas.SERVER_CYCLES_PER_BIT]
    ratios[:, SPLIT] = 1 / (1 + np.sqrt(cycle_ratio))

    users = packed.users.swapaxes(0, 1).copy()
    energy_price = 2 * users[:, ENERGY_WEIGHT] * users[:, formulas.USER_CAPACITANCE]
    with np.errstate(divide="ignore", over="ignore"):
        best_hz = np.cbrt(users[:, DELAY_WEIGHT] / energy_price)
    device_ratios = np.zeros((count, len(RATIOS), layout.n_users))
    device_ratios[:, USER_CPU] = np.minimum(best_hz / users[:, formulas.USER_CPU_HZ], 1.0)
    return PackedNetworks(users, links, ratios, device_ratios, consensus_s, packed.preference)


@inlined
def write_task(networks: PackedNetworks, network: int, task: Floats, tables: ActionTables, row: int) -> None:
    """Fill a row of the tables for `task`, which is one of `task_rows`, in one of the networks."""
    users, links, ratios = networks.users[network], networks.links[network], networks.ratios[network]
    user, bits = np.uint64(task[USER]), task[DATA_BITS]
    valued_bits = task[UTILITY] * bits
    tables.arrival_s[row], tables.user[row], tables.deadline_s[row] = task[ARRIVAL], user, task[DEADLINE]
    tables.delay_weight[row], tables.energy_weight[row] = (
        users[DELAY_WEIGHT, user],
        users[ENERGY_WEIGHT, user],
    )
    hold_s, delay_s = tables.hold_s[row], tables.delay_s[row]
    energy_j, weighted_bits = tables.energy_j[row], tables.weighted_bits[row]

    # At offload 0 no link counts, so any table with a column for this user can stand in for them.
    local = user_terms(users, user, bits, users, networks.device_ratios[network], user)
    _, _, hold_s[DEVICE], energy_j[DEVICE], _, _, _ = local
    weighted_bits[DEVICE] = valued_bits * users[USER_PREFERENCE, user]
    delay_s[DEVICE] = hold_s[DEVICE] if hold_s[DEVICE] > 0 else math.inf

    n_columns = links.shape[1]  # column c is action c + 1
    for column in range(n_columns):
        server = np.uint64(tables.server[column + 1])
        links[GAIN, column] = task[np.uint64(FIRST_GAIN) + server]
        weighted_bits[column + 1] = valued_bits * networks.preference[network, user, server]
    # Kept apart from the indirect reads above, this loop compiles to vector instructions.
    for column in range(n_columns):
        remote = user_terms(users, user, bits, links, ratios, np.uint64(column))
        _, _, _, _, hold_s[column + 1], energy_j[column + 1], _ = remote
    for column in range(n_columns):
        has_link = hold_s[column + 1] > 0
        with_consensus_s = hold_s[column + 1] + networks.consensus_s[network, column]
        delay_s[column + 1] = with_consensus_s if has_link else math.inf
        weighted_bits[column + 1] *= has_link


@compiled_no_refcount
def _write_tasks(networks: PackedNetworks, tasks: Floats, tables: ActionTables) -> None:
    for row in range(len(tasks)):
        write_task(networks, np.uint64(0), tasks[row], tables, np.uint64(row))


__getattr__ = old_names(__name__)
