import json
import re
import tomllib

import pytest

from dpe_gym import load_scenario
from dpe_gym.readers.loading import read_scenario
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = DATA / "inputs"
ROME = INPUTS / "point_lat_first.txt"


def walk(row, header=""):
    """Five rows, 30 s apart."""
    rows = [
        row.format(
            k=k, lat=f"48.20{k}0", clock=f"07:0{k // 2}:{k % 2 * 3}0", unix=1709622000 + 30 * k, odd=k * 7 % 5
        )
        for k in range(5)
    ]
    return "\n".join([header, *rows]).lstrip()


def choices(path):
    """Each `columns` that the error prints."""
    with pytest.raises(ValueError, match="readings fit") as error:
        load_scenario(traces_file=path)
    return [tomllib.loads(text)["columns"] for text in re.findall(r"columns = \{.*?\}", str(error.value))]


@pytest.mark.parametrize(
    ("name", "users"),
    [
        ("odd_time_heading.csv", ("1",)),
        ("headerless_lon_lat.txt", ("7",)),
        ("headerless_cabs", ("new_van",)),
        ("route_and_track.gpx", ("van",)),
        ("feature_ids.geojson", ("bus", "van")),
    ],
)
def test_the_layouts_of_data_sets(walk_north, name, users):
    assert walk_north(INPUTS / name) == users


@pytest.mark.parametrize(
    ("row", "header", "user"),
    [
        ("{k},3,2024-03-25 {clock}+00:00,POINT (16.36 {lat})", "id,user_id,tracked_at,geom", "3"),
        ("25.03.2024 {clock};{lat};16.36", "wann;lat;lon", "t"),
        ("{unix},1234567890,{lat},16.36", "logged,serial,lat,lon", "t"),
        ("3,2024-03-25 {clock},116.3600,{lat}", "taxi,when,a,b", "3"),
        ("van 2024-03-25 {clock} 116.3600 {lat}", "", "van"),
        ("{k},van,{unix}000,116.3600,{lat},13.{odd},{odd}0", "", "van"),
        ("van,{unix},116.36,{lat}", "Exported taxis", "van"),
        ("van;{unix};POINT(116.36 {lat})", "", "van"),
        ("7;{unix};POINT({lat} 116.36)", "Exported taxis;;", "7"),
        ("7,{unix},1.163600E+02,{lat}", "0,1,2,3", "7"),
        ("{lat} -122.3600 0 {unix}", "Exported taxis", "t"),
        ("{unix}\t{lat}\t-122.3600\t5", "", "t"),
    ],
)
def test_one_reading_that_fits_is_taken(write, walk_north, row, header, user):
    assert walk_north(write("t.csv", walk(row, header))) == (user,)


def test_what_was_read_names_the_columns_and_what_was_left_out():
    _, (note,) = read_scenario(traces_file=INPUTS / "headerless_lon_lat.txt")
    assert "columns = { user = 1, time = 2, latitude = 4, longitude = 3 }" in note
    assert "routes are plans" in read_scenario(traces_file=INPUTS / "route_and_track.gpx")[1][0]


def test_two_orders_are_both_printed(walk_north):
    lat_first, lon_first = choices(ROME)
    assert lon_first == {"user": 1, "time": 2, "lon_lat": 3}
    assert walk_north(ROME, columns=lat_first) == walk_north(ROME, columns="lat_lon=3") == ("7",)


@pytest.mark.parametrize("columns", [None, "position=3", "user=1,time=2,position=3"])
def test_a_centre_settles_the_order(walk_north, columns):
    assert walk_north(ROME, centre=[48.2, 16.36], columns=columns) == ("7",)


def test_a_position_without_its_order_gets_a_warning():
    with pytest.warns(UserWarning, match="both orders fit.*lon_lat = 3 or lat_lon = 3"):
        _, (note,) = read_scenario(traces_file=ROME, columns="position=3")
    assert "latitude 16.3600" in note


def test_a_first_row_that_lacks_its_user_is_no_header(write):
    text = ROME.read_text().replace("7;", "NaN;", 1)
    assert len(choices(write("t.txt", text))) == 2


def test_two_times_are_both_printed(write):
    path = write("t.csv", walk("2024-03-05 {clock},2024-03-06 {clock},{lat},16.36", "sent,stored,lat,lon"))
    assert [choice["time"] for choice in choices(path)] == ["sent", "stored"]


def test_a_column_that_may_be_a_user_or_a_speed_is_asked_about(write, walk_north):
    path = write("t.csv", walk("{unix},{lat},116.3600,{odd}"))
    as_user, as_speed = choices(path)
    assert as_user["user"] == 4 and walk_north(path, columns=as_speed) == ("t",)


def test_a_last_column_that_parts_equal_times_is_the_user(write, walk_north):
    text = walk("{unix},48.2100,116.3600,0\n{unix},{lat},116.3600,1")
    assert walk_north(write("t.csv", text)) == ("0", "1")


def test_small_numbers_of_metres_are_not_taken_for_degrees(write):
    with pytest.raises(ValueError, match="no header with the columns"):
        load_scenario(traces_file=write("t.csv", walk("7,{unix},1{k}0.125,{k}5.375")))


def test_a_folders_short_and_odd_files_are_read_like_the_rest(write, tmp_path):
    write("1.txt", walk("1,2024-03-05 {clock},116.3600,{lat}"))
    write("2.txt", "2,2024-03-05 07:00:00,116.4,48.2\n")
    write("3.txt", "3,2024-03-05 07:00:00,0,0\n")
    assert load_scenario(traces_file=tmp_path).traces.names == ("1", "2")


def test_notes_in_a_folder_are_passed_over_with_a_warning(walk_north, write, tmp_path):
    with pytest.warns(UserWarning, match="trips.csv is passed over"):
        assert walk_north(INPUTS / "folder_with_notes") == ("000",)
    write("a.png", b"\x89PNG\r\n")
    write("b.csv", walk("2024-03-05 {clock},2024-03-06 {clock},{lat},16.36", "came,left,lat,lon"))
    write("van.txt", walk("{lat} -122.3600 0 {unix}"))
    with pytest.warns(UserWarning, match=r"a.png is passed over.*b.csv.*PNG"):
        assert walk_north(tmp_path) == ("van",)


def test_a_folders_ambiguous_data_is_not_passed_over(write, tmp_path):
    write("a.csv", walk("{unix},{lat},16.36", "time,lat,lon"))
    write("b.csv", walk("{unix},{lat},16.3600"))
    assert len(choices(tmp_path)) == 2


def test_a_route_alone_is_refused(write):
    text = re.sub("<trk>.*</trk>", "", (INPUTS / "route_and_track.gpx").read_text())
    with pytest.raises(ValueError, match="a route but no track"):
        load_scenario(traces_file=write("t.gpx", text))


def test_feature_ids_name_users_only_if_they_repeat_and_no_property_does(write):
    document = json.loads((INPUTS / "feature_ids.geojson").read_text())
    for feature in document["features"]:
        feature["properties"]["vehicle"] = feature["id"].upper()
    assert load_scenario(traces_file=write("t.json", json.dumps(document))).traces.names == ("BUS", "VAN")
    document["features"] = document["features"][::2]
    for number, feature in enumerate(document["features"]):
        feature["id"] = number
        del feature["properties"]["vehicle"]
    assert load_scenario(traces_file=write("t.json", json.dumps(document))).traces.names == ("t",)
