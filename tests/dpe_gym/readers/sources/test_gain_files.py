import numpy as np
import pytest
import scipy.io

from dpe_gym import load_scenario
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = DATA / "inputs"
SITES = {"servers_file": INPUTS / "servers.csv", "users_file": INPUTS / "users.csv"}
RIGHT_DB = [[-85, -130], [-130, -85]]


def decibels(path, **fields):
    return 10 * np.log10(load_scenario(gain_file=path, gain_unit="dB", **SITES | fields).gain)


@pytest.mark.parametrize(
    ("name", "servers"),
    [
        ("gains_label_case.csv", "servers.csv"),
        ("gains_savetxt.csv", "servers.csv"),
        ("gains_label_ids.csv", "servers_ids.csv"),
        ("gains_extra_column.csv", "servers.csv"),
    ],
)
def test_labels_set_the_order(name, servers):
    np.testing.assert_allclose(decibels(INPUTS / name, servers_file=INPUTS / servers), RIGHT_DB)


@pytest.mark.parametrize(
    "text",
    [
        "user,North,South\n TRAM ,-130,-85\nkiosk,-85,-130\n",
        "# measured in dB\n# South North\n-130 -85\n-85 -130\n# the end\n",
        "# South North\n# in dB\n-130,-85\n-85,-130\n",
        "% user;South;North\nKiosk;-130;-85\nTram;-85;-130\n",
        "#South,North\n-130,-85\n-85,-130\n",
        "#,south_,nörth\nKiosk,-130,-85\nTram,-85,-130\n",
        "Gains,\n\n# South,North,\n-130,-85,\n-85,-130,\n",
        "Who,Gains,\nuser,South,North\nKiosk,-130,-85\nTram,-85,-130\n",
        ",0,1\n0,-85,-130\n1,-130,-85\n",
    ],
)
def test_labels_are_matched_however_they_are_written(write, text):
    np.testing.assert_allclose(decibels(write("g.csv", text)), RIGHT_DB)


def test_a_renamed_label_is_refused_if_the_others_contradict_the_order(write):
    with pytest.raises(ValueError, match="no label is 'North', and no server is called 'Nord'"):
        decibels(write("g.csv", "user,South,Nord\nKiosk,-130,-85\nTram,-85,-130\n"))
    with pytest.raises(ValueError, match="no label is 'Kiosk'"):
        decibels(write("g.csv", "Tram,-130,-85\nShop,-85,-130\n"))


@pytest.mark.parametrize("header", ["Nord,South", "b,a", "702,701", "# b,a", "s1,s2"])
def test_labels_that_set_no_order_get_a_warning(write, header):
    with pytest.warns(UserWarning, match="taken in the file's order"):
        np.testing.assert_allclose(decibels(write("g.csv", f"{header}\n-85,-130\n-130,-85\n")), RIGHT_DB)


def test_labels_for_sites_without_names_get_a_warning(write):
    with pytest.warns(UserWarning, match="no names or ids"):
        decibels(
            INPUTS / "gains_label_case.csv", servers_file=write("s.csv", "lat,lon\n48.21,16.36\n48.2,16.36")
        )


def test_labels_pick_the_sites_of_an_area():
    with pytest.warns(UserWarning, match="its gains are not used"):
        gain = decibels(INPUTS / "gains_label_case.csv", centre=[48.21, 16.36], radius_m=200)
    np.testing.assert_allclose(gain, [[-85]])


@pytest.mark.parametrize(
    "comment", ["# gains in dB", "# no fading", "# id of run: 7", "#gains", "user gains in dB"]
)
def test_a_comment_costs_no_column(write, comment):
    text = (INPUTS / "gains_savetxt_comment.txt").read_text().replace("# gains in dB", comment)
    gain = load_scenario(gain_file=write("g.txt", text), gain_unit="dB").gain
    np.testing.assert_allclose(10 * np.log10(gain), -100 - np.arange(8).reshape(2, 4))


@pytest.mark.parametrize("name", ["gains.mat", "gains_complex.npy"])
def test_matlab_files_and_complex_channels(name):
    gain = load_scenario(gain_file=INPUTS / name, gain_unit="linear").gain
    np.testing.assert_allclose(gain, [[1e-9, 1e-13], [1e-13, 1e-9]])


def test_complex_channels_as_text(write):
    path = write("h.csv", "(3e-5+4e-5j),3e-6-4e-6i\n1e-5,0 + 2e-5i\n")
    gain = load_scenario(gain_file=path, gain_unit="linear").gain
    np.testing.assert_allclose(gain, [[25e-10, 25e-12], [1e-10, 4e-10]])
    with pytest.raises(ValueError, match="complex channels"):
        load_scenario(gain_file=path, gain_unit="dB")


def test_a_matlab_file_with_several_matrices_asks_which(tmp_path):
    path = tmp_path / "run.mat"
    scipy.io.savemat(path, {"G": RIGHT_DB, "fc": 3.5e9, "note": "x", "power": [1, 2]})
    np.testing.assert_allclose(decibels(path), RIGHT_DB)
    scipy.io.savemat(path, {"D": np.ones((2, 2)), "G": RIGHT_DB})
    with pytest.raises(ValueError, match=r"D \(2 x 2\), G \(2 x 2\); name one in gain_variable"):
        decibels(path)
    np.testing.assert_allclose(decibels(path, gain_variable="G"), RIGHT_DB)


@pytest.mark.parametrize("name", ["gains.mat", "gains_complex.npy"])
def test_a_file_cut_short_is_refused(write, name):
    with pytest.raises(ValueError, match=name):
        load_scenario(gain_file=write(name, (INPUTS / name).read_bytes()[:-20]), gain_unit="linear")


def test_gains_from_a_workbook(workbook):
    path = workbook(gains=[[None, "South", "North"], ["Kiosk", -130, -85], ["Tram", -85, -130]])
    np.testing.assert_allclose(decibels(path), RIGHT_DB)
