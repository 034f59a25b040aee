"""The classes that a scenario's tasks fall into."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.support import checks, files
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE, RATIO, Floats

# The lowest and the highest value, between which a task's is drawn uniformly.
Interval = tuple[float, float]


class TaskClass(NamedTuple):
    name: str
    share: float  # of all tasks
    utility: float
    deadline_s: float  # from the task's arrival


class SizedTaskClass(NamedTuple):
    """A class with its own cycles or sizes. It is a type apart, as a TaskClass unpacks into four values."""

    name: str
    share: float
    utility: float
    deadline_s: float
    cycles_per_bit: Interval | None = None
    data_bits: Interval | None = None


TASK_CLASSES = (
    TaskClass("background", 0.6, 1.0, 120.0),
    TaskClass("standard", 0.3, 3.0, 45.0),
    TaskClass("urgent", 0.1, 10.0, 20.0),
)


def class_tables(given: Any) -> list[dict[str, Any]]:
    """A table of fields for each class, from a list of tables or of rows, or from tables by name."""
    if isinstance(given, Mapping) and all(isinstance(table, Mapping) for table in given.values()):
        given = [{"name": name, **table} for name, table in given.items()]
    wanted = ", ".join(TaskClass._fields)
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(f"task_classes is {given!r}; it must be a list of classes, each with {wanted}")
    tables = []
    for index, entry in enumerate(given):
        if isinstance(entry, list | tuple) and len(entry) <= len(SizedTaskClass._fields):
            entry = dict(zip(SizedTaskClass._fields, entry, strict=False))
        if isinstance(entry, Mapping):
            checks.all_of("field of task_classes", entry, SizedTaskClass._fields)
        if not isinstance(entry, Mapping) or not entry.keys() >= set(TaskClass._fields):
            raise ValueError(f"task_classes[{index}] is {given[index]!r}; it must have {wanted}")
        tables.append(dict(entry))
    return tables


def checked_classes(given: Any) -> tuple[TaskClass | SizedTaskClass, ...]:
    classes: list[TaskClass | SizedTaskClass] = []
    for index, table in enumerate(class_tables(given)):
        with files.located(f"task_classes[{index}]"):
            name = table["name"]
            if not isinstance(name, str) or not name or name in [known.name for known in classes]:
                raise ValueError(f"name is {name!r}; it must be a string that no other class has")
            share = checks.number("share", table["share"], RATIO)
            utility = checks.number("utility", table["utility"], NON_NEGATIVE)
            deadline_s = checks.number("deadline_s", table["deadline_s"], POSITIVE)
            cycles, bits = (_interval(field, table.get(field)) for field in ("cycles_per_bit", "data_bits"))
        plain = TaskClass(name, share, utility, deadline_s)
        classes.append(SizedTaskClass(*plain, cycles, bits) if cycles or bits else plain)
    total = sum(task_class.share for task_class in classes)
    if not math.isclose(total, 1, abs_tol=1e-6):
        raise ValueError(f"the shares of task_classes sum to {total:.7g}; they must sum to 1")
    return tuple(classes)


def class_intervals(classes: Sequence[TaskClass | SizedTaskClass], field: str) -> Floats:
    """Each class's interval of "cycles_per_bit" or "data_bits", (C, 2); NaN where it states none."""
    return np.array([getattr(one, field, None) or (math.nan, math.nan) for one in classes])


def _interval(name: str, given: Any) -> Interval | None:
    if given is None:
        return None
    ends = checks.floats(name, given, POSITIVE)
    if ends.shape not in ((), (2,)) or ends.flat[0] > ends.flat[-1]:
        raise ValueError(f"{name} is {given!r}; it must be one number, or a range as [lowest, highest]")
    return float(ends.flat[0]), float(ends.flat[-1])
