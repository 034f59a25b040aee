import re

import numpy as np
import pytest
from PIL import Image

import solvers
from dpe_bench import benchmark, sweep
from dpe_bench.maintenance import sensitivity
from dpe_bench.reports import curves
from dpe_gym import load_scenario
from tests.helpers import read_csv

BRIEF = {"instances": 2, "progress": False}


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(curves, "saved", lambda figure, kind: b"")


@pytest.mark.parametrize(
    ("preset", "method", "vary"),
    [
        ("paper", "greedy", {"bandwidth_hz": ["1 MHz", 5e6]}),
        ("commute", "a3", {"movement": ["waypoints", "gauss_markov"]}),
        ("sensors", "greedy", {"task_rate_hz": np.array([0.05, 0.2]), "n_servers": [1, 2]}),
    ],
)
def test_a_row_is_the_benchmark_at_that_value(preset, method, vary):
    scenario = load_scenario(preset, n_users=5, episode_length=2)
    found = sweep([method], scenario, vary=vary, **BRIEF)
    for row, values in zip(found.rows, zip(*vary.values(), strict=True), strict=True):
        changed = load_scenario(scenario, **dict(zip(vary, values, strict=True)))
        expected = benchmark([method], changed, daur=False, **BRIEF).summary["methods"][method]
        assert [row["score"], row["score_low"], row["score_high"]] == list(expected["score"].values())
        for name in ("dpe", "delay_s", "delay_p95_s", "energy_j", "dropped_share", "jain_index"):
            assert row[f"{name}_low"] <= row[name] == pytest.approx(expected[name])
    assert len(found.figure("delay_s").axes[0].containers) == 1


def test_the_command_writes_a_papers_figures_with_a_gap_for_an_agent_of_one_size(dpe, tmp_path):
    output = dpe(
        "sweep --vary n_users=4,10 --methods ppo,<b>=gucaa,=heuristic --instances 2 --out out", code=2
    )
    assert "'=heuristic'" in output.err and not (tmp_path / "out").exists()
    output = dpe("sweep --vary n_users=4,10 --methods ppo,<b>=gucaa,@h=heuristic --instances 2 --out out")
    assert "ppo leaves a gap at n_users 4: " in output.out
    rows = {(row["n_users"], row["method"]): row for row in read_csv(tmp_path / "out/sweep.csv")}
    assert len(rows) == 6 and ("4", "'@h") in rows
    assert rows["4", "ppo"]["score"] == "" and "4 users x 2 servers" in rows["4", "ppo"]["note"]
    assert float(rows["10", "ppo"]["score"]) > 0.99
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page
    for name in ("score", "dpe", "delay_s", "energy_j", "dropped_share", "jain_index"):
        pdf = (tmp_path / f"out/{name}.pdf").read_bytes()
        assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and b"/Type3" not in pdf
        assert Image.open(tmp_path / f"out/{name}.png").width == 3.5 * 300


def test_curves_differ_without_their_colours_and_the_axis_has_a_unit():
    rows = [
        {"bandwidth_hz": hz, "method": str(index), "score": 1.0, "score_low": None, "score_high": None}
        for hz in (5e6, 1e6)
        for index in range(20)
    ]
    (axes,) = curves.column_figure(rows, "bandwidth_hz", "score", "Score").axes
    lines = [curve.lines[0] for curve in axes.containers]
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == 20
    assert axes.get_xlabel() == "Bandwidth (MHz)" and list(lines[0].get_xdata()) == [1, 5]


def test_it_carries_on_with_further_values_and_replaces_nothing_unasked(dpe, tmp_path, no_pictures):
    command = "sweep --instances 2 --out out --vary"
    dpe(f"{command} max_power_w=20mW,23dBm --methods gucaa")
    assert "8 results were already in" in dpe(f"{command} max_power_w=0.01W,20mW,23dBm --methods gucaa").out
    before = (tmp_path / "out/sweep.csv").read_text()
    assert (
        "also has max_power_w=0.01;" in dpe(f"{command} max_power_w=20mW,23dBm --methods gucaa", code=2).err
    )
    assert "different settings" in dpe(f"{command} max_power_w=1W,10mW,20mW,23dBm --methods zero", code=2).err
    assert "different settings" in dpe(f"{command} n_users=3 --methods gucaa", code=2).err
    assert (tmp_path / "out/sweep.csv").read_text() == before and not (
        tmp_path / "out/max_power_w=1"
    ).exists()
    dpe(f"{command} max_power_w=1 --methods zero --overwrite")
    assert "4 results were already in" in dpe(f"{command} max_power_w=1 --methods zero").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary n_users=10,0", "n_users=0: n_users is 0"),
        ("--vary n_user=3,4", "did you mean 'n_users'"),
        ("--vary n_users", "must be FIELD=A,B"),
        ("--vary bandwidth_hz=1,5MHz", "1 has no unit"),
        ("--vary bandwidth_hz=1MHz,1000kHz", "the same value"),
        ("--vary bandwidth_hz=1MHz,2W", "unknown or ambiguous unit"),
        ("--vary n_users=3,4 --vary n_servers=2", "as many values"),
        ("--vary n_users=3,4 --field n_users=5", "varied and also set"),
        ("--vary server_cpu_hz=[1e9,2e9],[1e9,2e9,3e9]", "server_cpu_hz has shape (3,)"),
        ("--vary n_users=3,4 --methods gucaa,gredy", "did you mean 'greedy'"),
        ("--vary n_users=3,4 --methods ppo", "no ppo agent is shipped"),
    ],
)
def test_all_is_checked_before_anything_runs(dpe, tmp_path, flags, message):
    assert message in dpe(f"sweep {flags} --out out", code=2).err
    assert not (tmp_path / "out").exists()


def test_a_function_of_one_size_leaves_a_gap_and_a_rule_follows_the_scenario():
    scenario = load_scenario("commute", n_users=3, episode_length=3)
    methods = [lambda observation: np.zeros(30), solvers.policy("a3", scenario, margin_db=1)]
    found = sweep(iter(methods), scenario, vary={"n_users": [3, 4]}, **BRIEF)
    assert [(row["method"], row["dpe"] is None) for row in found.rows] == [
        ("<lambda>", False),
        ("a3(margin_db=1)", False),
        ("<lambda>", True),
        ("a3(margin_db=1)", False),
    ]
    assert "leaves a gap at n_users 4: failed" in found.markdown()


def test_the_sensitivity_command_keeps_its_files(tmp_path, no_pictures):
    (tmp_path / "tiny.toml").write_text('preset = "commute"\nn_users = 3\nepisode_length = 2')
    sensitivity.main(tmp_path, str(tmp_path / "tiny.toml"), "stay,optimal", 2)
    free = read_csv(tmp_path / "state_bits.csv")[1]
    assert list(free) == ["state_mb", "method", "value", "low", "high", "migrations_per_user"]
    assert (free["state_mb"], free["method"]) == ("0", "optimal") and float(free["value"]) > 0.995
