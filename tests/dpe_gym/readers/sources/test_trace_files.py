import datetime
import gzip

import numpy as np
import pytest

from dpe_gym import load_scenario
from dpe_gym.readers.loading import read_scenario
from dpe_gym.readers.sources import position_tables
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = DATA / "inputs"
CABS = {"latitude": 1, "longitude": 2, "time": 4}
FCD = """<?xml version="1.0" encoding="UTF-8"?>
<!-- <configuration>{option}</configuration> -->
<fcd-export>
  <timestep time="0.00"><vehicle id="1" x="16.36" y="48.2"/><person id="1" x="16.36" y="48.21"/></timestep>
  <timestep time="30.00"/>
  <timestep time="60.00"><vehicle id="1" x="16.36" y="48.204"/></timestep>
</fcd-export>
"""


def times_of(write, cells, heading="time", **fields):
    text = f"{heading};x;y\n" + "".join(f"{cell};{100 + k};100\n" for k, cell in enumerate(cells))
    return load_scenario(traces_file=write("t.csv", text), **fields).traces.time_s.tolist()


@pytest.mark.parametrize(
    ("name", "n_users"),
    [
        ("trace_long.csv", 2),
        ("trace_cabs", 2),
        ("trace_drive_test.csv", 1),
        ("trace.plt", 1),
        ("trace.gpx", 1),
    ],
)
def test_the_samples(name, n_users):
    columns = CABS if name == "trace_cabs" else None
    scenario = load_scenario(
        "commute", traces_file=INPUTS / name, servers_file=INPUTS / "servers.csv", columns=columns
    )
    episode = scenario.sample_episode()
    position = episode.user_position_m - episode.server_position_m[1]  # South is where the van starts
    assert episode.gain.shape == (5, n_users, 2) and episode.data_bits.all()
    np.testing.assert_allclose(position[:, -1], np.linspace([0, 0], [0, 444.8], 5), atol=0.1)
    np.testing.assert_allclose(episode.user_velocity_mps[1:, -1], [[0, 444.8 / 120]] * 4, atol=1e-3)
    if n_users == 2:
        assert episode.user_names == ("bus", "van")
        np.testing.assert_allclose(position[:, 0], [[0, 1112]] * 5, atol=0.1)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y%m%dT%H%M%S+0100",
        "%Y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%Y/%m/%d %H:%M",
        "%Y.%m.%d_%H.%M.%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y, %H.%M",
        "%d/%m/%Y %Hh%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%H:%M:%S %d-%m-%Y",
        "%d %b %Y %H:%M:%S GMT+1",
        "%a %b %d %H:%M:%S CET %Y",
        "%d/%b/%Y:%H:%M:%S +0100",
        "%Y年%m月%d日 %H:%M:%S",
    ],
)
def test_spellings_of_time(write, spelling):
    offsets = [0, 60, 180, 43_320, 86_400 * 21]
    start = datetime.datetime(2024, 3, 12, 23, 59)
    cells = [(start + datetime.timedelta(seconds=offset)).strftime(spelling) for offset in offsets]
    assert times_of(write, cells) == offsets


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("t", ["10", "100,5"]),
        ("timestamp", ["1709622000", "1709622090.5"]),
        ("timestamp", ["1709622000000", "1709622090500"]),
        ("timestamp", ["1709622000000000000", "1709622090500000000"]),
        ("Time (ms)", ["0", "90500"]),
        ("time", ["23:59:00", "24:00:30.5"]),
        ("time", ["23:59:00", "1:00:00:30.50"]),
        ("time", ["10:00:00:30.5", "9:23:59:00"]),
        ("time", ["2024-03-05 08:00:00 UTC+1", "2024-03-05 02:01:30.5 EST"]),
        ("time", ["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:30.5+02:00"]),
        ("Zeit", ["31. März 2024 23:59", "1. April 2024 00:00:30,5"]),
        ("date;time", ["2024-03-05 00:00:00;86340", "-;-", "2024-03-06;", "2024-03-06 00:00:00;30.5"]),
        ("date;time", ["2024-03-05;1709622000", "2024-03-05;-1", "2024-03-05;1709622090.5"]),
        ("date;time", ["2024-03-05;23:59:00", "2024-03-06;00:00:30.5"]),
    ],
)
def test_numbers_zones_and_split_columns(write, heading, cells):
    assert times_of(write, cells, heading) == [0, 90.5]


def test_day_and_month_that_could_be_swapped_get_a_message(write):
    cells = ["05/03/2024 07:00", "06/03/2024 07:00"]
    with pytest.raises(ValueError, match=r"row 2.*could be swapped.*day_first"):
        times_of(write, cells)
    assert times_of(write, cells, day_first=True) == [0, 86_400]
    assert times_of(write, cells, day_first=False) == [0, 31 * 86_400]
    with pytest.warns(UserWarning, match="could be swapped"):
        assert times_of(write, ["05/03/2024 07:00", "05/03/2024 07:01"]) == [0, 60]
    with pytest.raises(ValueError, match=r"row 3.*other dates have the day first"):
        times_of(write, ["13/03/2024 07:00", "03/14/2024 07:00"])


def test_clocks_that_pass_midnight_without_a_date_get_a_warning(write):
    with pytest.warns(UserWarning, match="with no date"):
        times_of(write, ["23:59:00", "00:00:30"])


def test_sumos_readable_times_run_on_past_the_first_day(write):
    text = FCD.format(option='<fcd-output.geo value="true"/>')
    text = text.replace('"0.00"', '"23:59:10"').replace('"60.00"', '"1:00:00:10"')
    assert load_scenario(traces_file=write("cars.xml", text)).traces.time_s.tolist() == [0, 60, 0]
    assert times_of(write, ["1:00:00:10", "00:00:00"]) == [0, 86_410]


def test_times_with_and_without_a_zone_get_a_warning(write):
    with pytest.warns(UserWarning, match="row 3: this time has no zone"):
        assert times_of(write, ["2024-03-05T07:00:00Z", "2024-03-05T07:01:00"]) == [0, 60]


@pytest.mark.parametrize(
    "cell", ["soon", "2024-02-30 07:00", "2024-03-05 07:61", "March 7:00", "2024-03-05 07:00 IST"]
)
def test_a_wrong_time_names_its_row(write, cell):
    with pytest.raises(ValueError, match=f"t.csv, row 3: the time is '{cell}'"):
        times_of(write, ["2024-03-05 07:00", cell])


def test_missing_values_are_left_out_and_counted(write):
    rows = [
        "0,48.2,16.36",
        "10,NA,",
        "20,0,0",
        "30,-999,-999",
        "null,48.2,16.36",
        "40,nan,16",
        "60,48.201,16.36",
    ]
    scenario, notes = read_scenario(traces_file=write("t.csv", "time,lat,lon\n" + "\n".join(rows)))
    assert (
        scenario.traces.time_s.tolist() == [0, 60] and "2 points in 60 s (left out: 5 incomplete)" in notes[0]
    )


def test_an_impossible_jump_gets_a_warning_with_its_row(write):
    with pytest.warns(UserWarning, match="row 2: an impossible jump of 50.0 km in 30 s by 'a', from row 4"):
        load_scenario(
            traces_file=write("t.csv", "user,t,x,y\na,60,50100,0\na,0,0,0\na,30,100,0\n"), radius_m=500
        )


def test_a_row_that_is_not_used_is_no_jump(walk_north):
    assert walk_north(INPUTS / "same_second.csv") == ("same_second",)


def test_users_without_a_known_column_get_a_warning(write):
    rows = "".join(f"{who},{time},{x},0\n" for time in (0, 30, 60) for who, x in (("a", 0), ("b", 900)))
    with pytest.warns(UserWarning, match=r"row 3: .* of row 2 but lies elsewhere.*3 such.*several users"):
        load_scenario(traces_file=write("t.csv", "who,t,x,y\n" + rows))


def test_two_cities_get_a_warning_whose_centre_keeps_one(walk_north):
    with pytest.warns(UserWarning, match=r"far from any user.*centre = \[4[08]\.20\d+, (16.36|-3.64)00\]"):
        load_scenario(traces_file=INPUTS / "two_cities.csv")
    assert walk_north(INPUTS / "two_cities.csv", centre=[40.2, -3.64]) == ("b",)


def test_floating_car_data_plain_and_gzipped(write):
    text = FCD.format(option='<fcd-output.geo value="true"/>')
    traces = load_scenario(traces_file=write("cars.xml", text)).traces
    assert traces == load_scenario(traces_file=write("cars.xml.gz", gzip.compress(text.encode()))).traces
    assert traces.names == ("1", "person 1") and traces.time_s.tolist() == [0, 60, 0]
    np.testing.assert_allclose(traces.position_m[1] - traces.position_m[0], [0, 444.8], atol=0.1)
    with pytest.warns(UserWarning, match="look like degrees"):
        load_scenario(traces_file=write("cars.xml", FCD.format(option="")))


@pytest.mark.parametrize("value", ['"van"', 'SYSTEM "other.txt"'])
def test_xml_entities_are_not_expanded(write, value):
    text = (INPUTS / "trace.gpx").read_text().replace("van", "&who;")
    path = write("t.gpx", text.replace("<gpx", f"<!DOCTYPE gpx [<!ENTITY who {value}>]><gpx"))
    with pytest.raises(ValueError, match="entities are not expanded"):
        load_scenario(traces_file=path)


def test_a_geolife_folder_has_a_user_for_each_subfolder(write, tmp_path):
    text = (INPUTS / "trace.plt").read_text()
    write("Data/000/Trajectory/a.plt", text)
    write("Data/000/Trajectory/b.plt", text.replace("07:0", "08:0"))
    write("Data/001/Trajectory/a.plt", text)
    write("Data/001/labels.txt", "Start Time\tEnd Time\n")
    traces = load_scenario(traces_file=tmp_path).traces
    assert traces.names == ("000", "001") and traces.first_fix.tolist() == [0, 6, 9]


def test_a_workbook_with_dates(workbook):
    rows = [[key, datetime.datetime(2024, 3, 5, 7, key), 100 * key, 0] for key in (1, 2, 3)]
    traces = load_scenario(traces_file=workbook(walk=[["id", "time", "x", "y"], *rows])).traces
    assert traces.names == ("book",) and traces.time_s.tolist() == [0, 60, 120]


def test_an_id_column_names_users_however_many_come_before_one_returns(write):
    rows = "".join(f"{user},{time},{200 + user},0\n" for time in (0, 30) for user in range(1000))
    assert len(load_scenario(traces_file=write("t.csv", "id,t,x,y\n" + rows)).traces.names) == 1000


def test_rows_keep_their_numbers_past_quoted_line_breaks(write):
    rows = [f"{time},{200 + time},0,ok\n" for time in range(2000)]
    rows[598], rows[1500] = '598,798,0,"two\nlines"\n', "1500,east,0,ok\n"
    with pytest.raises(ValueError, match="row 1503: x is 'east'"):
        load_scenario(traces_file=write("t.csv", "t,x,y,note\n" + "".join(rows)))


def test_an_area_cuts_the_traces():
    scenario = load_scenario(traces_file=INPUTS / "trace_long.csv", centre="48.2,16.36", radius_m=300)
    assert scenario.traces.names == ("van",) and scenario.episode_length == 3


def test_a_wild_coordinate_is_refused_unless_an_area_is_cut(write):
    path = write("t.csv", "t,lat,lon\n0,39.9,116.4\n30,96.1,255.3\n60,39.901,116.4\n")
    with pytest.raises(ValueError, match=r"row 3: latitude is 96.1.*with centre"):
        load_scenario(traces_file=path)
    with pytest.warns(UserWarning, match=r"row 3: latitude is 96.1.*left out: 1 in all"):
        assert load_scenario(traces_file=path, centre=[39.9, 116.4]).traces.time_s.tolist() == [0, 60]
    with pytest.raises(ValueError, match=r"row 2: latitude is 116.4.*swapped"):
        load_scenario(traces_file=path, centre=[39.9, 116.4], columns="latitude=lon,longitude=lat")


def test_an_empty_area_says_when_the_other_order_fits():
    with pytest.raises(ValueError, match=r"no point of the trace is within.*swapped.*lat_lon"):
        load_scenario(traces_file=INPUTS / "trace_long.csv", centre=[16.36, 48.2])


def test_too_many_points_are_refused_before_any_is_read(write, monkeypatch):
    monkeypatch.setattr(position_tables, "MAX_FIXES", 100)
    with pytest.raises(ValueError, match="limit of 100 rows"):
        load_scenario(traces_file=write("t.csv", "t,x,y\n" + "soon,1,1\n" * 200))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"traces_file": INPUTS / "trace_cabs"}, r"no header.*columns = \{"),
        ({"traces_file": INPUTS / "users.csv"}, r"no header with a time column.*columns = \{"),
        ({"users_file": INPUTS / "users.csv"}, "traces_file and users_file"),
        ({"servers_file": INPUTS / "sites_feet.csv"}, "different coordinates"),
        ({"server_position_m": [[0, 0]]}, "in metres already"),
        ({"n_users": 3}, "n_users is 3; it must be at most 2"),
    ],
)
def test_refusals_name_the_cause(fields, message):
    with pytest.raises(ValueError, match=message):
        load_scenario("commute", **{"traces_file": INPUTS / "trace_long.csv"} | fields)


def test_a_trace_swapped_against_the_servers_is_refused():
    with pytest.raises(ValueError, match="swapped"):
        columns = CABS | {"latitude": 2, "longitude": 1}
        load_scenario(traces_file=INPUTS / "trace_cabs", servers_file=INPUTS / "servers.csv", columns=columns)
