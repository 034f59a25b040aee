import pytest

from dpe_gym import load_scenario
from dpe_gym.readers.loading import read_scenario
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

PORTO = DATA / "inputs/polyline.csv"


def test_a_row_is_a_trip_of_its_taxi(walk_north):
    assert walk_north(PORTO) == ("7",)
    scenario, (note,) = read_scenario(traces_file=PORTO)
    assert scenario.traces.time_s.tolist() == list(range(0, 121, 15))
    assert "1 incomplete" in note and "every 15 s" in note


def test_a_trip_with_missing_points_is_left_out_with_a_warning(write):
    more = [
        '13,A,7,1709623000,True,"[[16.36,48.2],[16.36,48.3]]"',
        '14,A,8,1709622060,False,"[[16.36, 48.2], [16.36, 48.201]]"',
        '15,A,7,1709624000,False,"[[16.36,48.2]]"',
    ]
    with pytest.warns(UserWarning, match=r"row 4: MISSING_DATA.*1 in all"):
        traces = load_scenario(traces_file=write("t.csv", PORTO.read_text() + "\n".join(more))).traces
    assert traces.names == ("7", "8") and traces.time_s[8:].tolist() == [120, 2000, 60, 75]


def test_under_another_heading_the_step_gets_a_warning(write, walk_north):
    with pytest.warns(UserWarning, match="a point every 15 s"):
        assert walk_north(write("t.csv", PORTO.read_text().replace("POLYLINE", "path"))) == ("7",)


def test_a_title_is_not_the_header(write, walk_north):
    assert walk_north(write("t.csv", "Our taxis,,,,,\n" + PORTO.read_text())) == ("7",)


def test_a_polyline_cut_short_names_its_row(write):
    with pytest.raises(ValueError, match="row 2: the polyline is"):
        load_scenario(traces_file=write("t.csv", PORTO.read_text().replace(",48.2040]]", "")))


def test_trips_are_no_sites():
    with pytest.raises(ValueError, match="trips, not sites; give it as traces_file"):
        load_scenario(users_file=PORTO)
