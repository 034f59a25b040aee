"""The tasks that an arrivals function or a log gives to one workload."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpe_gym.model.record import with_arrays
from dpe_gym.model.workload import task_indices
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.models import ARRIVALS, real_array
from dpe_gym.scenarios.task_log import QUANTITIES, LogWindows, TaskColumns, TaskLog, indices_in
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats

_RETURNED = ("arrival_s", "user", "data_bits", "cycles_per_bit", "utility", "deadline_s")
# With a workload's key, this seeds the choice among a log's users.
_USERS_STREAM = 5


def call_arrivals(scenario: Any, key: int, rate_hz: Floats) -> TaskColumns:
    """Call the scenario's arrivals function for one workload, check its tasks, and sort them by time.

    Where users have their own rates, the function sees those of the users who take part, `rate_hz` (N,).
    """
    if np.ndim(scenario.task_rate_hz):
        scenario = with_arrays(scenario, {"task_rate_hz": rate_hz})
    duration_s = scenario.episode_length * scenario.slot_s
    with ARRIVALS.calling(scenario.arrivals, key, scenario, duration_s) as result:
        if not hasattr(result, "keys"):
            raise ValueError(
                f"its result is a {type(result).__name__}; it must be a dict with arrival_s and user"
            )
        given = {name: column for name, column in dict(result).items() if column is not None}
        checks.all_of("key in its result", given, _RETURNED)
        columns = {name: real_array(column, name=name) for name, column in given.items()}
        if "arrival_s" not in columns or columns["arrival_s"].ndim != 1:
            raise ValueError("its result must have arrival_s, with one time for each task")
        in_time = checks.Range(0, duration_s, f"from 0 to duration_s ({duration_s:g})")
        n_tasks, tasks = len(columns["arrival_s"]), TaskColumns()
        for name, column in columns.items():
            column = checks.shaped(name, column, (n_tasks,)) if column.ndim else np.full(n_tasks, column)
            if name == "user":
                tasks[name] = task_indices(name, column, scenario.n_users, n_tasks)
            else:
                tasks[name] = checks.floats(name, column, QUANTITIES.get(name, in_time))
    order = np.argsort(tasks["arrival_s"], kind="stable")
    return {name: column[order] for name, column in tasks.items()}


def logged_users(log: TaskLog, keys: Keys, n_users: int) -> np.ndarray:
    """The names (B, N) of each workload's users: all of the log's, or a random subset if it has more."""
    names = np.array([*log.user_names, *[""] * (n_users - len(log.user_names))], dtype=object)
    draws = (np.random.default_rng([key, _USERS_STREAM]).random(len(names)) for key in keys.tolist())
    return np.array([names[np.sort(np.argsort(draw)[:n_users])] for draw in draws])


def replay_log(
    windows: LogWindows,
    key: int,
    rng: np.random.Generator,
    user_names: Sequence[str],
    class_names: Sequence[str],
) -> TaskColumns:
    """The tasks of a random window of the log. Those of users who are not in the workload are left out."""
    tasks = windows.tasks(key, rng.random())
    if "task_class" in tasks:
        tasks["task_class"] = indices_in(class_names, windows.log.class_names)[tasks["task_class"]]
    if "user" not in tasks:
        return tasks
    tasks["user"] = indices_in(user_names, windows.log.user_names)[tasks["user"]]
    takes_part = tasks["user"] >= 0
    return {name: column[takes_part] for name, column in tasks.items()}
