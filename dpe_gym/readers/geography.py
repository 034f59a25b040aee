"""Site coordinates in metres on one plane, with checks for misplaced sites."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats

EARTH_RADIUS_M = 6_371_008.8
FAR_M = 100_000.0


class Coordinates(NamedTuple):
    path: Path
    lines: list[int]
    values: Floats  # (K, 2): latitude and longitude in degrees, or x and y in metres
    degrees: bool


def in_metres(sources: list[Coordinates]) -> list[Floats]:
    """East and north for each file. Degrees are projected about the middle of all the sites."""
    if len({source.degrees for source in sources}) > 1:
        raise ValueError(
            f"{sources[0].path} and {sources[1].path} use different coordinates; "
            "give latitude/longitude in both, or x/y in both"
        )
    values = np.vstack([source.values for source in sources])
    places = [f"{source.path}, row {line}" for source in sources for line in source.lines]
    if sources[0].degrees:
        # The site nearest to the median: unlike a mean, it is never far from all of them.
        points = _on_sphere(values)
        centre = values[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
        positions, swapped = _project(values, centre), _project(values[:, ::-1], centre)
        offsets = positions
    else:
        positions, swapped = values, None
        offsets = values - values[np.linalg.norm(values - np.median(values, axis=0), axis=1).argmin()]
        if 0 < np.ptp(values, axis=0).max() < 1 and np.abs(values).max() <= 180:
            warnings.warn(
                f"{sources[0].path}: all sites are within a metre of each other; "
                "if x and y are degrees, name the columns longitude and latitude",
                stacklevel=2,
            )
    distance = np.linalg.norm(offsets, axis=1)
    # The lower median, so that a network which is wide everywhere has no outliers but two clusters do.
    far = np.flatnonzero(distance > max(FAR_M, 5 * np.quantile(distance, 0.4, method="lower")))
    if swapped is not None:
        for site in far[np.linalg.norm(swapped[far], axis=1) < FAR_M][:1]:
            raise ValueError(
                f"{places[site]}: latitude {values[site, 0]:g} and longitude {values[site, 1]:g} look "
                f"swapped against the other sites, which lie near {centre[0]:.2f}, {centre[1]:.2f}"
            )
    if far.size:
        more = f" (and so are {far.size - 1} more)" if far.size > 1 else ""
        warnings.warn(
            f"{places[far[0]]}: this site is {distance[far[0]] / 1000:,.0f} km from the rest{more}",
            stacklevel=2,
        )
    return np.split(positions, np.cumsum([len(source.lines) for source in sources])[:-1])


def _on_sphere(degrees: Floats) -> Floats:
    latitude, longitude = np.radians(degrees).T
    return np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)],
        axis=-1,
    )


def _project(degrees: Floats, centre: Floats) -> Floats:
    """Azimuthal equidistant: distances are right to 0.01% within 100 km of the centre."""
    points, up, north = _on_sphere(degrees), _on_sphere(centre), _on_sphere(centre + np.array([90, 0]))
    across = np.column_stack([points @ np.cross(north, up), points @ north])
    angle = np.arctan2(np.linalg.norm(across, axis=1), points @ up)
    bearing = np.arctan2(across[:, 1], across[:, 0])
    return EARTH_RADIUS_M * angle[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])
