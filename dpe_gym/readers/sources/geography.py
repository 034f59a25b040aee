"""Projecting degrees onto a plane in metres, and the area that `centre` keeps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.readers.text.messages import warn
from dpe_gym.support.checks import Floats

EARTH_RADIUS_M = 6_371_008.8
FAR_M = 100_000.0

_BLOCK = 2**20  # points at a time, as projecting takes several times their memory


class Area(NamedTuple):
    """A disc. Its centre is a latitude and a longitude if `degrees` is set, or else x and y in metres."""

    centre: Floats
    radius_m: float
    degrees: bool

    def distance_m(self, values: Floats) -> Floats:
        offsets = project(values, self.centre) if self.degrees else values - self.centre
        return np.linalg.norm(offsets, axis=1)

    def holds(self, values: Floats) -> NDArray[np.bool_]:
        return self.distance_m(values) <= self.radius_m

    def __str__(self) -> str:
        return f"within {length_text(self.radius_m)} of {self.centre[0]:.8g}, {self.centre[1]:.8g}"


def length_text(metres: float) -> str:
    return f"{metres:,.0f} m" if metres < 1000 else f"{metres / 1000:,.1f} km"


def middle(values: Floats, degrees: bool) -> Floats:
    """The point nearest to the median: unlike a mean, it is never far from all of them."""
    points = _on_sphere(values) if degrees else values
    return values[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]


def project(degrees: Floats, centre: Floats) -> Floats:
    """Latitude and longitude (K, 2) as metres east and north of `centre`, on an azimuthal equidistant map.

    The earth is taken as a sphere, so within 100 km of the centre a distance is within 0.6% of WGS 84's.
    """
    if len(degrees) > _BLOCK:
        blocks = np.split(degrees, range(_BLOCK, len(degrees), _BLOCK))
        return np.vstack([project(block, centre) for block in blocks])
    points, up, north = _on_sphere(degrees), _on_sphere(centre), _on_sphere(centre + np.array([90, 0]))
    across = np.column_stack([points @ np.cross(north, up), points @ north])
    angle = np.arctan2(np.linalg.norm(across, axis=1), points @ up)
    eastward, northward = across.T
    bearing = np.arctan2(northward, eastward)
    return EARTH_RADIUS_M * angle[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])


def warn_if_degrees(path: Path, values: Floats) -> None:
    """Warn if x and y without a unit look like degrees: they have fine decimals, or span under 10."""
    smaller, larger = np.sort(np.abs(values).max(axis=0))
    if smaller > 90 or larger > 360 or not np.any(values % 1):
        return
    if np.ptp(values, axis=0).max() < 10 or not np.allclose(values, values.round(1), rtol=0, atol=1e-9):
        warn(
            f"{path}: x and y are read as metres, but look like degrees; "
            'set xy_unit (--xy-unit) to "degrees" if x is the longitude and y the latitude, or to "m"'
        )


def _on_sphere(degrees: Floats) -> Floats:
    latitude, longitude = np.radians(degrees).T
    x, y = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)
    return np.stack([x, y, np.sin(latitude)], axis=-1)
