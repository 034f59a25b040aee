"""Files that say when a user is present: sessions, SUMO's export for ns-2, and ns-2's switches."""

import numpy as np
import pytest

from dpe_gym import load_scenario
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = DATA / "inputs"
START = "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n"


def played(path, n_slots, **fields):
    """For each user, its x in each slot of 30 s where it is present."""
    scenario = load_scenario("commute", traces_file=path, **fields)
    names = scenario.traces.names
    users, times_s = np.arange(len(names))[None], 30.0 * np.arange(n_slots)[None]
    (position,), (present,) = scenario.traces.sample(users, times_s, scenario.max_gap_s)
    return {
        name: {slot: round(position[slot, user, 0]) for slot in np.flatnonzero(present[:, user])}
        for user, name in enumerate(names)
    }


def test_a_car_in_sumos_export_exists_from_its_first_setdest_to_its_last():
    episode = load_scenario("commute", traces_file=INPUTS / "sumo_export.tcl").sample_episode()
    assert (episode.data_bits > 0).T.tolist() == [[1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]


def test_bonnmotions_export_with_even_steps_is_not_taken_for_sumos(write):
    moves = "".join(f'$ns_ at {30 * k} "$node_(0) setdest {30 * (k - 1)} 0 1"\n' for k in (2, 3, 4))
    assert played(write("t.tcl", START + moves), 7)["0"] == dict(enumerate([0, 0, 0, 30, 60, 90]))


def test_a_node_is_absent_while_it_is_switched_off():
    slots = played(INPUTS / "switch.mob", 5)
    assert slots["0"] == {1: 2300} and list(slots["1"]) == [0, 1, 2, 3, 4]
    traces = load_scenario(traces_file=INPUTS / "switch.mob").traces
    assert traces.position_m[:, 0].min() == 2000


@pytest.mark.parametrize(("off", "on"), [("switch OFF", "switch ON"), ("off", "on")])
def test_a_short_time_off_is_not_bridged_and_the_node_moves_on(write, off, on):
    commands = {0: "setdest 180 0 1", 60: off, 70: off, 120: on}
    text = START + "".join(f'$ns_ at {time} "$node_(0) {command}"\n' for time, command in commands.items())
    assert played(write("t.tcl", text), 8)["0"] == {slot: 30 * slot for slot in (0, 1, 4, 5, 6)}


def test_a_user_is_at_a_sessions_place_from_its_start_to_its_end():
    slots = played(INPUTS / "sessions.csv", 3000)
    assert list(slots["aa11"]) == [*range(41), *range(50, 81)]
    assert list(slots["bb22"]) == [*range(4, 91), *range(2884, 2971)]
    assert len(set(slots["aa11"].values())) == 2 and len(set(slots["bb22"].values())) == 1


@pytest.mark.parametrize(
    ("header", "first", "second", "columns"),
    [
        ("start,end", "0,60", "150,180", None),
        ("EndTime,StartTime", "60,0", "180,150", None),
        ("t_begin (min),t_stop (min)", "0,1", "2.5,3", None),
        ("started_at,finished_at", "07:00:00,07:01:00", "07:02:30,07:03:00", None),
        ("arrival_time,departure_time", "0,60", "150,180", "time=arrival_time"),
        ("start_time,duration_s", "0,60", "150,30", None),
        ("start,duration", "2024-03-05T07:00:00Z,00:01:00", "2024-03-05T07:02:30Z,00:00:30", None),
        ("date,login,logout", "2024-03-05,23:59:30,00:00:30", "2024-03-06,00:02:00,00:02:30", None),
        (
            "start date,start time,end date,end time",
            "25.03.2024,23:59:30,26.03.2024,00:00:30",
            "26.03.2024,00:02:00,26.03.2024,00:02:30",
            None,
        ),
        ("on,off", "0,60", "150,180", "time=on,end_time=off"),
    ],
)
def test_spellings_of_sessions(write, header, first, second, columns):
    path = write("t.csv", f"user,{header},x,y\na,{first},100,0\na,{second},900,0\n")
    assert played(path, 8, columns=columns)["a"] == {0: 100, 1: 100, 2: 100, 5: 900, 6: 900}


def test_of_overlapping_sessions_the_later_one_gives_the_place(write):
    path = write("t.csv", "user,start,end,x,y\na,0,120,100,0\na,60,90,900,0\nb,0,30,500,0\n")
    assert played(path, 6) == {"a": {0: 100, 1: 100, 2: 900, 3: 900, 4: 900}, "b": {0: 500, 1: 500}}


def test_points_with_a_time_of_their_own_are_no_sessions(write):
    path = write("t.csv", "user,start time,end time,time,x,y\na,0,600,0,100,0\na,0,600,60,160,0\n")
    assert played(path, 5)["a"] == {0: 100, 1: 130, 2: 160}


def test_a_session_that_ends_before_it_starts_is_refused(write):
    with pytest.raises(ValueError, match="row 3: this session ends before it starts"):
        played(write("t.csv", "user,start,end,x,y\na,0,60,100,0\na,90,80,100,0\n"), 5)


def test_sessions_of_users_that_no_column_tells_apart_get_a_warning(write):
    text = (INPUTS / "sessions.csv").read_text().replace("user id", "who")
    with pytest.warns(UserWarning, match="row 2: this session overlaps.*2 do in all.*several users"):
        played(write("t.csv", text), 5)
