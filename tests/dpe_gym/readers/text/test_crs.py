import json

import numpy as np
import pytest

from dpe_gym import load_scenario
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

DEGREES = [[16.36, 48.2], [16.37, 48.2]]
WEB_MERCATOR = [[1821186.87, 6140192.44], [1822300.06, 6140192.44]]
WORLD_MERCATOR = [[1821186.87, 6108322.81], [1822300.06, 6108322.81]]


def apart_m(path, **fields):
    first, second = load_scenario(servers_file=path, **fields).server_position_m
    return np.linalg.norm(first - second)


def geojson(write, points, **crs):
    features = [{"geometry": {"type": "Point", "coordinates": point}} for point in points]
    return write("s.geojson", json.dumps({"crs": {"properties": crs}, "features": features}))


@pytest.mark.parametrize("xy_unit", [None, "m"])
def test_web_mercator_gives_distances_on_the_ground(xy_unit):
    assert apart_m(DATA / "inputs/sites_mercator.geojson", xy_unit=xy_unit) == pytest.approx(741, abs=0.5)


@pytest.mark.parametrize(
    ("points", "crs"),
    [
        (DEGREES, {"name": "urn:ogc:def:crs:EPSG::4979"}),
        (DEGREES, {"name": "urn:ogc:def:crs:EPSG:6.6:4612"}),
        (DEGREES, {"name": "urn:ogc:def:crs:OGC:1.3:CRS83"}),
        (DEGREES, {"name": "urn:ogc:def:crs,crs:EPSG::4326,crs:EPSG::5773"}),
        (DEGREES, {"name": "http://www.opengis.net/def/crs/OGC/0/CRS84h"}),
        (DEGREES, {"name": "http://www.opengis.net/def/crs/EPSG/0/6318"}),
        (DEGREES, {"name": "crs:84"}),
        (DEGREES, {"name": "EPSG4326"}),
        (DEGREES, {"name": "WGS 84"}),
        (DEGREES, {"name": "+proj=longlat +datum=WGS84"}),
        (DEGREES, {"code": 4167}),
        (DEGREES, {"href": "http://spatialreference.org/ref/epsg/4230/proj4/", "type": "proj4"}),
        (WEB_MERCATOR, {"name": "EPSG:900913"}),
        (WEB_MERCATOR, {"name": "urn:ogc:def:crs:ESRI::102100"}),
        (WEB_MERCATOR, {"name": "WGS 84 / Pseudo-Mercator"}),
        (WORLD_MERCATOR, {"name": "EPSG:3395"}),
    ],
)
def test_names_of_systems(write, points, crs):
    scenario = load_scenario(servers_file=geojson(write, points, **crs), centre=[48.2, 16.36])
    np.testing.assert_allclose(scenario.server_position_m, [[0, 0], [741.1, 0]], atol=0.1)


@pytest.mark.parametrize(
    "name", ["EPSG:4647", 'PROJCS["UTM",GEOGCS["",AUTHORITY["EPSG","4258"]],AUTHORITY["EPSG","4647"]]']
)
def test_a_grid_among_the_codes_of_degrees_still_needs_its_unit(write, name):
    path = geojson(write, [[32_500_000, 5_300_000], [32_500_700, 5_300_000]], name=name)
    with pytest.raises(ValueError, match=r"EPSG:4647.*xy_unit"):
        apart_m(path)
    assert apart_m(path, xy_unit="m") == 700


@pytest.mark.parametrize(
    ("header", "row", "points"),
    [
        ("x (EPSG:3857),y (EPSG:3857)", "{},{}", WEB_MERCATOR),
        ("x_3857,y_3857", "{},{}", WEB_MERCATOR),
        ("name,geom", "a,SRID=3857;POINT({} {})", WEB_MERCATOR),
        ("x (EPSG:4979),y (EPSG:4979)", "{},{}", DEGREES),
    ],
)
def test_a_table_may_name_its_system(write, header, row, points):
    path = write("s.csv", "\n".join([header, *(row.format(*point) for point in points)]))
    assert apart_m(path) == pytest.approx(741, abs=0.5)


@pytest.mark.parametrize(
    "heading",
    [
        "{}_epsg3857",
        "{} (EPSG:3857, m)",
        "{} [m] (EPSG 3857)",
        "{}_3857_m",
        "{}_900913",
        "{}_webmercator",
        "WebMerc_{}",
        "mercator_{}",
        "{} (World Mercator)",
        "{}_epsg_3395",
    ],
)
def test_spellings_of_mercator(write, heading):
    _, body = (DATA / "inputs/sites_mercator.csv").read_text().split("\n", 1)
    path = write("s.csv", f'"{heading.format("x")}","{heading.format("y")}"\n{body}')
    is_ellipsoidal = "World" in heading or "3395" in heading
    assert apart_m(path) == pytest.approx(996 if is_ellipsoidal else 1001, abs=1)


@pytest.mark.parametrize(
    ("text", "right_m"),
    [
        ("x_3857_km,y_3857_km\n1113.1949,8399.7379\n1115.1987,8399.7379", 1001),
        ("name,geom_3857\na,POINT(1113194.9 8399737.9)\nb,POINT(1115198.7 8399737.9)", 1001),
        ("x_epsg4326,y_epsg4326\n10,60\n10.018,60", 1001),
        ("x (Transverse Mercator; m),y (Transverse Mercator; m)\n500000,6000000\n502004,6000000", 2004),
    ],
)
def test_other_ways_to_name_a_system(write, text, right_m):
    assert apart_m(write("s.csv", text)) == pytest.approx(right_m, abs=1)


def test_the_mercator_sample_is_within_the_spheres_error_of_the_ground():
    # 0.018 degrees of longitude at 60 degrees north, where one is 55,800 m on WGS 84.
    assert apart_m(DATA / "inputs/sites_mercator.csv") == pytest.approx(1004.4, rel=0.006)
