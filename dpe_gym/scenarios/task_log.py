"""A recorded log of tasks, and the windows of it that workloads replay."""

import base64
import dataclasses
import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from dpe_gym.model.record import Record, digest
from dpe_gym.model.workload import task_indices
from dpe_gym.scenarios.traces import MAX_SLOTS, Spells
from dpe_gym.scenarios.windows import TimeWindows
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE, Floats, Ints

# What a log or an arrivals function may say of a task, besides its time, user and class.
QUANTITIES = {
    "data_bits": POSITIVE,
    "cycles_per_bit": POSITIVE,
    "cycles": POSITIVE,
    "utility": NON_NEGATIVE,
    "deadline_s": POSITIVE,
}
_NAMED_BY = {"user": "user_names", "task_class": "class_names"}

# By name, an array with an entry for each task.
TaskColumns = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TaskLog(Record):
    """K tasks in the order of time, from 0. A column that the log does not have is None."""

    arrival_s: Floats
    user: Ints | None = None  # an index into user_names
    task_class: Ints | None = None  # an index into class_names
    data_bits: Floats | None = None
    cycles_per_bit: Floats | None = None
    cycles: Floats | None = None  # for the whole task
    utility: Floats | None = None
    deadline_s: Floats | None = None
    user_names: tuple[str, ...] = ()
    class_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in _NAMED_BY.values():
            self._set(name, tuple(map(str, getattr(self, name))))
        for name, column in self.columns().items():
            if isinstance(column, str):
                column = np.frombuffer(base64.b64decode(column, validate=True), "<f8")
            if name in _NAMED_BY:
                column = task_indices(name, column, len(getattr(self, _NAMED_BY[name])), self.arrival_s.size)
            else:
                column = checks.floats(name, column, QUANTITIES.get(name, NON_NEGATIVE))
            self._set(name, column)
            checks.shaped(name, column, (self.arrival_s.size,))
        if not self.arrival_s.size or np.any(np.diff(self.arrival_s) < 0):
            raise ValueError("arrival_s must be sorted, and have at least one task")

    def columns(self) -> TaskColumns:
        names = ("arrival_s", *_NAMED_BY, *QUANTITIES)
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def to_dict(self) -> dict[str, Any]:
        """The stored form. Columns are base64 text, as lists of millions of numbers would be slow."""
        packed = {
            name: base64.b64encode(column.astype("<f8").tobytes()).decode()
            for name, column in self.columns().items()
        }
        return packed | {name: list(getattr(self, name)) for name in _NAMED_BY.values()}

    @functools.cached_property
    def _digest(self) -> str:
        return digest(self)

    def __repr__(self) -> str:
        """This includes the digest, so that a scenario's digest covers the content of its log."""
        return f"TaskLog({len(self.arrival_s)} tasks, {self._digest})"


class LogWindows(TimeWindows):
    """The runs of `n_slots` slots in which the log has a task. Slot k starts at k * slot_s."""

    def __init__(self, log: TaskLog, slot_s: float, n_slots: int) -> None:
        if log.arrival_s[-1] / slot_s > MAX_SLOTS:
            raise ValueError(f"slot_s is {slot_s:g}; the task log must last at most {MAX_SLOTS:g} slots")
        self.log, self.slot_s = log, slot_s
        self._slot_of_task = (log.arrival_s / slot_s).astype(np.int64)
        busy = np.unique(self._slot_of_task)
        super().__init__(Spells(np.zeros_like(busy), busy, busy), n_slots, n_users=1, apart=n_slots)

    def tasks(self, key: int, uniform: float) -> TaskColumns:
        """The tasks of the window that `uniform` picks from the stretch of `key`, timed from its start."""
        start = self.choose(key, uniform)
        rows = slice(*np.searchsorted(self._slot_of_task, [start, start + self.n_slots]))
        columns = {name: column[rows] for name, column in self.log.columns().items()}
        arrival_s = np.clip(columns["arrival_s"] - start * self.slot_s, 0, self.n_slots * self.slot_s)
        return columns | {"arrival_s": arrival_s}

    def mean_tasks(self) -> float:
        """The mean number of tasks in a training window, of all the log's users."""
        starts = np.array([self.choose(0, uniform) for uniform in (np.arange(64) + 0.5) / 64])
        first, end = np.searchsorted(self._slot_of_task, [starts, starts + self.n_slots])
        return float(np.mean(end - first))

    def too_short(self) -> str:
        return (
            "the task log is too short to split into training, validation and test windows: three workloads "
            f"of {self.n_slots * self.slot_s:g} s must fit into it without overlap, each with a task, and it "
            f"lasts {self.log.arrival_s[-1]:g} s; lower episode_length or slot_s, or give a longer log"
        )


def check_known(kind: str, names: Iterable[str], known: Collection[str], source: str) -> None:
    """Refuse a user or a class of a log that is not among the `known` ones, which `source` names."""
    for name in sorted(set(names) - set(known)):
        listed = ", ".join(list(known)[:5]) + (", ..." if len(known) > 5 else "")
        raise ValueError(f"the log has the unknown {kind} {name!r}; {source} has {listed}")


def indices_in(known: Sequence[str], names: Sequence[str]) -> Ints:
    """Where each of `names` stands among the `known` ones, or -1."""
    index = {name: at for at, name in enumerate(known)}
    return np.array([index.get(name, -1) for name in names], np.int64)
