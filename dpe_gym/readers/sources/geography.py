"""Coordinates in metres on one plane, an area to cut out, and checks for misplaced sites."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.scenarios.outliers import outliers
from dpe_gym.support.checks import Floats, Ints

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


class Places(NamedTuple):
    """Where the sites of one file are."""

    path: Path
    lines: Ints
    values: Floats  # (K, 2): latitude and longitude in degrees, or x and y in metres
    names: list[str] | None


def length_text(metres: float) -> str:
    return f"{metres:,.0f} m" if metres < 1000 else f"{metres / 1000:,.1f} km"


def extent_text(position_m: Floats) -> str:
    east, north = np.ptp(position_m, axis=0)
    return f"{length_text(east)} x {length_text(north)}"


def middle(values: Floats, degrees: bool) -> Floats:
    """The point nearest to the median: unlike a mean, it is never far from all of them."""
    points = _on_sphere(values) if degrees else values
    return values[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]


def project(degrees: Floats, centre: Floats) -> Floats:
    """Latitude and longitude (K, 2) as metres east and north of `centre`, on an azimuthal equidistant map.

    The earth is taken as a sphere, so within 100 km of the centre a distance is within 0.6% of WGS 84's.
    """
    if len(degrees) > _BLOCK:
        return np.vstack(
            [project(degrees[at : at + _BLOCK], centre) for at in range(0, len(degrees), _BLOCK)]
        )
    points, up, north = _on_sphere(degrees), _on_sphere(centre), _on_sphere(centre + np.array([90, 0]))
    across = np.column_stack([points @ np.cross(north, up), points @ north])
    angle = np.arctan2(np.linalg.norm(across, axis=1), points @ up)
    bearing = np.arctan2(across[:, 1], across[:, 0])
    return EARTH_RADIUS_M * angle[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])


def check_places(sources: Sequence[Places], degrees: bool) -> None:
    """Refuse a site with swapped coordinates, and warn of those that lie far from the rest."""
    values = np.vstack([source.values for source in sources])
    around = Area(middle(values, degrees), FAR_M, degrees)
    # The lower median, so that a network which is wide everywhere has no outliers but two clusters do.
    far_m = max(FAR_M, 5 * np.quantile(around.distance_m(values), 0.4, method="lower"))
    for source in sources:
        distance_m = around.distance_m(source.values)
        far = distance_m > far_m
        if degrees:
            for site in np.flatnonzero(far & around.holds(source.values[:, ::-1]))[:1]:
                latitude, longitude = source.values[site]
                raise ValueError(
                    f"{source.path}, row {source.lines[site]}: latitude {latitude:g} and longitude "
                    f"{longitude:g} look swapped against the other sites, which lie near "
                    f"{around.centre[0]:.2f}, {around.centre[1]:.2f}"
                )
        position_m = project(source.values, around.centre) if degrees else source.values
        stray = outliers(position_m)
        distance_m[stray] = np.linalg.norm(position_m[stray] - np.median(position_m, axis=0), axis=1)
        _warn_of_strays(source, np.flatnonzero(far | stray), distance_m)


def warn_if_degrees(path: Path, values: Floats) -> None:
    """For x and y with no stated unit. Nobody lays out a network in hundredths of a metre, or within 10 m."""
    smaller, larger = np.sort(np.abs(values).max(axis=0))
    if smaller > 90 or larger > 360 or not np.any(values % 1):
        return
    if np.ptp(values, axis=0).max() < 10 or not np.allclose(values, values.round(1), rtol=0, atol=1e-9):
        warnings.warn(
            f"{path}: x and y are read as metres, but look like degrees; "
            'set xy_unit (--xy-unit) to "degrees" if x is the longitude and y the latitude, or to "m"',
            stacklevel=2,
        )


def _warn_of_strays(source: Places, sites: Ints, distance_m: Floats) -> None:
    if not sites.size:
        return
    first = sites[0]
    subject = "this site" if source.names is None else f"the site {source.names[first]!r}"
    rows = ", ".join(map(str, source.lines[sites[1:6]])) + (", ..." if sites.size > 6 else "")
    more = f" (and {sites.size - 1:,} more are far too, in row {rows})" if sites.size > 1 else ""
    warnings.warn(
        f"{source.path}, row {source.lines[first]}: {subject} is {distance_m[first] / 1000:,.0f} km "
        f"from the rest{more}; centre with radius_m keeps one area",
        stacklevel=2,
    )


def _on_sphere(degrees: Floats) -> Floats:
    latitude, longitude = np.radians(degrees).T
    return np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)],
        axis=-1,
    )
