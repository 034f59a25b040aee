"""The scenario fields that a task log sets, and the task fields that other settings leave without effect."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dpe_gym.readers.sources.options import Options
from dpe_gym.readers.sources.position_fields import Reading
from dpe_gym.readers.sources.task_logs import check_names, read_task_log
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.scenarios.task_classes import TASK_CLASSES, checked_classes, class_intervals
from dpe_gym.scenarios.task_log import LogWindows
from dpe_gym.support import checks

_SIZE_FIELDS = ["min_data_bits", "max_data_bits", "data_bits"]
_CYCLE_FIELDS = ["user_cycles_per_bit", "server_cycles_per_bit"]


def implied_by_log(
    path: Path, options: Options, reading: Reading, settings: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Read the log, and return it with the fields that follow it: the users, the episode's length, the rate.

    `settings` are all fields so far, of which the user has `given` some. `reading` gets a note on the log.
    """
    classes = checked_classes(settings["task_classes"] or TASK_CLASSES)
    log, users, columns_note = read_task_log(path, options, [one.name for one in classes])
    implied: dict[str, Any] = {"task_log": log, "arrivals": None}
    n_users = checks.integer("n_users", settings["n_users"])
    if log.user_names and (choices := _known_users(reading, settings)):
        known = max(choices, key=lambda names: len(users.keys() & names))
        check_names("user", users, known, "the scenario")
        n_users = len(known)
        if settings["traces"] is None:
            implied["user_names"] = known
    elif log.user_names:
        implied["n_users"] = len(log.user_names)
        n_users = max(len(log.user_names), n_users if "n_users" in given else 1)

    n_slots = checks.integer("episode_length", settings["episode_length"])
    if "episode_length" not in given:
        implied["episode_length"] = n_slots = min(n_slots, int(log.arrival_s[-1] / options.slot_s) + 1)
    windows = LogWindows(log, options.slot_s, n_slots)
    if not np.ndim(settings["task_rate_hz"]):
        implied["task_rate_hz"] = windows.mean_tasks() / (n_users * n_slots * options.slot_s)
    whose = f"of {len(log.user_names):,} users" if log.user_names else "whose users are drawn"
    counts = f"{len(log.arrival_s):,} tasks in {log.arrival_s[-1]:,.6g} s, {whose}"
    reading.notes.append(f"{path}: {counts}; {columns_note}; {_stretches_note(windows)}")
    return implied


def _known_users(reading: Reading, settings: Mapping[str, Any]) -> list[list[str]]:
    """The lists of names by which a log may refer to the scenario's users; none if the users are drawn."""
    if traces := settings["traces"]:
        return [list(traces["names"] if isinstance(traces, Mapping) else traces.names)]
    named = [list(settings["user_names"])] if settings["user_names"] else []
    if not named and not reading.labels.get("user") and settings["user_position_m"] is not None:
        return [[str(index) for index in range(len(settings["user_position_m"]))]]
    return named + reading.labels.get("user", [])


def _stretches_note(windows: LogWindows) -> str:
    note = f"windows of {windows.n_slots * windows.slot_s:,g} s"
    if windows.stretches is None:
        return f"{note}, too few to hold any out for validation and tests"
    training, validation, tests = map(len, windows.stretches)
    return f"{note}: {training:,} for training, {validation:,} for validation and {tests:,} for tests"


def unread_task_fields(scenario: Scenario) -> dict[str, str]:
    """For each task field that has no effect in this scenario, the reason."""
    reasons = {}
    if scenario.objective != "cost":
        reasons["drop_penalty"] = f"the objective is {scenario.objective}"
    if scenario.cloud_bps is None:
        reasons |= dict.fromkeys(("cloud_cpu_hz", "cloud_latency_s"), "there is no cloud without cloud_bps")
    if scenario.arrivals in ("bursts", "periodic"):
        reasons["session_slots"] = f"the arrivals are {scenario.arrivals}"
    for field, replaced in (("data_bits", _SIZE_FIELDS), ("cycles_per_bit", _CYCLE_FIELDS)):
        if not np.isnan(class_intervals(scenario.task_classes, field)).any():
            reasons |= dict.fromkeys(replaced, f"every task class has its own {field}")
    if (log := scenario.task_log) is not None:
        replaced = ["active_share", "session_slots", "burst_factor", "burst_share", "burst_s"]
        if log.user is not None or np.isscalar(scenario.task_rate_hz):  # else users are drawn by their rates
            replaced.append("task_rate_hz")
        if log.data_bits is not None:
            replaced += _SIZE_FIELDS
        if log.cycles is not None or log.cycles_per_bit is not None:
            replaced += _CYCLE_FIELDS
        reasons |= dict.fromkeys(replaced, "the task log gives the tasks")
    return reasons
