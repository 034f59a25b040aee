"""Where a user may go next: nearest-neighbour search among the trajectories of training episodes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dpe_gym import Episode, Scenario
from dpe_gym.support.checks import Floats
from solvers.mobility.forecast import Points, as_points

Flags = NDArray[np.bool_]

# The last axis of a user's state, in metres: its position, its velocity times a slot, and how far it is from
# its mean position over the last few slots and over many.
POSITION, STEP, FROM_RECENT_MEAN, FROM_LONG_MEAN = range(4)
_RECENT_SLOTS, _LONG_SLOTS = 3, 32
_NEIGHBOURS = 48
# In a search key, so that an idle user is never the neighbour of an active one.
_ACTIVITY_WEIGHT = 10.0


class Metric(NamedTuple):
    """A distance between two users' states."""

    rotated: bool  # states are compared after a rotation about the disc's centre onto one ray
    weights: tuple[float, ...]  # for each part of the state, over its root mean square


METRICS = [
    Metric(rotated, weights) for rotated in (False, True) for weights in [(1, 1, 0, 0), (1, 0.5, 0.5, 0.5)]
]


class MotionTracker:
    """Gives the users' states, slot after slot of one episode."""

    def __init__(self, scenario: Scenario, n_users: int) -> None:
        self._centre_m, self._slot_s = scenario.centre_m, scenario.slot_s
        self._active_slots = np.zeros((n_users, 1))
        self._means = np.zeros((n_users, 2), complex)

    def observe(self, position_m: Floats, velocity_mps: Floats, active: Flags) -> Points:
        """The states (N, 4), given this slot's positions and velocities (N, 2)."""
        here = as_points(position_m - self._centre_m)
        self._active_slots += active[:, None]
        memory = self._active_slots.clip(1, [_RECENT_SLOTS, _LONG_SLOTS])
        self._means += (here[:, None] - self._means) / memory
        return np.column_stack([here, as_points(velocity_mps) * self._slot_s, here[:, None] - self._means])


class Trajectories:
    """The users of some episodes, cut into S examples: a state, and the `n_leads` slots that followed it."""

    def __init__(self, scenario: Scenario, episodes: list[Episode], n_leads: int) -> None:
        # Slots first, and the users of all episodes side by side.
        position, velocity, data_bits = (
            np.concatenate([getattr(episode, name) for episode in episodes], axis=1)
            for name in ("user_position_m", "user_velocity_mps", "data_bits")
        )
        n_slots, n_users = data_bits.shape
        tracker = MotionTracker(scenario, n_users)
        states = [tracker.observe(*slot) for slot in zip(position, velocity, data_bits > 0, strict=True)]
        self.states, self.active = np.concatenate(states), data_bits.ravel() > 0
        self.positions = self.states[:, POSITION].astype(np.complex64)  # compact, as it is read at random
        self.count = (n_slots - n_leads) * n_users
        self._rows_ahead = n_users * np.arange(1, n_leads + 1)

    def following(self, examples: NDArray[np.intp]) -> tuple[Points, Flags]:
        """The positions and the activity (..., n_leads) that followed the `examples` (...)."""
        rows = examples[..., None] + self._rows_ahead
        return self.positions[rows], self.active[rows]

    def active_examples(self, most: int) -> NDArray[np.intp]:
        """Up to `most` examples that start with an active user, spread evenly."""
        examples = np.flatnonzero(self.active[: self.count])
        return examples[np.linspace(0, len(examples) - 1, min(most, len(examples))).astype(int)]


class TrajectoryLibrary:
    """Forecasts a user by what followed the most similar states in `trajectories`.

    A neighbour's trajectory is shifted by a linear regression on the difference between the two states.
    """

    def __init__(self, trajectories: Trajectories, metric: Metric) -> None:
        self.trajectories, self._metric = trajectories, metric
        states, active = trajectories.states[: trajectories.count], trajectories.active[: trajectories.count]
        examples = trajectories.active_examples(30_000)
        positions, _ = trajectories.following(examples)
        self._regression, *_ = np.linalg.lstsq(states[examples], positions, rcond=1e-4)
        self._scales = metric.weights / np.sqrt(np.mean(np.abs(states) ** 2, axis=0) + 1)
        keys = self._keys(states, active)
        # Absent users have equal keys, which a tree cannot split. The golden angle tells them apart.
        keys[:, -1] += 1e-3 * np.sin(2.39996 * np.arange(len(keys)))
        self._tree = KDTree(keys, balanced_tree=False, compact_nodes=False)

    def sample(self, states: Points, active: Flags) -> tuple[Points, Flags]:
        """Possible positions and activity (samples, leads, N) for users in the `states` (N, 4)."""
        count = min(_NEIGHBOURS, self.trajectories.count)
        _, found = self._tree.query(self._keys(states, active), count, eps=1.0)
        neighbours = np.reshape(found, (len(states), count)).T
        their_states = self.trajectories.states[neighbours]
        positions, activity = self.trajectories.following(neighbours)
        rotation = self._bearing(states) / self._bearing(their_states)
        positions = rotation * positions + (states - rotation * their_states) @ self._regression
        return positions.swapaxes(1, 2), activity.swapaxes(1, 2)

    def error_m(self, held_out: Trajectories) -> float:
        """The energy score on other trajectories, which is least for samples of the true distribution."""
        examples = held_out.active_examples(1_500)
        if not len(examples):
            return 0.0
        samples, _ = self.sample(held_out.states[examples], held_out.active[examples])
        truth, _ = held_out.following(examples)
        return float(np.abs(samples - truth.T).mean() - np.abs(samples - samples[::-1]).mean() / 2)

    def _bearing(self, states: Points) -> Points:
        """(..., 1): the unit vector from the centre to the user, or 1 if the metric does not rotate."""
        return np.exp(1j * self._metric.rotated * np.angle(states[..., [POSITION]]))

    def _keys(self, states: Points, active: Flags) -> Floats:
        scaled = states / self._bearing(states) * self._scales
        return np.column_stack([scaled.real, scaled.imag, _ACTIVITY_WEIGHT * active])
