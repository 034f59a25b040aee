import gzip

import numpy as np
import pytest

from dpe_gym import load_scenario
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = DATA / "inputs"
WALK = [[0, 100, 50], [50, 100, 272.5], [70, 100, 272.5], [120, 100, 495]]
START = "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n"


def points(path, **fields):
    traces = load_scenario(traces_file=path, **fields).traces
    return np.column_stack([traces.time_s, traces.position_m])


@pytest.mark.parametrize("name", ["walk.ns_movements", "walk.movements"])
def test_a_walk_with_a_pause_under_any_name(write, name):
    np.testing.assert_allclose(points(INPUTS / name), WALK)
    np.testing.assert_allclose(points(write("t.txt.gz", gzip.compress((INPUTS / name).read_bytes()))), WALK)


@pytest.mark.parametrize("name", ["walk.ns_movements", "walk.movements"])
def test_neither_a_pause_nor_a_long_leg_is_a_gap(name):
    scenario = load_scenario("commute", traces_file=INPUTS / name, max_gap_s=10)
    episode = scenario.sample_episode()
    assert episode.user_names == ("0",) and episode.data_bits.all()
    np.testing.assert_allclose(episode.user_position_m[:, 0, 1], [50, 183.5, 272.5, 361.5, 495])


def test_an_area_keeps_the_part_of_a_leg_that_crosses_it(write):
    kept = points(write("t.movements", "0 -1000 0 200 1000 0"), centre=[0, 0], radius_m=300, slot_s=10)
    assert len(kept) == 6 and abs(kept[:, 1]).max() <= 300


def test_setdests_output(write):
    text = """#
# nodes: 2, pause: 2.00, max speed: 10.00, max x: 500.00, max y: 500.00
$god_ set-dist 0 1 16777215
$ns_ at 10.0 "$node_(0) setdest 100 40 4" ;# interrupts the first leg
$ns_ at 0.0 "$node_(0) setdest 500 0 10"
# $ns_ at 5.0 "$node_(0) setdest 1 1 1"
$ns_ at 12.5 "$god_ set-dist 0 1 1"
$ns_ at 2.0 "$node_(1) setdest 7 58 10"
$ns_ at 4.0 "$node_(1) setdest 7 58 0.0"
$node_(1) set X_ 7\n$node_(1) set Y_ 8\n$node_(1) set Z_ 1.5
"""
    first = [[0, 0, 0], [10, 100, 0], [20, 100, 40]]
    second = [[0, 7, 8], [2, 7, 8], [4, 7, 28], [20, 7, 28]]
    np.testing.assert_allclose(points(write("scen", text + START)), first + second)


@pytest.mark.parametrize(
    ("commands", "right"),
    [
        ('$ns at 0 "$node_(0) setdest 30 0 40 5"', [[10, 30, 0]]),
        ("$ns_ at 1e0 {$node_(0) setdest 3 4 5}", [[1, 0, 0], [2, 3, 4]]),
        ('$ns_ at 5 "$node_(0) set X_ 9"\n$ns_ at 5 "$node_(0) set Y_ 8"', [[4.9999, 0, 0], [5, 9, 8]]),
    ],
)
def test_other_ns2_statements(write, commands, right):
    np.testing.assert_allclose(points(write("t.tcl", START + commands)), [[0, 0, 0], *right])


def test_other_tcl_gets_a_warning(write):
    with pytest.warns(UserWarning, match=r"row 3: this is no ns-2 movement.*1 in all"):
        points(write("t.tcl", START + '$ns_ run\n$ns_ at 0 "$node_(0) setdest 3 4 5"'))


def test_one_slow_last_leg_gets_a_warning(write):
    node = START + '$ns_ at 0 "$node_(0) setdest 100 0 {}"\n'
    text = "".join(node.replace("(0)", f"({k})").format(v) for k, v in enumerate([1, 1, 1, 1, 0.1]))
    with pytest.warns(
        UserWarning, match="node 4 stops at 1,000 s, but half the nodes stand still from 100 s"
    ):
        points(write("t.tcl", text))


@pytest.mark.parametrize("mark", ["#3D\n", ""])
def test_bonnmotion_in_3d_with_a_node_that_stands(write, mark):
    text = mark + "0.0 1 2 30 10.0 5 6 30 2.0E1 7 8 30\n0.0 50 60 1.5\n"
    right = [[0, 1, 2], [10, 5, 6], [20, 7, 8], [0, 50, 60], [20, 50, 60]]
    np.testing.assert_allclose(points(write("t.movements.gz", gzip.compress(text.encode()))), right)


def test_a_folder_may_hold_one_simulation(write, tmp_path):
    write("a.params", "model=RandomWaypoint\nnn=2\n")
    write("a.movements", "0 1 2 10 3 4\n0 5 6\n")
    assert load_scenario(traces_file=tmp_path).traces.names == ("0", "1")
    write("b.movements", "0 1 2 10 3 4\n0 5 6\n")
    with pytest.raises(ValueError, match="each number their own nodes; give one"):
        load_scenario(traces_file=tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.tcl", START + '$ns_ at 0 "$node_(0) setdest 3 4 $speed"', "row 3: .*plain numbers"),
        ("t.tcl", START + '$ns_ at 0 "$node_(0) setdest 3 4 -1"', "row 3: .*negative"),
        ("t.tcl", '$ns_ at 0 "$node_(3) setdest 3 4 1"', "row 1: node 3 has no start"),
        ("t.tcl", START + '$ns_ at 0 "$node_(0) setdest 3 4 1e-12"', "limit of 12,000,000"),
        ("t.movements", "0 1 2 10 3 4\n0 1 2 10 3", "row 2: its 5 numbers"),
        ("t.movements", "10 1 2 0 3 4", "row 1: .*order of time"),
        ("t.movements", "0 1 2 10 3 nan", "row 1: 'nan' is not a number"),
    ],
)
def test_refusals_name_the_cause(write, name, text, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(traces_file=write(name, text))


def test_a_first_line_with_another_number_of_cells_is_no_data_row(write):
    columns = "time=1,user=2,x=3,y=4"
    right = load_scenario(traces_file=INPUTS / "one.txt", columns=columns).traces
    assert right.names == ("0", "1") and right.time_s.tolist() == [0, 60, 120] * 2
    _, body = (INPUTS / "one.txt").read_text().split("\n", 1)
    for first in ("2 120", "0 120 0 1000 0"):
        with pytest.warns(UserWarning, match="row 1 is left out"):
            assert (
                load_scenario(traces_file=write("t.txt", f"{first}\n{body}"), columns=columns).traces == right
            )


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace("\n", " \n"),
        lambda text: "# made by the ONE\n" + text,
        lambda text: text.replace(" ", ",").replace(".5\n", ".5,,\n"),
    ],
)
def test_the_one_simulators_first_line_is_found_in_other_spellings(write, respell):
    path = write("t.txt", respell((INPUTS / "one.txt").read_text()))
    assert load_scenario(traces_file=path, columns="time=1,user=2,x=3,y=4").traces.names == ("0", "1")
