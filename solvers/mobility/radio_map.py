"""A radio map, built from the mean gains that the users have measured so far in an episode."""

import numpy as np

from dpe_gym.support.checks import Floats
from solvers.mobility.forecast import Points

_CELLS = 64  # along each side
# The reach of the two maps that hold all measurements, and of the one that holds the last slot's, in cells.
_SHORT_RANGE, _LONG_RANGE = 1.5, 12


class RadioMap:
    """Each server's residual, log(mean gain / path loss), on a grid over the area of `places`.

    A cell has the mean of the measurements, weighted by their distance to the power -6. The server's mean
    residual counts as one more measurement, at a distance that is the map's range.
    """

    def __init__(self, places: Points, n_servers: int) -> None:
        low, high = np.quantile([places.real, places.imag], [0.002, 0.998], axis=1)
        self._corner, self._cell_m = complex(*low), max(*(high - low), 1.0) / _CELLS
        # Each of these has a column for each server's weighted sum, and a last one for the sum of weights.
        self._overall = np.zeros(n_servers + 1)
        self._all_slots = np.zeros((_CELLS**2, n_servers + 1))
        self._last_slot = np.zeros((_CELLS**2, n_servers + 1))

    def add(self, places: Points, residual: Floats) -> None:
        """Take in one slot's measurements (K, M) at `places` (K,)."""
        in_cells, centres = (places - self._corner) / self._cell_m, np.arange(_CELLS)[:, None] + 0.5
        east, north = (centres - in_cells.real) ** 2, (centres - in_cells.imag) ** 2
        squared_distance = (east[:, None] + (north + 0.25)).reshape(_CELLS**2, len(places))
        measurements = np.column_stack([residual, np.ones(len(places))])
        self._last_slot = 1 / (squared_distance * squared_distance * squared_distance) @ measurements
        self._all_slots += self._last_slot
        self._overall += measurements.sum(axis=0)

    def factors(self, points: Points) -> list[Floats]:
        """Four estimates (..., M) of mean gain / path loss at `points`: the mean, and the three maps."""
        in_cells = (points - self._corner) / self._cell_m
        east, north = (part.clip(0, _CELLS - 1).astype(int) for part in (in_cells.real, in_cells.imag))
        mean = self._overall[:-1] / max(self._overall[-1], 1)
        estimates = [np.exp(mean, dtype=np.float32)]
        maps = (self._all_slots, _SHORT_RANGE), (self._all_slots, _LONG_RANGE), (self._last_slot, _LONG_RANGE)
        for sums, map_range in maps:
            prior_weight = map_range**-6.0
            residual = (sums[:, :-1] + prior_weight * mean) / (sums[:, -1:] + prior_weight)
            estimates.append(np.exp(residual, dtype=np.float32).take(east * _CELLS + north, axis=0))
        return estimates
