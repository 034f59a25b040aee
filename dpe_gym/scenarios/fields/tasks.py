"""The fields of arriving tasks, and of the servers' units that they queue for."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpe_gym.model.network import quantity
from dpe_gym.model.offloading import OPTION_NAMES, OffloadingOptions
from dpe_gym.model.record import ADDED
from dpe_gym.model.workload import TaskNetwork, checked_units, count_actions, most_tasks
from dpe_gym.scenarios.arrivals import call_arrivals
from dpe_gym.scenarios.fields.mobility import MobilityFields
from dpe_gym.scenarios.fields.static import pool_size
from dpe_gym.scenarios.models import OwnModel
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.task_classes import TASK_CLASSES, checked_classes, class_intervals
from dpe_gym.scenarios.task_log import LogWindows, TaskLog, check_known
from dpe_gym.support import checks, files
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE, Floats

_BURST_FACTOR = checks.Range(1, 1e9, "from 1 to 1e9")
_BURST_SHARE = checks.Range(0.001, 0.999, "from 0.001 to 0.999")
_MAX_BURSTS = 100_000  # in a workload, on average
_CALLS_TO_COUNT = 8


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TaskFields(OffloadingOptions, MobilityFields):
    """Setting any of these makes a scenario one of tasks.

    To add a field, declare it last with `added=True` or `metadata=ADDED`, and with the default under which
    the env behaves as before. Stored scenarios and their digests then stay as they are. A `quantity` is
    checked by its range; check any other field in `_check_tasks`.
    """

    task_rate_hz: Floats | None = quantity(
        None, "user", NON_NEGATIVE, "Hz", "tasks a second from an active user", added=True
    )
    task_classes: Any = dataclasses.field(default=None, metadata=ADDED)  # a tuple of TaskClass
    server_units: Any = dataclasses.field(default=None, metadata=ADDED)  # an int
    unit_sizes: Any = dataclasses.field(default=None, metadata=ADDED)  # a tuple of ints

    # A built-in or registered name, or a function. None is a Poisson process, or the task log.
    arrivals: Any = dataclasses.field(default=None, metadata=ADDED)
    burst_factor: float = quantity(
        5.0, "one", _BURST_FACTOR, "", "bursts: the rate in a burst over that between bursts", added=True
    )
    burst_share: float = quantity(0.2, "one", _BURST_SHARE, "", "bursts: their part of the time", added=True)
    burst_s: float = quantity(30.0, "one", POSITIVE, "s", "bursts: the mean length of one", added=True)
    # Recorded tasks, from load_scenario's tasks_file.
    task_log: TaskLog | None = dataclasses.field(default=None, metadata=ADDED)

    @functools.cached_property
    def _log_windows(self) -> LogWindows | None:
        return None if self.task_log is None else LogWindows(self.task_log, self.slot_s, self.episode_length)

    @functools.cached_property
    def _mean_own_tasks(self) -> float:
        """The mean number of tasks in a training workload of the log or of the user's function."""
        if self._log_windows is None:
            rate_hz = np.resize(np.asarray(self.task_rate_hz), self.n_users)
            calls = (call_arrivals(self, key, rate_hz) for key in range(_CALLS_TO_COUNT))
            return float(np.mean([len(tasks["arrival_s"]) for tasks in calls]))
        n_logged = len(self._log_windows.log.user_names)
        n_listed = len(self.traces.names) if self.traces else max(pool_size(self)[0], n_logged)
        return self._log_windows.mean_tasks() * (self.n_users / n_listed if n_logged else 1)

    def _check_tasks(self) -> None:
        if self.problem is not TASKS:
            return
        self._check_options()
        self._set("task_classes", checked_classes(self.task_classes))
        server_units, unit_sizes = checked_units(self.server_units, self.unit_sizes)
        self._set("server_units", server_units)
        self._set("unit_sizes", unit_sizes)
        n_actions = count_actions(self.n_servers, unit_sizes)
        if not has_own_arrivals(self) and room_for_tasks(self) > most_tasks(n_actions):
            raise ValueError(
                f"task_rate_hz x n_users x episode_length x slot_s can give {room_for_tasks(self):,} tasks; "
                f"with {n_actions:,} actions the limit is {most_tasks(n_actions):,}"
            )
        shortest_s = self.episode_length * self.slot_s * self.burst_share / _MAX_BURSTS
        if self.arrivals == "bursts" and self.burst_s < shortest_s:
            raise ValueError(
                f"burst_s is {self.burst_s:g}; at this duration it must be at least {shortest_s:g}"
            )
        class_cycles(self)  # refuses classes that are left without cycles
        if self.task_log is not None:
            self._check_task_log()

    def _check_task_log(self) -> None:
        if isinstance(self.task_log, Mapping):
            with files.located("task_log"):
                self._set("task_log", TaskLog.from_dict(self.task_log))
        if not isinstance(self.task_log, TaskLog):
            raise ValueError(f"task_log is a {type(self.task_log).__name__}; give the path as tasks_file")
        class_names = [task_class.name for task_class in self.task_classes]
        check_known("class", self.task_log.class_names, class_names, "task_classes")
        if user_names := self.traces.names if self.traces else self.user_names:
            check_known("user", self.task_log.user_names, user_names, "the scenario")
        _ = self._log_windows  # refuses too many slots


# Every task field, with its value in a task scenario that does not state it. The four below are None in other
# scenarios, and are always stored for a task scenario.
TASK_FIELDS: dict[str, Any] = {
    name: getattr(TaskFields, name) for name in (*TaskFields.__annotations__, *OPTION_NAMES)
} | {
    "task_rate_hz": 0.075,
    "task_classes": TASK_CLASSES,
    "server_units": TaskNetwork.server_units,
    "unit_sizes": TaskNetwork.unit_sizes,
}


def has_own_arrivals(scenario: TaskFields) -> bool:
    """Whether the tasks come from a log or a user's function, which need not keep to `task_rate_hz`."""
    return scenario.task_log is not None or isinstance(scenario.arrivals, OwnModel)


def room_for_tasks(scenario: TaskFields) -> int:
    """How many tasks a workload has room for. A Poisson count is larger with a chance below 1e-15.

    For other arrivals this is an estimate from the mean count in training, which a workload may exceed.
    """
    if has_own_arrivals(scenario):
        mean = scenario._mean_own_tasks
    else:
        top_hz = float(np.max(np.asarray(scenario.task_rate_hz)))
        mean = top_hz * scenario.n_users * scenario.episode_length * scenario.slot_s
    return math.ceil(mean + 8 * math.sqrt(mean) + 16)


def class_cycles(scenario: TaskFields) -> Floats:
    """Each class's interval of cycles for a bit, (C, 2); all NaN if no class states any.

    A workload has cycles for all of its tasks or for none, so a class without them takes the scenario's.
    """
    intervals = class_intervals(scenario.task_classes, "cycles_per_bit")
    is_missing = np.isnan(intervals).all(axis=1)
    if is_missing.any() and not is_missing.all():
        cycles = np.union1d(scenario.user_cycles_per_bit, scenario.server_cycles_per_bit)
        if len(cycles) > 1:
            raise ValueError(
                f"task_classes[{is_missing.argmax()}] has no cycles_per_bit, but another class has; state it "
                "for every class, or set user_cycles_per_bit and server_cycles_per_bit to the same number"
            )
        intervals[is_missing] = cycles
    return intervals
