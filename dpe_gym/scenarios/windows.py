"""Episodes of recorded traces: windows of time, their split into three stretches, and who takes part."""

from typing import NamedTuple

import numpy as np

from dpe_gym.scenarios.draws import TEST_SEED, Keys
from dpe_gym.scenarios.traces import Spells, Traces
from dpe_gym.support.checks import Floats, Ints

# Of the windows, for validation and again for tests. Training has the rest, and comes first in time.
HELD_OUT_SHARE = 0.2

_FIRST_HELD_OUT_KEY = 2**63


class Cast(NamedTuple):
    """What B episodes take from a trace."""

    first_slots: Ints  # (B,)
    users: Ints  # (B, N), ascending


class Movement(NamedTuple):
    position: Floats  # (B, T, N, 2)
    velocity: Floats  # (B, T, N, 2)
    present: Floats  # (B, T, N), 1 or 0


class Windows:
    """The runs of `n_slots` slots in which at least `n_users` users are present, numbered in time."""

    def __init__(self, traces: Traces, slot_s: float, max_gap_s: float, n_slots: int, n_users: int) -> None:
        self.traces, self.slot_s, self.max_gap_s = traces, slot_s, max_gap_s
        self.spells, self.n_slots, self.n_users = traces.spells(slot_s, max_gap_s), n_slots, n_users
        edges, counts = _attendance(self.spells, n_slots)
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
        self.stretches = self._split()

    def first_slot(self, number: int) -> int:
        run = np.searchsorted(self._before, number, side="right") - 1
        return int(self._starts[run] + number - self._before[run])

    def draw(self, keys: Keys, uniforms: Floats) -> Cast:
        """From uniform numbers (B, N + 1) or more: one picks the window, and the others its users."""
        cast = Cast(np.empty(len(keys), np.int64), np.empty((len(keys), self.n_users), np.int64))
        for row, (key, (for_window, *for_users)) in enumerate(
            zip(keys.tolist(), uniforms.tolist(), strict=True)
        ):
            stretch = self._stretch(key)
            start = self.first_slot(stretch[int(for_window * len(stretch))])
            overlap = (self.spells.first < start + self.n_slots) & (self.spells.last >= start)
            present = np.unique(self.spells.user[overlap]).tolist()
            chosen = [present.pop(int(number * len(present))) for number in for_users[: self.n_users]]
            cast.first_slots[row], cast.users[row] = start, sorted(chosen)
        return cast

    def follow(self, cast: Cast, n_slots: int) -> Movement:
        """A velocity is the step from the slot before, and 0 for a user who was not present in both."""
        times = (cast.first_slots[:, None] + np.arange(-1, n_slots)) * self.slot_s
        position, present = self.traces.sample(cast.users, times, self.max_gap_s)
        in_both = present[:, 1:] * present[:, :-1]
        velocity = np.diff(position, axis=1) / self.slot_s * in_both[..., None]
        return Movement(position[:, 1:], velocity, present[:, 1:])

    def _stretch(self, key: int) -> range:
        if key < _FIRST_HELD_OUT_KEY:
            return range(self.count) if self.stretches is None else self.stretches[0]
        if self.stretches is None:
            raise ValueError(
                "the traces are too short to split into training, validation and test windows: three "
                f"episodes of {self.n_slots} slots that do not overlap need {3 * self.n_slots + 4} slots, "
                f"and the traces have {self.count + self.n_slots - 1} with n_users = {self.n_users}; "
                "lower episode_length, slot_s or n_users, or give longer traces"
            )
        return self.stretches[1 if key - _FIRST_HELD_OUT_KEY < TEST_SEED else 2]

    def _split(self) -> tuple[range, range, range] | None:
        """The numbers of the training, validation and test windows, if there is room for all three."""
        # An episode also uses the slot before it, for velocities, and the one after, as its last view.
        apart = self.n_slots + 2

        def count_well_before(number: int) -> int:
            limit = self.first_slot(max(number, 0)) - apart
            return int(np.clip(limit + 1 - self._starts, 0, self._lengths).sum())

        held_out = max(int(HELD_OUT_SHARE * (self.count - 2 * apart)), 1)
        test = range(self.count - held_out, self.count)
        end = count_well_before(test.start)
        validation = range(end - held_out, end)
        training = range(count_well_before(validation.start))
        return (training, validation, test) if training else None


def most_users(spells: Spells, n_slots: int) -> int:
    """The most that are present in one window."""
    return int(_attendance(spells, n_slots)[1].max())


def _attendance(spells: Spells, n_slots: int) -> tuple[Ints, Ints]:
    """Edges (K + 1,) and counts (K,): the users of a window that starts from one edge up to the next."""
    stop = max(spells.last.max() + 1 - n_slots, 0) + 1
    enters, leaves = spells.first - n_slots + 1, spells.last + 1
    # A user who is back within one window counts once.
    returns = np.flatnonzero(spells.user[1:] == spells.user[:-1]) + 1
    enters[returns] = np.maximum(enters[returns], leaves[returns - 1])
    enters, leaves = np.sort(enters.clip(0, stop)), np.sort(leaves.clip(0, stop))
    edges = np.unique(np.concatenate([enters, leaves]))
    starts = edges[:-1]
    return edges, np.searchsorted(enters, starts, side="right") - np.searchsorted(
        leaves, starts, side="right"
    )
