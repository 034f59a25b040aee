"""A workload: a network and all the tasks that arrive at it. No action changes either."""

import dataclasses
import functools
from typing import Any

import numpy as np

from dpe_gym.model.network import Network, quantity
from dpe_gym.model.offloading import OffloadingOptions
from dpe_gym.model.record import ADDED
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE, Floats, Ints

MAX_TASKS = 1_000_000
MAX_TASK_ACTIONS = 20_000_000  # tasks x actions
MAX_SERVER_UNITS = 1024
MAX_DERIVED_CLASSES = 10
DEVICE = 0  # the action that runs a task on its own device


def count_actions(n_servers: int, unit_sizes: tuple[int, ...]) -> int:
    """The number of actions: the device, each size on each server, and rejection."""
    return n_servers * len(unit_sizes) + 2


def most_tasks(n_actions: int) -> int:
    """The limit on a workload's tasks, which keeps its tables in memory."""
    return min(MAX_TASKS, MAX_TASK_ACTIONS // n_actions)


def checked_units(server_units: Any, unit_sizes: Any) -> tuple[int, tuple[int, ...]]:
    server_units = checks.integer("server_units", server_units, high=MAX_SERVER_UNITS)
    if not isinstance(unit_sizes, list | tuple | np.ndarray) or np.ndim(unit_sizes) != 1:
        raise ValueError(f"unit_sizes is {unit_sizes!r}; it must be a list of sizes, such as [1, 2, 4]")
    sizes = [checks.integer(f"unit_sizes[{index}]", size) for index, size in enumerate(unit_sizes)]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"unit_sizes is {sizes}; it must have at least one size, and none twice")
    if max(sizes) > server_units:
        raise ValueError(f"unit_sizes is {sizes}; each must be at most server_units ({server_units})")
    return server_units, tuple(sizes)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TaskNetwork(OffloadingOptions, Network):
    """A workload without its tasks, and so the part of it that a policy may know.

    Attributes:
        server_units: a server is this many equal units of its bandwidth and CPU.
        unit_sizes: how many units a task may take.
        duration_s: tasks arrive from 0 until then.
        objective: "dpe", or "cost" for the weighted delay and energy.
        drop_penalty: under "cost", a dropped task costs as much as a delay of this many deadlines.
        cloud_bps, cloud_cpu_hz, cloud_latency_s: with `cloud_bps`, the last action sends a task to a cloud.
        serial_uploads: whether a device's uploads take turns on one radio.
        status_interval_s: a policy sees the servers as they were at the last multiple of this; 0 is live.
    """

    n_users: int
    n_servers: int
    server_units: int = 16
    unit_sizes: tuple[int, ...] = (1, 2, 4)
    duration_s: float = quantity(dataclasses.MISSING, "one", POSITIVE, "s", "tasks arrive until then")

    def __post_init__(self) -> None:
        for name in ("n_users", "n_servers"):
            self._set(name, checks.integer(name, getattr(self, name)))
        self._check_fields(self.n_users, self.n_servers, broadcast=True)
        self._check_options()
        server_units, unit_sizes = checked_units(self.server_units, self.unit_sizes)
        self._set("server_units", server_units)
        self._set("unit_sizes", unit_sizes)

    @property
    def n_actions(self) -> int:
        return count_actions(self.n_servers, self.unit_sizes)

    @functools.cached_property
    def action_server(self) -> Ints:
        """(A,), the server of each action; -1 for the device and for rejection."""
        return _frozen([-1, *np.repeat(range(self.n_servers), len(self.unit_sizes)), -1])

    @functools.cached_property
    def action_units(self) -> Ints:
        """(A,), the units that each action takes. A device is one unit, and rejection takes none."""
        return _frozen([1, *self.unit_sizes * self.n_servers, 0])

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`. A uniform setting is one number."""
        return self._compact(super().to_dict())


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Workload(TaskNetwork):
    """K tasks of N users, for M servers. It holds the future, so only `hindsight` may be given one.

    Attributes:
        arrival_s: (K,), sorted, from 0 to `duration_s`.
        user: (K,), an index below `n_users`.
        data_bits, utility, deadline_s: one number or (K,). A deadline counts from the task's arrival.
        gain: (K, M), linear; 0 is no link. It holds for the task's whole upload.
        cycles_per_bit: optional; one number or (K,). It replaces the user's and the server's.
        n_servers: optional, as `gain` tells it unless there is no task.
        task_class, class_names: optional; (K,), an index into the names.
        user_position_m: optional, (K, 2), where each task's user is when it arrives.

    The other fields are a TaskNetwork's.
    """

    n_servers: int = None  # type: ignore[assignment]
    arrival_s: Floats
    user: Ints
    data_bits: Floats
    utility: Floats
    deadline_s: Floats
    gain: Floats
    task_class: Ints | None = None
    class_names: tuple[str, ...] | None = None
    cycles_per_bit: Floats | None = dataclasses.field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        gain = checks.floats("gain", self.gain, NON_NEGATIVE)
        if self.n_servers is None:
            if gain.ndim != 2:
                raise ValueError(
                    f"gain has shape {gain.shape}; it must be tasks x servers (with no task, give n_servers)"
                )
            self._set("n_servers", gain.shape[1])
        super().__post_init__()
        self._check_arrivals()
        shape = self.n_tasks, self.n_servers
        is_empty = not gain.size and not self.n_tasks
        self._set("gain", gain.reshape(shape) if is_empty else checks.shaped("gain", gain, shape))
        self._set("user", self._indices("user", self.n_users))
        ranges = {"data_bits": POSITIVE, "utility": NON_NEGATIVE, "deadline_s": POSITIVE}
        if self.cycles_per_bit is not None:
            ranges["cycles_per_bit"] = POSITIVE
        for name, allowed in ranges.items():
            values = checks.floats(name, getattr(self, name), allowed)
            if not values.ndim:
                values = checks.floats(name, np.full(self.n_tasks, values))
            self._set(name, checks.shaped(name, values, (self.n_tasks,)))
        if not self.n_tasks:
            self._set("user_position_m", None)
        self._check_optional("user_position_m", (self.n_tasks, 2))
        self._check_classes()

    @property
    def n_tasks(self) -> int:
        return len(self.arrival_s)

    @functools.cached_property
    def network(self) -> TaskNetwork:
        """The workload without its tasks."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(TaskNetwork)}
        del fields["user_position_m"]
        return TaskNetwork(**fields)

    def classes(self) -> tuple[Ints, tuple[str, ...]]:
        """Each task's class (K,), as an index into the names that follow.

        Without `task_class`, each distinct pair of utility and deadline is a class. If there are more than
        10 such pairs, all tasks form one class.
        """
        if self.task_class is not None and self.class_names is not None:
            return self.task_class, self.class_names
        pairs, index = np.unique(np.c_[self.utility, self.deadline_s], axis=0, return_inverse=True)
        if len(pairs) > MAX_DERIVED_CLASSES:
            return np.zeros(self.n_tasks, np.int64), ("any utility",)
        return index.ravel(), tuple(f"utility {utility:g} in {deadline:g} s" for utility, deadline in pairs)

    def _check_arrivals(self) -> None:
        in_time = checks.Range(0, self.duration_s, f"from 0 to duration_s ({self.duration_s:g})")
        arrival_s = checks.floats("arrival_s", self.arrival_s, in_time)
        if arrival_s.ndim != 1:
            raise ValueError(f"arrival_s has shape {arrival_s.shape}; it must have one time for each task")
        if len(arrival_s) > most_tasks(self.n_actions):
            raise ValueError(
                f"arrival_s has {len(arrival_s):,} tasks; "
                f"with {self.n_actions:,} actions the limit is {most_tasks(self.n_actions):,}"
            )
        for task in np.flatnonzero(np.diff(arrival_s) < 0):
            raise ValueError(
                f"arrival_s[{task + 1}] is {arrival_s[task + 1]:g}, after {arrival_s[task]:g}; "
                "the arrivals must be sorted"
            )
        self._set("arrival_s", arrival_s)

    def _check_classes(self) -> None:
        names = self.class_names
        if (names is None) != (self.task_class is None):
            raise ValueError("only one of task_class and class_names is given; give both or neither")
        if names is None:
            return
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"class_names is {names!r}; it must be a list of strings")
        self._set("class_names", tuple(names))
        self._set("task_class", self._indices("task_class", len(names)))

    def _indices(self, name: str, count: int) -> Ints:
        return task_indices(name, getattr(self, name), count, self.n_tasks)


def task_indices(name: str, value: Any, count: int, n_tasks: int) -> Ints:
    """A read-only copy of an index below `count` for each task."""
    array = checks.floats(name, value)
    if array.shape != (n_tasks,):
        raise ValueError(
            f"{name} has shape {array.shape}; it must have one entry for each of {n_tasks} tasks"
        )
    return checks.indices(name, array, count) if n_tasks else _frozen([])


def check_workload(workload: Any) -> None:
    if not isinstance(workload, Workload):
        raise ValueError(f"workload is a {type(workload).__name__}; it must be a dpe_gym.Workload")


def _frozen(values: list[Any]) -> Ints:
    array = np.array(values, np.int64)
    array.flags.writeable = False
    return array
