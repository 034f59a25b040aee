"""Recorded movement: the position fixes of each user, and its interpolated position in each slot."""

import base64
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled

MAX_FIXES = 12_000_000
# A fix this close to a slot's time is on it.
_TOLERANCE_S = 1e-6
MAX_SLOTS = 1e15
_ARRAYS = {"first_fix": "<i8", "time_s": "<f8", "position_m": "<f8"}


class Spells(NamedTuple):
    """The runs of slots in which a user is present, by user and then by time. Slot k is at k * slot_s."""

    user: Ints
    first: Ints
    last: Ints


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Traces:
    """K fixes of U users. User u has those from first_fix[u] up to first_fix[u + 1], in the order of time."""

    names: tuple[str, ...]
    first_fix: Ints  # (U + 1,)
    time_s: Floats  # (K,), from 0
    position_m: Floats  # (K, 2)

    def __post_init__(self) -> None:
        time_s = checks.floats("traces.time_s", self.time_s, checks.Range(0, 1e12, "from 0 to 1e12"))
        position_m = checks.floats("traces.position_m", self.position_m)
        first_fix = np.array(self.first_fix, np.int64)
        first_fix.flags.writeable = False
        checks.shaped("traces.position_m", position_m, (time_s.size, 2))
        checks.shaped("traces.first_fix", first_fix, (len(self.names) + 1,))
        if not time_s.size or first_fix[0] or first_fix[-1] != time_s.size or np.any(np.diff(first_fix) < 1):
            raise ValueError(f"traces.first_fix must rise from 0 to the number of fixes, {time_s.size:,}")
        if not np.isin(np.flatnonzero(np.diff(time_s) <= 0) + 1, first_fix).all():
            raise ValueError("traces.time_s must rise through each user's fixes")
        vars(self).update(
            names=tuple(map(str, self.names)), first_fix=first_fix, time_s=time_s, position_m=position_m
        )

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Traces":
        try:
            arrays = {name: _unpacked(document[name], dtype) for name, dtype in _ARRAYS.items()}
            names, position_m = tuple(document["names"]), arrays["position_m"].reshape(-1, 2)
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                "traces is not what to_dict writes; give recorded movement as traces_file"
            ) from None
        return cls(names, arrays["first_fix"], arrays["time_s"], position_m)

    def to_dict(self) -> dict[str, Any]:
        """The stored form. Arrays are base64 text, as lists of millions of numbers would be slow."""
        return {"names": list(self.names), **self._packed}

    @functools.cached_property
    def _packed(self) -> dict[str, str]:
        # Not compressed, because zlib's bytes differ between its builds, and stored runs compare this text.
        return {
            name: base64.b64encode(getattr(self, name).astype(dtype).tobytes()).decode()
            for name, dtype in _ARRAYS.items()
        }

    @functools.cached_property
    def digest(self) -> str:
        return files.digest(repr(self.names), *(getattr(self, name).tobytes() for name in _ARRAYS))

    @functools.cached_property
    def centre_m(self) -> Floats:
        return np.median(self.position_m, axis=0)

    def radius_m(self) -> float:
        """The radius of the disc round the centre that holds nine fixes in ten, and at least 100 m."""
        return max(float(np.quantile(np.hypot(*(self.position_m - self.centre_m).T), 0.9).round()), 100.0)

    def top_speed_mps(self) -> float:
        """The 95th percentile of the speeds between fixes, which leaves out jumps."""
        steps = np.delete(np.arange(len(self.time_s) - 1), self.first_fix[1:-1] - 1)
        speeds = np.hypot(*np.diff(self.position_m, axis=0).T)[steps] / np.diff(self.time_s)[steps]
        return float(np.quantile(speeds, 0.95, method="lower").round(1)) if len(steps) else 0.0

    def spells(self, slot_s: float, max_gap_s: float) -> Spells:
        """When each user is present. A gap of more than `max_gap_s` between two fixes is an absence."""
        if self.time_s.max() / slot_s > MAX_SLOTS:
            raise ValueError(f"slot_s is {slot_s:g}; the traces must last at most {MAX_SLOTS:g} slots")
        begins = np.append(True, np.diff(self.time_s) > max_gap_s + _TOLERANCE_S)
        begins[self.first_fix[:-1]] = True
        starts = np.flatnonzero(begins)
        ends = np.append(starts[1:], len(begins)) - 1
        first = np.ceil((self.time_s[starts] - _TOLERANCE_S) / slot_s).astype(np.int64)
        last = np.floor((self.time_s[ends] + _TOLERANCE_S) / slot_s).astype(np.int64)
        user = np.searchsorted(self.first_fix, starts, side="right") - 1
        return Spells(*(column[first <= last] for column in (user, first, last)))

    def sample(self, users: Ints, times: Floats, max_gap_s: float) -> tuple[Floats, Floats]:
        """Positions (B, T, N, 2), and 1 where present (B, T, N), of `users` (B, N) at `times` (B, T)."""
        return _sample(self.first_fix, self.time_s, self.position_m, users, times, max_gap_s)

    def names_of(self, users: Ints) -> np.ndarray:
        return np.array([[self.names[user] for user in row] for row in users.tolist()], dtype=object)

    def __repr__(self) -> str:
        """This includes the digest, so that a scenario's digest covers the content of its traces."""
        return f"Traces({len(self.names)} users, {len(self.time_s)} fixes, {self.digest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traces) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return Traces, (self.names, self.first_fix, self.time_s, self.position_m)


def _unpacked(text: str, dtype: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text, validate=True), dtype)


@compiled
def _sample(
    first_fix: Ints, time_s: Floats, position_m: Floats, users: Ints, times: Floats, max_gap_s: float
) -> tuple[Floats, Floats]:
    """Interpolate between fixes. An absent user waits at its last fix, or at its first before that."""
    present = np.zeros((len(users), times.shape[1], users.shape[1]))
    position = np.empty((len(users), times.shape[1], users.shape[1], 2))
    for row, column in np.ndindex(users.shape):
        first, last = first_fix[users[row, column]], first_fix[users[row, column] + 1] - 1
        fix = first + max(np.searchsorted(time_s[first:last], times[row, 0]) - 1, 0)
        for slot, now in enumerate(times[row]):
            while fix < last and time_s[fix + 1] <= now + _TOLERANCE_S:
                fix += 1
            since_s, following, share = now - time_s[fix], min(fix + 1, last), 0.0
            gap_s = time_s[following] - time_s[fix]
            if abs(since_s) <= _TOLERANCE_S:
                present[row, slot, column] = 1
            elif 0 < since_s < gap_s <= max_gap_s + _TOLERANCE_S:
                present[row, slot, column], share = 1, since_s / gap_s
            for axis in range(2):
                step = position_m[following, axis] - position_m[fix, axis]
                position[row, slot, column, axis] = position_m[fix, axis] + share * step
    return position, present
