"""The fields of arriving tasks, and of the servers' units that they queue for."""

import dataclasses
import math
from typing import Any

import numpy as np

from dpe_gym.model.network import quantity
from dpe_gym.model.offloading import OPTION_NAMES, OffloadingOptions
from dpe_gym.model.record import ADDED
from dpe_gym.model.workload import TaskNetwork, checked_units, count_actions, most_tasks
from dpe_gym.scenarios.fields.mobility import MobilityFields
from dpe_gym.scenarios.problems import TASKS
from dpe_gym.scenarios.task_classes import TASK_CLASSES, checked_classes
from dpe_gym.support.checks import NON_NEGATIVE, Floats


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

    def _check_tasks(self) -> None:
        if self.problem is not TASKS:
            return
        self._check_options()
        self._set("task_classes", checked_classes(self.task_classes))
        server_units, unit_sizes = checked_units(self.server_units, self.unit_sizes)
        self._set("server_units", server_units)
        self._set("unit_sizes", unit_sizes)
        n_actions = count_actions(self.n_servers, unit_sizes)
        if room_for_tasks(self) > most_tasks(n_actions):
            raise ValueError(
                f"task_rate_hz x n_users x episode_length x slot_s can give {room_for_tasks(self):,} tasks; "
                f"with {n_actions:,} actions the limit is {most_tasks(n_actions):,}"
            )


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


def room_for_tasks(scenario: TaskFields) -> int:
    """How many tasks a workload has room for. Its Poisson count is larger with a chance below 1e-15."""
    top_hz = float(np.max(np.asarray(scenario.task_rate_hz)))
    mean = top_hz * scenario.n_users * scenario.episode_length * scenario.slot_s
    return math.ceil(mean + 8 * math.sqrt(mean) + 16)
