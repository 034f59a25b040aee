import numpy as np

from dpe_gym.readers.sources.geography import project


def on_wgs84(degrees):
    """Earth-centred coordinates in metres. Over 200 km, a chord is within 0.005% of the geodesic."""
    latitude, longitude = np.radians(degrees).T
    eccentricity_2 = 6.69437999014e-3
    normal_m = 6_378_137 / np.sqrt(1 - eccentricity_2 * np.sin(latitude) ** 2)
    across = np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)])
    return (normal_m * np.array([*across, (1 - eccentricity_2) * np.sin(latitude)])).T


def test_distances_are_within_the_stated_error_of_the_ellipsoids():
    rng = np.random.default_rng(0)
    errors = []
    for latitude in range(-88, 89, 4):
        centre = np.array([latitude, 179.9])
        points = centre + rng.uniform(-0.6, 0.6, (200, 2)) / [1, np.cos(np.radians(latitude))]
        projected, true = (np.diff(each, axis=0) for each in (project(points, centre), on_wgs84(points)))
        errors += [*abs(np.linalg.norm(projected, axis=1) / np.linalg.norm(true, axis=1) - 1)]
    assert 0.005 < max(errors) < 0.006
