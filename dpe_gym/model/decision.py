"""What a policy is shown when a task arrives."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.queues import queue_of, reward_after
from dpe_gym.model.task_tables import TaskTables
from dpe_gym.model.workload import TaskNetwork, Workload
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import exp
from dpe_gym.support.jit import inlined

# The rows of an outlook, which has a column for each action. Decision's properties say what they mean.
IN_TIME, REWARD, WAIT, HOLD, IDLE, DELAY, ENERGY, BACKLOG, DEMAND = range(9)
N_OUTLOOK_ROWS = 9
DEMAND_MEMORY_S = 60.0


@dataclasses.dataclass(eq=False, slots=True)
class Decision:
    """The present task and queues, and what each of the A actions would give. It holds no later task.

    Action 0 is the device, 1 + m * L + l is server m with `network.unit_sizes[l]` units, and the last is
    rejection. The arrays are copies, or read-only.

    Attributes:
        network: the fixed fields, such as `bandwidth_hz`, `server_units`, `duration_s` and `n_users`.
        arrival_s, user, data_bits, utility, deadline_s: the task. Its arrival is the present time.
        gain: (M,), linear.
        user_position_m: (2,), or None if the workload has no positions.
        free_s: (M * U + N,), when each unit of each server is free, and then each device.
        outlook: (9, A), the table behind the properties.
    """

    network: TaskNetwork
    arrival_s: float
    user: int
    data_bits: float
    utility: float
    deadline_s: float
    gain: Floats
    user_position_m: Floats | None
    free_s: Floats
    outlook: Floats

    @property
    def time_left_s(self) -> float:
        """Until tasks stop arriving."""
        return self.network.duration_s - self.arrival_s

    @property
    def server_free_s(self) -> Floats:
        """(M, U), when each server's units are free, in ascending order. A time may lie in the past."""
        return self.free_s[: -self.network.n_users].reshape(self.network.n_servers, -1)

    @property
    def device_free_s(self) -> float:
        """When this user's device is free."""
        return self.free_s.item(self.user - self.network.n_users)

    @property
    def server(self) -> Ints:
        """(A,), each action's server; -1 for the device and for rejection."""
        return self.network.action_server

    @property
    def units(self) -> Ints:
        """(A,), the units that each action takes; 1 for the device and 0 for rejection."""
        return self.network.action_units

    @property
    def in_time(self) -> NDArray[np.bool_]:
        """(A,), whether the task would meet its deadline. False for rejection."""
        return self.outlook[IN_TIME] > 0

    @property
    def action_mask(self) -> NDArray[np.bool_]:
        """(A,), the actions that are in time, and rejection."""
        mask = self.in_time
        mask[-1] = True
        return mask

    @property
    def reward(self) -> Floats:
        """(A,), 0 for an action that is not in time."""
        return self.outlook[REWARD]

    @property
    def wait_s(self) -> Floats:
        """(A,), from the arrival to the start."""
        return self.outlook[WAIT]

    @property
    def hold_s(self) -> Floats:
        """(A,), how long the task would hold its units; 0 for rejection and where there is no link."""
        return self.outlook[HOLD]

    @property
    def idle_unit_s(self) -> Floats:
        """(A,), the unit-seconds that stand idle while the task's units wait for each other."""
        return self.outlook[IDLE]

    @property
    def delay_s(self) -> Floats:
        """(A,), with the wait; inf for rejection and where there is no link."""
        return self.outlook[DELAY]

    @property
    def energy_j(self) -> Floats:
        """(A,), the energy that the task would take."""
        return self.outlook[ENERGY]

    @property
    def backlog_s(self) -> Floats:
        """(A,), of each action's queue: the mean time until its units are free."""
        return self.outlook[BACKLOG]

    @property
    def demand(self) -> Floats:
        """(A,), of each action's queue: its offered load over about the last minute; 1 is its capacity."""
        return self.outlook[DEMAND]


def decision_of(workload: Workload, task: int, free_s: Floats, outlook: Floats) -> Decision:
    """The decision keeps `free_s` and `outlook`. The rest is copied, as a view would lead to later tasks.

    After the last task, an env shows one of no bits, for which no action is in time.
    """
    if task >= workload.n_tasks:
        no_gain = np.zeros(workload.n_servers)
        return Decision(
            workload.network, workload.duration_s, 0, 0.0, 0.0, 0.0, no_gain, None, free_s, outlook
        )
    position = workload.user_position_m
    return Decision(
        workload.network,
        workload.arrival_s.item(task),
        workload.user.item(task),
        workload.data_bits.item(task),
        workload.utility.item(task),
        workload.deadline_s.item(task),
        workload.gain[task].copy(),
        None if position is None else position[task].copy(),
        free_s,
        outlook,
    )


@inlined
def add_demand(tables: TaskTables, task: int, elapsed_s: float, demand: Floats) -> None:
    """Update `demand` (M + N,), of the servers and then the devices, for a task that has just arrived.

        demand = demand * exp(-elapsed_s / DEMAND_MEMORY_S) + work / (the queue's units * DEMAND_MEMORY_S)

    Whatever the action, a task offers work to its device and to the server where it needs the fewest
    unit-seconds. Work is those unit-seconds, with the time cut off at the deadline.
    """
    kept = exp(max(-elapsed_s * (1 / DEMAND_MEMORY_S), -700.0))
    for queue in range(len(demand)):
        demand[queue] *= kept
    deadline_s = tables.deadline_s[task]
    device = np.uint64(tables.n_servers + tables.user[task])
    demand[device] += min(tables.hold_s[task, 0], deadline_s) * (1 / DEMAND_MEMORY_S)
    best, least = 0, math.inf
    for action in range(1, len(tables.units) - 1):
        work = tables.units[action] * tables.hold_s[task, action]
        is_less = (work > 0) & (work < least)
        best, least = action if is_less else best, work if is_less else least
    if best:
        work = min(least, tables.units[best] * deadline_s)
        demand[tables.server[best]] += work / (tables.server_units * DEMAND_MEMORY_S)


@inlined
def write_outlook(tables: TaskTables, task: int, free_s: Floats, demand: Floats, outlook: Floats) -> None:
    """Fill `outlook` (9, A) with what `serve` would give for each action."""
    now_s, n_actions = tables.arrival_s[task], len(tables.units)
    device, _ = queue_of(tables, task, 0)
    outlook[WAIT, 0] = outlook[BACKLOG, 0] = max(free_s[device] - now_s, 0.0)
    outlook[IDLE, 0], outlook[DEMAND, 0] = 0.0, demand[tables.n_servers + tables.user[task]]
    for row in (WAIT, IDLE, BACKLOG, DEMAND):
        outlook[row, n_actions - 1] = 0.0

    n_sizes = (n_actions - 2) // tables.n_servers
    for server in range(tables.n_servers):
        first = np.uint64(server * tables.server_units)
        backlog_s = busy_unit_s(free_s, first, tables.server_units, now_s) / tables.server_units
        for size in range(n_sizes):
            action = np.uint64(1 + server * n_sizes + size)
            units = tables.units[action]
            wait_s = max(free_s[first + np.uint64(units - 1)] - now_s, 0.0)
            outlook[WAIT, action] = wait_s
            outlook[IDLE, action] = max(units * wait_s - busy_unit_s(free_s, first, units, now_s), 0.0)
            outlook[BACKLOG, action], outlook[DEMAND, action] = backlog_s, demand[server]

    for column in range(n_actions):
        wait_s = outlook[WAIT, column]
        outlook[IN_TIME, column], outlook[REWARD, column] = reward_after(tables, task, column, wait_s)
        outlook[HOLD, column] = tables.hold_s[task, column]
        outlook[DELAY, column] = wait_s + tables.delay_s[task, column]
        outlook[ENERGY, column] = tables.energy_j[task, column]


@inlined
def busy_unit_s(free_s: Floats, first: np.uint64, count: int, now_s: float) -> float:
    """The work left on `count` units from `first`."""
    total = 0.0
    for unit in range(count):
        total += max(free_s[first + np.uint64(unit)] - now_s, 0.0)
    return total
