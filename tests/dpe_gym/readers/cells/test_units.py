import pytest

from dpe_gym import load_scenario
from dpe_gym.readers.cells.units import in_si

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("kind", "spellings", "value"),
    [
        ("W", "mW mw dBm DBM dbm", 1e-3),
        ("W", "kW KW kw Kw", 1e3),
        ("Hz", "MHz mhz MHZ Mhz MhZ", 1e6),
        ("s", "ms MS mS", 1e-3),
        ("s", "min Min MIN", 60),
        ("m", "m M", 1),
        ("m", "mi Mi MI", 1609.344),
        ("m/s", "mph Mph MPH", 0.44704),
        ("bit", "Mb Mbit mbit MBIT MBit mBit", 1e6),
        ("bit", "MB MByte mbytes", 8e6),
        ("bps", "Mbps mbps Mb/s Mb/S mbit/s MBit/s", 1e6),
        ("bps", "MBps MB/s", 8e6),
        ("dB", "dB db DB Db", 1),
        ("dBm/Hz", "dbm/hz dbm/Hz DBM/HZ", 1),
    ],
)
def test_case_is_forgiven_where_the_meaning_is_clear(kind, spellings, value):
    for unit in spellings.split():
        amount = 0 if unit.lower() == "dbm" else 1
        assert in_si("field", f"{amount} {unit}", kind) == pytest.approx(value), unit


@pytest.mark.parametrize(
    ("kind", "spellings"),
    [
        ("W", "Mw MW"),
        ("Hz", "mHz mHZ mhZ"),
        ("s", "Ms"),
        ("m", "Mm MM"),
        ("bit", "mb mB gb KIB"),
        ("bps", "MBPS mBps mBPS mB/s mb/s MB/S"),
    ],
)
def test_case_never_swaps_mega_and_milli_or_bits_and_bytes(kind, spellings):
    for unit in spellings.split():
        with pytest.raises(ValueError, match=f"field is '1 {unit}', with an unknown or ambiguous unit"):
            in_si("field", f"1 {unit}", kind)


def test_a_cell_follows_the_same_rule(write):
    with pytest.raises(ValueError, match=r"row 2: max_power_w is '1 Mw'.*ambiguous"):
        load_scenario(users_file=write("u.csv", "x,y,max_power_w\n0,0,1 Mw\n"))


@pytest.mark.parametrize("header", ["timestampMs,x_mm,y_mm", "TIME (MS),X (MM),Y (MM)", "Time_Ms,X_Mm,Y_Mm"])
def test_capitals_in_a_heading_still_mean_milli(write, header):
    traces = load_scenario(traces_file=write("t.csv", f"{header}\n0,0,0\n2000,5000,0\n")).traces
    assert traces.time_s.tolist() == [0, 2] and traces.position_m[1].tolist() == [5, 0]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("time (Ms),x,y", "megaseconds; write ms"),
        ("time_Ms,x,y", "megaseconds; write ms"),
        ("time,x [Mm],y [Mm]", "'Mm', which is no known unit"),
    ],
)
def test_mega_in_a_heading_is_not_read_as_milli(write, header, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(traces_file=write("t.csv", f"{header}\n0,0,0\n2000,5000,0\n"))
