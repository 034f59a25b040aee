"""Episodes from recorded traces: their time windows, their users, and the train/validation/test split."""

import abc
from typing import NamedTuple

import numpy as np

from dpe_gym.scenarios.draws import TEST_SEED, Keys
from dpe_gym.scenarios.traces import Spells, Traces
from dpe_gym.support.checks import Floats, Ints

# Of the windows, for validation and again for tests. Training has the rest, and comes first in time.
HELD_OUT_SHARE = 0.2

_FIRST_HELD_OUT_KEY = 2**63


class TraceSelection(NamedTuple):
    """The time window and the users that each of B episodes takes from the traces."""

    first_slots: Ints  # (B,)
    users: Ints  # (B, N), ascending


class Movement(NamedTuple):
    """Where the users of B episodes are in each slot."""

    position: Floats  # (B, T, N, 2)
    velocity: Floats  # (B, T, N, 2)
    present: Floats  # (B, T, N), 1 or 0


class TimeWindows(abc.ABC):
    """The runs of `n_slots` slots in which at least `n_users` users are present, numbered in time.

    They are split into stretches for training, validation and tests. Windows of different stretches start
    at least `apart` slots from each other.
    """

    def __init__(self, spells: Spells, n_slots: int, n_users: int, apart: int) -> None:
        self.spells, self.n_slots, self.n_users = spells, n_slots, n_users
        edges, counts = _users_per_window(self.spells, n_slots)
        if n_users > counts.max():
            raise ValueError(
                f"n_users is {n_users}; it must be at most {counts.max()}, the most that the traces have "
                f"in one episode of {n_slots} slots"
            )
        enough = counts >= n_users
        # Runs of first slots, as a trace of years has too many to list.
        self._starts, self._lengths = edges[:-1][enough], np.diff(edges)[enough]
        self._before = np.cumsum(self._lengths) - self._lengths
        self.count = int(self._lengths.sum())
        self.stretches = self._split(apart)

    def first_slot(self, number: int) -> int:
        """The slot in which the window with this number starts."""
        run = np.searchsorted(self._before, number, side="right") - 1
        return int(self._starts[run] + number - self._before[run])

    def choose(self, key: int, uniform: float) -> int:
        """The first slot of the window that a uniform number picks from the stretch of the episode's key."""
        if key < _FIRST_HELD_OUT_KEY:
            stretch = range(self.count) if self.stretches is None else self.stretches[0]
        elif self.stretches is None:
            raise ValueError(self.too_short())
        else:
            stretch = self.stretches[1 if key - _FIRST_HELD_OUT_KEY < TEST_SEED else 2]
        return self.first_slot(stretch[int(uniform * len(stretch))])

    @abc.abstractmethod
    def too_short(self) -> str:
        """The message for a recording that has no room for the three stretches."""

    def _split(self, apart: int) -> tuple[range, range, range] | None:
        """The numbers of the training, validation and test windows, if there is room for all three."""

        def count_well_before(number: int) -> int:
            limit = self.first_slot(max(number, 0)) - apart
            return int(np.clip(limit + 1 - self._starts, 0, self._lengths).sum())

        held_out = max(int(HELD_OUT_SHARE * (self.count - 2 * apart)), 1)
        test = range(self.count - held_out, self.count)
        end = count_well_before(test.start)
        validation = range(end - held_out, end)
        training = range(count_well_before(validation.start))
        return (training, validation, test) if training else None


class Windows(TimeWindows):
    """The time windows of traces, and the users and movement that an episode takes from one."""

    def __init__(self, traces: Traces, slot_s: float, max_gap_s: float, n_slots: int, n_users: int) -> None:
        self.traces, self.slot_s, self.max_gap_s = traces, slot_s, max_gap_s
        # An episode also uses the slot before it, for velocities, and the next, as its last observation.
        super().__init__(traces.spells(slot_s, max_gap_s), n_slots, n_users, apart=n_slots + 2)

    def draw(self, keys: Keys, uniforms: Floats) -> TraceSelection:
        """Choose each episode's window and users, by its row of uniform numbers (B, N + 1 or more)."""
        selection = TraceSelection(
            np.empty(len(keys), np.int64), np.empty((len(keys), self.n_users), np.int64)
        )
        for row, key in enumerate(keys.tolist()):
            for_window, *for_users = uniforms[row].tolist()
            start = self.choose(key, for_window)
            overlap = (self.spells.first < start + self.n_slots) & (self.spells.last >= start)
            present = np.unique(self.spells.user[overlap]).tolist()
            chosen = [present.pop(int(number * len(present))) for number in for_users[: self.n_users]]
            selection.first_slots[row], selection.users[row] = start, sorted(chosen)
        return selection

    def follow(self, selection: TraceSelection, n_slots: int) -> Movement:
        """The selected users' movement. A velocity is the step from the slot before, or 0 if absent."""
        times = (selection.first_slots[:, None] + np.arange(-1, n_slots)) * self.slot_s
        position, present = self.traces.sample(selection.users, times, self.max_gap_s)
        in_both = present[:, 1:] * present[:, :-1]
        velocity = np.diff(position, axis=1) / self.slot_s * in_both[..., None]
        return Movement(position[:, 1:], velocity, present[:, 1:])

    def too_short(self) -> str:
        return (
            "the traces are too short to split into training, validation and test windows: three "
            f"episodes of {self.n_slots} slots that do not overlap need {3 * self.n_slots + 4} slots, "
            f"and the traces have {self.count + self.n_slots - 1} with n_users = {self.n_users}; "
            "lower episode_length, slot_s or n_users, or give longer traces"
        )


def most_users(spells: Spells, n_slots: int) -> int:
    """The largest number of users that are present in one window of `n_slots` slots."""
    return int(_users_per_window(spells, n_slots)[1].max())


def _users_per_window(spells: Spells, n_slots: int) -> tuple[Ints, Ints]:
    """Edges (K + 1,) and counts (K,): a window starting between edges k and k + 1 has counts[k] users."""
    stop = max(spells.last.max() + 1 - n_slots, 0) + 1
    enters, leaves = spells.first - n_slots + 1, spells.last + 1
    # A user who is back within one window counts once.
    returns = np.flatnonzero(spells.user[1:] == spells.user[:-1]) + 1
    enters[returns] = np.maximum(enters[returns], leaves[returns - 1])
    enters, leaves = np.sort(enters.clip(0, stop)), np.sort(leaves.clip(0, stop))
    edges = np.unique(np.concatenate([enters, leaves]))
    starts = edges[:-1]
    entered, left = np.searchsorted(enters, starts, "right"), np.searchsorted(leaves, starts, "right")
    return edges, entered - left
