"""What a policy is shown when a task arrives."""

import dataclasses
from typing import Any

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
    rejection, or the cloud if the network has one. The arrays are copies, or read-only.

    With a `status_interval_s`, the task, its gains, and its device's queue and radio are current. All else is
    as at the last broadcast, so waits, rewards and masks on servers are estimates, and may be too hopeful.

    Attributes:
        network: the fixed fields, such as `bandwidth_hz`, `server_units`, `duration_s` and `n_users`.
        arrival_s, user, data_bits, utility, deadline_s: the task. Its arrival is the present time.
        gain: (M,), linear.
        user_position_m: (2,), or None if the workload has no positions.
        free_s: (M * U + N,), `server_free_s` and then `all_devices_free_s`, in one array.
        outlook: (9, A), the predicted outcome of each action. The properties are its rows.
        cycles_per_bit: the task's own, or None if the user's and the server's apply.
        status_age_s: the time since the last broadcast; 0 if the state is live.
        radio_free_s: when this user's radio is free; 0 without `serial_uploads`.
        radio_s: (A,), how long each action would hold that radio; 0 without `serial_uploads`.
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
    cycles_per_bit: float | None = None
    status_age_s: float = 0.0
    radio_free_s: float = 0.0
    radio_s: Floats = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.radio_s is None:
            self.radio_s = np.zeros(self.outlook.shape[1])

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        """Go through the constructor, which has defaults for the fields that older pickles lack."""
        Decision.__init__(self, **state[1])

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
        """(A,), whether the task would meet its deadline. The last is true if a cloud would take it."""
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
        """(A,), how long the task would hold its units; 0 for the last action and where there is no link."""
        return self.outlook[HOLD]

    @property
    def idle_unit_s(self) -> Floats:
        """(A,), the unit-seconds that stand idle while the task's units wait for each other."""
        return self.outlook[IDLE]

    @property
    def delay_s(self) -> Floats:
        """(A,), with the wait; inf for rejection, and where there is no link."""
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


def decision_of(
    workload: Workload, task: int, state: NetworkState, row: int, outlook: Floats, radio_s: Floats
) -> Decision:
    """The decision on a task in network `row`. Arrays are copied, as a view would lead to later tasks.

    After the last task, an env shows one of no bits, for which no action is in time.
    """
    is_real, queues = task < workload.n_tasks, state.queues
    user = workload.user.item(task) if is_real else 0
    arrival_s = workload.arrival_s.item(task) if is_real else workload.duration_s
    known = state.broadcast if workload.status_interval_s else queues
    free_s = np.concatenate([known.server_free_s[row].ravel(), known.device_free_s[row]])
    position, cycles = workload.user_position_m, workload.cycles_per_bit
    decision = Decision(
        network=workload.network,
        arrival_s=arrival_s,
        user=user,
        data_bits=workload.data_bits.item(task) if is_real else 0.0,
        utility=workload.utility.item(task) if is_real else 0.0,
        deadline_s=workload.deadline_s.item(task) if is_real else 0.0,
        gain=workload.gain[task].copy() if is_real else np.zeros(workload.n_servers),
        user_position_m=position[task].copy() if is_real and position is not None else None,
        free_s=free_s,
        outlook=outlook.copy(),
        cycles_per_bit=cycles.item(task) if is_real and cycles is not None else None,
        radio_free_s=queues.radio_free_s.item(row, user),
        radio_s=radio_s.copy(),
    )
    if workload.status_interval_s:
        decision.status_age_s = arrival_s - state.broadcast.time_s.item(row)
        decision.all_devices_free_s[user] = queues.device_free_s[row, user]
    return decision
