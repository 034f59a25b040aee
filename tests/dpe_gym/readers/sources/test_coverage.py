import pytest

from dpe_gym import load_scenario
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("error")

WIDE_CITY = DATA / "inputs/wide_city.txt"


def test_a_wide_city_gets_a_warning_and_its_remedies_work():
    with pytest.warns(UserWarning, match="most users have no usable link.*centre.*n_servers"):
        load_scenario("commute", traces_file=WIDE_CITY)
    load_scenario("commute", traces_file=WIDE_CITY, centre=[39.9, 116.65])
    load_scenario("commute", traces_file=WIDE_CITY, n_servers=400)


def test_site_files_are_judged_by_the_rate_that_the_evaluator_would_give(write):
    files = {
        "servers_file": write("s.csv", "x,y\n0,0\n"),
        "users_file": write("u.csv", "x,y\n10000,0\n0,10000\n"),
    }
    # 23 dBm - 165.7 dB + 164 dBm/Hz is 135 Hz, and a weak link carries that / ln 2.
    with pytest.warns(UserWarning, match="10.0 km from its nearest server, and uploads at 195 bit/s"):
        load_scenario(**files)
    load_scenario(**files, path_loss_db_at_1km=100)
    load_scenario(**files, max_power_w=40)
