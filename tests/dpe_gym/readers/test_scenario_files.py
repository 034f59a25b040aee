import tomllib

import gymnasium as gym
import numpy as np
import pytest

from dpe_bench.cli.scenario import scenario_text
from dpe_gym import load_scenario

SERVERS = "name,latitude,longitude,bandwidth_hz\nNörd,-37.81,144.96,2500000.5\nSouth,-37.82,144.97,5e6\n"


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("bandwidth_hz", "10 MHz", 1e7),
        ("server_cpu_hz", "2.5ghz", 2.5e9),
        ("max_power_w", "23 dBm", 0.19952623),
        ("max_power_w", "200 mW", 0.2),
        ("block_bits", "2 MB", 16e6),
        ("block_bits", "2 Mb", 2e6),
        ("link_bps", "15 mbps", 15e6),
        ("link_bps", "15 MBps", 120e6),
        ("radius_m", "1.5 km", 1500),
        ("noise_dbm_per_hz", "-174 dBm/Hz", -174),
    ],
)
def test_units(field, text, value):
    assert getattr(load_scenario(**{field: text}), field) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('bandwith_hz = "1 MHz"', "did you mean 'bandwidth_hz'"),
        ('bandwidth_hz = "1 MB"', "bandwidth_hz .* unit"),
        ('block_bits = "2 mb"', "ambiguous"),
        ("bandwidth_hz = 10 MHz", "need quotes"),
        ('preset = "hotspott"', "did you mean 'hotspot'"),
        ('preset = "mixed"\nn_servers = 3', "server_cpu_hz has shape"),
        ("n_users = 10_000_000", "limit"),
        ("\n", "empty"),
        ('users_file = "absent.csv"', "absent.csv: cannot be read"),
    ],
)
def test_a_bad_scenario_names_file_and_cause(write, text, message):
    with pytest.raises(ValueError, match=f"mine.toml.*{message}"):
        load_scenario(write("mine.toml", text))


@pytest.mark.parametrize("preset", ["paper", "hotspot", "mixed", "city"])
def test_the_printed_scenario_states_the_presets_values(write, preset):
    text = scenario_text(preset)
    assert tomllib.loads(text) == {"preset": preset}
    settings = [line[2:] for line in text.splitlines() if " = " in line and line.startswith("# ")]
    stated = "\n".join(
        line for line in settings if not line.startswith(("data_bits", "gain_", "users_", "servers_"))
    )
    assert load_scenario(write(f"{preset}.toml", stated)) == load_scenario(preset)


def test_sites_are_relative_to_the_file_and_sampled_with_their_columns(write):
    write("users.csv", "name,x,y,max_power_w\n" + "".join(f"u{i},{i * 10},0,{i + 1}\n" for i in range(9)))
    path = write("mine.toml", 'preset = "hotspot"\nusers_file = "users.csv"\nn_users = 3')
    env, seen = gym.make("DPE-v0", scenario=str(path)), set()
    for seed in range(8):
        env.reset(seed=seed)
        instance = env.unwrapped.instance
        rows = np.array([int(name[1:]) for name in instance.user_names])
        assert (instance.max_power_w == rows + 1).all() and (
            instance.user_position_m[:, 0] == rows * 10
        ).all()
        seen.add(instance.user_names)
    assert len(seen) > 1 and instance.gain.shape == (3, 4)


def test_degrees_become_true_distances(write):
    north, south = load_scenario(servers_file=write("s.csv", SERVERS)).server_position_m
    assert north - south == pytest.approx([-1111.95 * np.cos(np.radians(37.815)), 1111.95], rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize(
    "content",
    [
        SERVERS.encode("utf-8-sig"),
        SERVERS.encode("utf-16"),
        SERVERS.encode("utf-16-be"),
        SERVERS.encode("cp1252"),
        SERVERS.replace("\n", "\r\n"),
        SERVERS.replace(",", ";").replace(".", ","),
        SERVERS.replace(",", "\t"),
        SERVERS.replace("name,latitude,longitude,bandwidth_hz", " Name , LAT , lng , Bandwidth Hz"),
        ",name,lat,lon,bandwidth_hz,owner\n0,Nörd,-37.81,144.96,2500000.5,x\n1,South,-37.82,144.97,5 MHz,y\n",
        "Our sites, 2024\n\n" + SERVERS.replace("\n", "\n,,,\n\n"),
    ],
    ids=range(10),
)
def test_an_ordinary_file_reads_as_the_clean_one(write, content):
    assert load_scenario(servers_file=write("a.csv", content)) == load_scenario(
        servers_file=write("b.csv", SERVERS)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon\n144.96,-37.81\n", "row 2.*swapped"),
        ("lat,lon\n48.1,11.5\n48.11,11.51\n11.52,48.12\n", "row 4.*swapped"),
        ("lat,lon\n1,2\n\n,3\n", "row 4.*latitude is empty"),
        ("x,y,bandwidth_hz\n1,2,-5\n", "row 2.*bandwidth_hz is -5"),
        ('x,y\n"1,234",5\n', "row 2.*could be"),
        ("x;y;server_cpu_hz\n1;2;500.000\n", "row 2.*could be"),
        ('x,y,name\n1,2,"Tower A\n3,4,B\n', "row 2.*quote is not closed"),
        ("name,x,y\n#1,,\n", "row 2.*x is empty"),
        ("a,b\n1,2\n", "no header"),
        ("x,y\n", "0 rows"),
    ],
)
def test_a_wrong_site_file_names_row_and_cause(write, text, message):
    with pytest.raises(ValueError, match=f"sites.csv.*{message}"):
        load_scenario(servers_file=write("sites.csv", text))


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(201 * 2**20)
    with pytest.raises(ValueError, match="larger than the limit of 200 MB"):
        load_scenario(users_file=tmp_path / "huge.csv")


def test_a_far_site_gets_a_warning(write):
    with pytest.warns(UserWarning, match="row 5.* km from the rest"):
        load_scenario(
            servers_file=write("s.csv", SERVERS + "East,-37.8,144.98,1e6\nSydney,-33.87,151.2,1e6\n")
        )


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("1e-10,0\n1e-12,1e-11\n1e-13,1e-9\n", "linear"),
        (",0,1\n0,-100,-inf\n1,-120,-110\n2,-130,-90\n", "dB"),
        ("Measured gains\nuser;north;south\nann;-100,0;-inf\nbo;-120;-110\ncy;-130;-90\n", "db"),
        ("0,1\n1e-10,0\n1e-12,1e-11\n1e-13,1e-9\n", "linear"),
        ("ue,101,102\n7,1e-10,0\n8,1e-12,1e-11\n9,1e-13,1e-9\n", "linear"),
        ("Gains,,\n,a,b\n0,1e-10,0\n1,1e-12,1e-11\n2,1e-13,1e-9\n", "linear"),
        (None, "linear"),
    ],
)
def test_measured_gains_replace_path_loss(write, tmp_path, text, unit):
    gain = np.array([[1e-10, 0], [1e-12, 1e-11], [1e-13, 1e-9]])
    np.save(tmp_path / "g.npy", gain)
    path = write("g.csv", text) if text else tmp_path / "g.npy"
    np.testing.assert_allclose(load_scenario(gain_file=path, gain_unit=unit).sample(5).gain, gain)


def test_gains_follow_the_sites_names(write):
    sites = {
        "servers_file": write("s.csv", SERVERS),
        "users_file": write("u.csv", "name,lat,lon\nann,-37.8,144.9\nbo,-37.8,145"),
    }
    gains = write("g.csv", "user,South,Nörd\nbo,0.1,0.2\nann,0.3,0.4")
    assert load_scenario(gain_file=gains, gain_unit="linear", **sites).gain.tolist() == [
        [0.4, 0.3],
        [0.2, 0.1],
    ]


@pytest.mark.parametrize(
    "text", ["user,a,b\nu0,,\nu1,-90,-95", "a,b\nNA,NA\n-90,-95", "\nNA,NA\n-90,-95", "\nu0,,\nu1,-90,-95"]
)
def test_a_first_user_without_gains_is_not_taken_for_a_heading(write, text):
    with pytest.raises(ValueError, match="row 2"):
        load_scenario(gain_file=write("g.csv", text), gain_unit="dB")


def test_wrong_gains_are_refused(write, tmp_path):
    with pytest.raises(ValueError, match=r"g.csv, row 2: server 1 has -90; a linear gain"):
        load_scenario(gain_file=write("g.csv", "1e-9,1e-9\n1e-9,-90\n"), gain_unit="linear")
    with pytest.raises(ValueError, match=r"row 3: 'Total' looks like a summary"):
        load_scenario(gain_file=write("g.csv", "ann,-90\nbo,-95\nTotal,-185\n"), gain_unit="dB")
    with pytest.raises(ValueError, match="gain_unit is None"):
        load_scenario(gain_file=tmp_path / "g.csv")
    np.save(tmp_path / "pickled.npy", np.array([[{}]], dtype=object))
    with pytest.raises(ValueError, match=r"pickled\.npy"):
        load_scenario(gain_file=tmp_path / "pickled.npy", gain_unit="linear")
