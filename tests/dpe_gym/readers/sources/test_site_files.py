import bz2
import gzip
import io
import json
import zipfile

import numpy as np
import pytest

from dpe_gym import load_scenario
from dpe_gym.readers.loading import read_scenario
from dpe_gym.readers.sources import sites
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = DATA / "inputs"
NO_HEADER = INPUTS / "sites_opencellid_no_header.csv"
# Both sites of every spelling below, as seen from a centre that shows any swap or wrong sign.
SOUTH_WEST = "lat,lon\n-33.51,-70.66\n-33.5,-70.65\n"
CENTRE = {"centre": [-33.5, -70.65], "radius_m": "5 km"}


def apart_m(path, other=1, **fields):
    position = load_scenario(servers_file=path, **fields).server_position_m
    return np.linalg.norm(position[0] - position[other])


def zipped(member):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(member, "lat,lon\n1,2\n")
    return packed.getvalue()


@pytest.mark.parametrize(
    ("name", "fields", "metres"),
    [
        ("sites_one_column.csv", {}, 1112),
        ("sites_prefixed.csv", {}, 1112),
        ("sites_dms.csv", {}, 1112),
        ("sites.geojson", {}, 1112),
        ("sites_both_pairs.csv", {}, 1001),
        ("sites_both_pairs.csv", {"columns": {"x": "easting", "y": 3}}, 1000),
        ("sites_feet_stated.csv", {}, 1524),
        ("sites_feet.csv", {"xy_unit": "ft"}, 1524),
        ("sites_xy_degrees.csv", {"xy_unit": "degrees", "centre": "48.1,11.1"}, 743),
        (NO_HEADER.name, {"columns": {"latitude": 8, "longitude": 7}}, 1112),
        (NO_HEADER.name, {"columns": "servers.lat=8,servers.lon=7"}, 1112),
        (NO_HEADER.name, {"columns": "latitude=8,longitude=7", "users_file": INPUTS / "users.csv"}, 1112),
    ],
)
def test_published_layouts(name, fields, metres):
    assert apart_m(INPUTS / name, **fields) == pytest.approx(metres, abs=0.5)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("lat,lon\n33.51 S,70.66 W\nS33.5,W 70.65\n", None),
        ("lat,lon\n33°30'36\"S,70°39'36\"W\n-33° 30',-70 39 0\n", None),
        ("lat,lon\n33d30m36sS,70-39-36.0W\n33S30'00\",70:39:00 w\n", None),
        ("lat;lon\n33°30,6'S;70°39,6'W\n-33,5°;-70,65°\n", None),
        ("lat_deg,lat_min,lat_dir,lon_deg,lon_min,lon_dir\n33,30.6,S,70,39.6,W\n33,30,S,70,39,W\n", None),
        ("id,the_geom\n1,POINT (-70.66 -33.51)\n2,SRID=4326;Point Z(-70.65 -33.5 12)\n", None),
        ('Location\n"(-33.51, -70.66)"\n70.65W 33.5S\n', None),
        ("lng_lat,id\n\"-70.66,-33.51\",1\n33° 30' S 70° 39' W,2\n", None),
        ("Flat,LAT_WGS84,LONG_WGS84\n1,-33.51,-70.66\n2,-33.5,-70.65\n", None),
        ("Latitude (°N)\tLongitude (°E)\n-33.51\t-70.66\n-33.5\t-70.65\n", None),
        ("Breitengrad;Längengrad\n-33,51;-70,66\n-33,5;-70,65\n", None),
        ("x (deg),y (deg)\n-70.66,-33.51\n-70.65,-33.5\n", None),
        ("# lat lon\n-33.51  -70.66\n# a note, of ours\n-33.5   -70.65 \n", None),
        ("Sites, 2024\nA,B\n-70.66,-33.51\n-70.65,-33.5\n", {"latitude": "b", "longitude": "A"}),
        ("Sites\nA,B\n-70.66,-33.51\n-70.65,-33.5\n", {"latitude": 2, "longitude": 1}),
        ("a;-33,51;-70,66\nb;-33,5;-70,65\n", {"latitude": 2, "longitude": 3}),
        ("a|-70.66 -33.51\nb|-70.65 -33.5\n", {"lon_lat": 2}),
        ("a,POINT(-70.66 -33.51)\nb,POINT(-70.65 -33.5)\n", {"position": 2}),
        ("a;POINT(-33.51 -70.66)\nb;POINT(-33.5 -70.65)\n", {"lat_lon": 2}),
        ("lat,lon\n333036S,0703936W\n33S3000,70W3900\n", None),
        (gzip.compress(SOUTH_WEST.encode()), None),
    ],
    ids=range(21),
)
def test_every_spelling_gives_the_same_sites(write, text, columns):
    expected = load_scenario(servers_file=write("plain.csv", SOUTH_WEST), **CENTRE).server_position_m
    scenario = load_scenario(servers_file=write("odd.csv", text), columns=columns, **CENTRE)
    np.testing.assert_allclose(scenario.server_position_m, expected, atol=1e-6)


@pytest.mark.parametrize(("unit", "metres"), [("_km", 5000), (" [Feet]", 1.524), (" (US ft)", 1.524003)])
def test_x_and_y_with_a_unit(write, unit, metres):
    assert apart_m(write("s.csv", f"x{unit},y{unit}\n0,0\n3,4\n")) == pytest.approx(metres)


def test_the_usual_names_come_before_odd_ones(write):
    path = write("s.csv", "Sitelat,Sitelng,x,y\n48.21,16.36,0,0\n48.2,16.36,30,40\n")
    with pytest.warns(UserWarning, match="columns in degrees are not used"):
        assert apart_m(path) == 50
    assert apart_m(path, users_file=INPUTS / "users.csv") == pytest.approx(1112, abs=0.5)


def test_of_both_pairs_the_one_that_the_other_file_has_is_read(write):
    users = write("u.csv", "x,y\n530000,180500\n")
    assert apart_m(INPUTS / "sites_both_pairs.csv", users_file=users) == 1000


def test_a_workbook_reads_as_its_csv(workbook):
    rows = [["Our sites"], [], ["name", "lat", "lon"], ["North", 48.21, 16.36], ["South", "48.2", 16.36]]
    path = workbook(notes=[["Read me"]], sites=rows)
    assert load_scenario(servers_file=path) == load_scenario(servers_file=INPUTS / "servers.csv")


def test_geojson_properties_are_columns(write):
    document = json.loads((INPUTS / "sites.geojson").read_text())
    document["features"][0]["properties"] |= {"bandwidth_hz": "5 MHz", "lat": 0}
    scenario = load_scenario(servers_file=write("s.json", json.dumps(document)))
    assert scenario.server_names == ("A", "B") and scenario.bandwidth_hz.tolist() == [5e6, 1e7]
    document["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2263"}}
    with pytest.raises(ValueError, match=r"EPSG:2263.*xy_unit"):
        load_scenario(servers_file=write("s.json", json.dumps(document)))
    document["features"][1]["geometry"]["type"] = "Polygon"
    with pytest.raises(ValueError, match="feature 2: its geometry is Polygon"):
        load_scenario(servers_file=write("s.json", json.dumps(document)))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), r"\.xls\)"),
        (b"PAR1\x15\x04" + bytes(99), "Parquet"),
        (b"\x00\x00\x27\x0a" + bytes(99), "shapefile"),
        (b"SQLite format 3\x00" + bytes(52) + b"GPKG", "GeoPackage"),
        (b"%PDF-1.7\n", "PDF"),
        (b"MATLAB 7.3 MAT-file", "MATLAB 7.3"),
        (bz2.compress(SOUTH_WEST.encode()), "bzip2"),
        (zipped("sites.csv"), "ZIP archive"),
        (zipped("doc.kml"), "KMZ"),
        (zipped("content.xml"), "OpenDocument"),
        (b'<?xml version="1.0"?>\n<kml xmlns="x"></kml>', "KML"),
        (b"<!DOCTYPE html>\n<html></html>", "HTML"),
        (b'[{"lat": 1, "lon": 2}]', "JSON, but not GeoJSON"),
        (bytes(range(1, 256)), "binary"),
    ],
    ids=range(14),
)
@pytest.mark.parametrize("key", ["servers_file", "traces_file", "gain_file"])
def test_other_formats_are_refused_by_their_true_name(write, key, content, name):
    with pytest.raises(ValueError, match=f"data.csv: this is .*{name}"):
        load_scenario(**{key: write("data.csv", content)})


@pytest.mark.parametrize(
    ("text", "fields", "message"),
    [
        ("1,2\n3,4\n", {}, r"no header.*columns = \{"),
        (
            "a,b\n1,2\n",
            {"columns": {"latitude": "a", "longitude": "c"}},
            "no header with the columns 'a' and 'c'",
        ),
        ("1,2\n", {"columns": {"latitude": 1, "longitude": 3}}, "column 3, but the rows have 2"),
        ("1,2\n", {"columns": {"latitude": 0, "longitude": 1}}, "counted from 1"),
        ("1,2\n", {"columns": {"latitude": 1}}, "latitude and longitude"),
        ("1,2\n", {"columns": {"lattitude": 1}}, "did you mean 'latitude'"),
        ("a,,,LTE\nb,1,2,LTE\n", {"columns": {"name": 1, "x": 2, "y": 3}}, "row 1: x is empty"),
        ("NA,NA\n1,2\n", {"columns": {"x": 1, "y": 2}}, "row 1: x is 'NA'"),
        ("from_lat,from_lon,to_lat,to_lon\n1,2,3,4\n", {}, "choose with columns"),
        ("lat,lon\n16.3E,48.2N\n", {}, "row 2.*swapped"),
        ("lat,lon\n51.5,0.13-\n", {}, "row 2: longitude is '0.13-'"),
        ("lat,lon\n48°75'N,16E\n", {}, "row 2.*minutes"),
        ("wkt\nPOINT (530000 180000)\n", {}, "not in degrees.*xy_unit"),
        ("x (px),y (px)\n1,2\n", {}, "'px'.*xy_unit"),
        ("lat,lon\n1,2\n", {"xy_unit": "ft"}, "xy_unit is 'ft', but"),
        ("lat,lon\n1,2\n", {"centre": "here"}, "centre is 'here'"),
        ("lat,lon\n1,2\n", {"centre": [100, 2]}, "centre: latitude is 100"),
        ("lat,lon\n1,2\n", {"centre": [2, 1]}, "none of its 1 sites.*nearest is 157.2 km"),
        ("lat,lon\n1,2\n", {"day_first": True}, "no traces_file"),
        (gzip.compress(SOUTH_WEST.encode())[:-9], {}, "cut short"),
    ],
    ids=range(20),
)
def test_refusals_name_the_cause(write, text, fields, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(servers_file=write("s.csv", text), **fields)


def test_columns_that_no_file_needs_are_refused():
    with pytest.raises(ValueError, match="say which one it is for"):
        load_scenario(servers_file=INPUTS / "servers.csv", users_file=INPUTS / "users.csv", columns="x=2,y=3")


def test_users_are_drawn_round_the_sites_and_not_the_stray():
    with pytest.warns(UserWarning, match="row 6: the site 'Stray' is 78 km"):
        instance = load_scenario(servers_file=INPUTS / "sites_stray.csv").sample()
    assert (
        np.linalg.norm(instance.user_position_m - instance.server_position_m[:4].mean(0), axis=1).max() < 1000
    )


def test_degrees_in_x_and_y_get_a_warning(write):
    with pytest.warns(UserWarning, match="look like degrees"):
        load_scenario(servers_file=INPUTS / "sites_xy_degrees.csv")
    assert apart_m(INPUTS / "sites_xy_degrees.csv", other=2, xy_unit="m") == pytest.approx(0.01)
    assert apart_m(write("room.csv", "x,y\n0.5,0\n30.5,40\n")) == 50


def test_a_trace_is_no_list_of_users(write):
    with pytest.raises(ValueError, match="looks like a trace"):
        load_scenario(users_file=INPUTS / "trace_drive_test.csv")
    with pytest.warns(UserWarning, match="looks like a trace"):
        load_scenario(users_file=INPUTS / "trace_long.csv")
    assert load_scenario(users_file=write("u.csv", "id,time,x,y\n1,5,0,0\n2,6,90,0\n")).n_users == 2


def test_limits_apply_after_the_area_is_cut(write, monkeypatch):
    monkeypatch.setattr(sites, "MAX_SITES", 100)
    # A site every 0.001 degrees northwards, which is 111.2 m.
    path = write(
        "nation.csv", "lat,lon\n,\nNA,NA\n" + "".join(f"{40 + k / 1000},16\n" for k in range(25_000))
    )
    with pytest.raises(ValueError, match=r"limit of 100 rows.*centre"):
        load_scenario(servers_file=path)
    with pytest.warns(UserWarning, match="row 3: no position.*1 in all"):
        scenario, notes = read_scenario(servers_file=path, centre="60,16", radius_m="2km")
    np.testing.assert_allclose(scenario.server_position_m[:, 1], np.arange(-17, 18) * 111.195, atol=0.01)
    assert "35 servers within 2.0 km of 60, 16, of 25,001 rows; 0 m x 3.8 km, from degrees" in notes[0]


def test_cells_on_one_mast_are_merged_without_chains(write):
    path = write("cells.csv", "name,x,y\na,0,0\nb,0,0\nc,15,0\nd,30,0\ne,500,0\n")
    assert "5 servers at 4 positions" in read_scenario(servers_file=path)[1][0]
    assert load_scenario(servers_file=path, merge_within_m=0).server_names == ("a", "c", "d", "e")
    assert load_scenario(servers_file=path, merge_within_m="20 m").server_names == ("a", "d", "e")
