"""What a policy is shown when a task arrives."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.network_state import (
    BACKLOG,
    DELAY,
    DEMAND,
    ENERGY,
    HOLD,
    IDLE,
    IN_TIME,
    REWARD,
    WAIT,
    NetworkState,
)
from dpe_gym.model.workload import TaskNetwork, Workload
from dpe_gym.support.checks import Floats, Ints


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
        free_s: (M * U + N,), `server_free_s` and then `all_devices_free_s`, in one array.
        outlook: (9, A), the predicted outcome of each action. The properties are its rows.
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
    def all_devices_free_s(self) -> Floats:
        """(N,), when each user's device is free."""
        return self.free_s[-self.network.n_users :]

    @property
    def device_free_s(self) -> float:
        """When this user's device is free."""
        return self.all_devices_free_s.item(self.user)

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


def decision_of(workload: Workload, task: int, state: NetworkState, row: int, outlook: Floats) -> Decision:
    """The decision on a task in network `row`. Arrays are copied, as a view would lead to later tasks.

    After the last task, an env shows one of no bits, for which no action is in time.
    """
    queues, outlook = state.queues, outlook.copy()
    free_s = np.concatenate([queues.server_free_s[row].ravel(), queues.device_free_s[row]])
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
