"""What each action would take and give for each task if nothing queued, from the one evaluator."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.model.allocation import BANDWIDTH, OFFLOAD, POWER, RATIOS, SERVER_CPU, SPLIT, USER_CPU
from dpe_gym.model.formulas import N_LINK_ROWS, pack, user_terms
from dpe_gym.model.workload import TaskNetwork, Workload, check_workload
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined

# Compiled code takes a task as one row of numbers. Its gain to each server comes last.
ARRIVAL, USER, DATA_BITS, UTILITY, DEADLINE, CLASS, FIRST_GAIN = range(7)


class TaskTables(NamedTuple):
    """K tasks and A actions, for compiled code. After a wait, an action that is still in time earns

        reward = worth / (delay_weight * (wait + delay_s) + energy_weight * energy_j)

    Rejection, and a server with no link, have a `delay_s` of inf and 0 in the other three tables.
    """

    hold_s: Floats  # (K, A), how long the task holds its units
    delay_s: Floats  # (K, A), without the wait
    energy_j: Floats  # (K, A)
    worth: Floats  # (K, A), utility * preference * data_bits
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


class Hardware(NamedTuple):
    """B networks as `user_terms` takes them, with a column for each of the S = A - 2 actions on a server."""

    users: Floats  # (B, 8, N)
    links: Floats  # (B, 8, S), with no fixed delay; the gains are written in for each task
    ratios: Floats  # (B, 6, S)
    device_ratios: Floats  # (B, 6, N)
    consensus_s: Floats  # (B, S)
    preference: Floats  # (B, N, M)


def task_tables(workload: Workload) -> TaskTables:
    """The part of a workload's outcomes that no action changes."""
    check_workload(workload)
    tables = empty_tables(workload, workload.n_tasks)
    _write_tasks(hardware_of(vars(workload), 1, workload), task_rows(workload), tables)
    return tables


def task_rows(workload: Workload) -> Floats:
    """(K, FIRST_GAIN + M). The class sets nothing, and is left at 0."""
    rows = np.zeros((workload.n_tasks, FIRST_GAIN + workload.n_servers))
    rows[:, ARRIVAL], rows[:, USER], rows[:, DATA_BITS] = (
        workload.arrival_s,
        workload.user,
        workload.data_bits,
    )
    rows[:, UTILITY], rows[:, DEADLINE] = workload.utility, workload.deadline_s
    rows[:, FIRST_GAIN:] = workload.gain
    return rows


def empty_tables(network: TaskNetwork, n_tasks: int) -> TaskTables:
    shape = n_tasks, network.n_actions
    return TaskTables(
        hold_s=np.zeros(shape),
        delay_s=np.full(shape, np.inf),
        energy_j=np.zeros(shape),
        worth=np.zeros(shape),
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


def hardware_of(fields: Mapping[str, Any], count: int, layout: TaskNetwork) -> Hardware:
    """`count` networks of the size and units of `layout`, from fields that may have a leading batch axis.

    A server runs a task at full power and the split of least delay, and a device at the speed of least cost:

        split = 1 / (1 + sqrt(block cycles / data cycles))
        speed = min(user_cpu_hz, (delay_weight / (2 * energy_weight * user_capacitance)) ** (1 / 3))
    """
    packed = pack(fields, count, layout.n_users, layout.n_servers)
    server, units = layout.action_server[1:-1], layout.action_units[1:-1]
    by_action = packed.servers[:, :, server]
    _, _, data_cycles, block_cycles, _, consensus_s = by_action
    links = np.zeros((count, N_LINK_ROWS, len(server)))
    links[:, :5] = by_action[:5].swapaxes(0, 1)

    ratios = np.zeros((count, len(RATIOS), len(server)))
    ratios[:, OFFLOAD] = ratios[:, POWER] = 1.0
    ratios[:, BANDWIDTH] = ratios[:, SERVER_CPU] = units / layout.server_units
    ratios[:, SPLIT] = 1 / (1 + np.sqrt(block_cycles / data_cycles))

    top_hz, _, _, capacitance, _, delay_weight, energy_weight, _ = packed.users
    with np.errstate(divide="ignore", over="ignore"):
        best_hz = np.cbrt(delay_weight / (2 * energy_weight * capacitance))
    device_ratios = np.zeros((count, len(RATIOS), layout.n_users))
    device_ratios[:, USER_CPU] = np.minimum(best_hz / top_hz, 1.0)
    users = packed.users.swapaxes(0, 1).copy()
    return Hardware(users, links, ratios, device_ratios, consensus_s.copy(), packed.preference)


@inlined
def write_task(hardware: Hardware, network: int, task: Floats, tables: TaskTables, row: int) -> None:
    """Fill a row of the tables for one of `task_rows`, on one of the hardware's networks."""
    users, links, ratios = hardware.users[network], hardware.links[network], hardware.ratios[network]
    user, bits = np.uint64(task[USER]), task[DATA_BITS]
    valued_bits = task[UTILITY] * bits
    tables.arrival_s[row], tables.user[row], tables.deadline_s[row] = task[ARRIVAL], user, task[DEADLINE]
    tables.delay_weight[row], tables.energy_weight[row] = users[5, user], users[6, user]
    hold_s, delay_s, energy_j, worth = (
        tables.hold_s[row],
        tables.delay_s[row],
        tables.energy_j[row],
        tables.worth[row],
    )

    # At offload 0 no link counts, so any table with a column for this user can stand in for them.
    local = user_terms(users, user, bits, users, hardware.device_ratios[network], user)
    hold_s[0], energy_j[0], worth[0] = local[2], local[3], valued_bits * users[4, user]
    delay_s[0] = hold_s[0] if hold_s[0] > 0 else math.inf

    n_columns = links.shape[1]
    for column in range(n_columns):
        server = np.uint64(tables.server[column + 1])
        links[7, column] = task[np.uint64(FIRST_GAIN) + server]
        worth[column + 1] = valued_bits * hardware.preference[network, user, server]
    # Kept apart from the indirect reads above, this loop compiles to vector instructions.
    for column in range(n_columns):
        remote = user_terms(users, user, bits, links, ratios, column)
        hold_s[column + 1], energy_j[column + 1] = remote[4], remote[5]
    for column in range(n_columns):
        has_link = hold_s[column + 1] > 0
        delay_s[column + 1] = (
            hold_s[column + 1] + hardware.consensus_s[network, column] if has_link else math.inf
        )
        worth[column + 1] *= has_link


@compiled_no_refcount
def _write_tasks(hardware: Hardware, tasks: Floats, tables: TaskTables) -> None:
    for row in range(len(tasks)):
        write_task(hardware, 0, tasks[row], tables, row)
