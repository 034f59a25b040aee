import json
import re
import shutil

import numpy as np
import pytest
from PIL import Image

import solvers
from dpe_bench.paper.runner import EXPERIMENTS
from dpe_gym import Allocation, Episode, Instance, evaluate, evaluate_episode, load_scenario
from dpe_gym.model.allocation import RATIOS
from tests.helpers import DATA, REFERENCE_CASES, read_csv, sample


def test_solve_prints_one_json_object(dpe, tmp_path):
    case = REFERENCE_CASES[3]
    (tmp_path / "case.json").write_text(json.dumps(case["instance"]))
    (tmp_path / "chatty.py").write_text(
        "print('hello')\ndef policy(observation):\n print('again'); return [0] * 80"
    )
    found = json.loads(dpe("solve case.json --gap 1e-6 --json").out)
    assert set(found) == {"format", "allocation", "dpe", "local_dpe", "server_dpe", "upper_bound", "status"}
    assert found["server_dpe"] == pytest.approx(case["best"]["server_dpe"], rel=1e-6)
    assert json.loads(dpe("solve case.json --method chatty:policy --json").out)["upper_bound"] is None
    assert json.loads(dpe("solve case.json --method ppo --json").out)["dpe"] == pytest.approx(
        found["dpe"], rel=0.01
    )
    drawn = json.loads(dpe("solve --scenario mixed --seed 3 --method rucaa --json").out)
    assert drawn["dpe"] == solvers.solve(sample("mixed", 3), "rucaa", seed=3).dpe


def test_solve_writes_the_allocation_for_sites(dpe, tmp_path):
    (tmp_path / "s.csv").write_text(
        "SITE_ID,LATITUDE,LONGITUDE,NAME\n7,-37.81,144.96,=1+1\n8,-37.815,144.965,$\\x$ <b>\n"
    )
    (tmp_path / "u.csv").write_text(
        "Latitude,Longitude\n-37.8101,144.9601\n-37.8151,144.9651\n-37.812,144.961\n"
    )
    assert "3 users x 2 servers: optimal" in dpe("solve --servers s.csv --users u.csv --out here").out
    rows = read_csv(tmp_path / "here/allocation.csv")
    assert [row["server_name"] for row in rows[:2]] == ["'=1+1", "$\\x$ <b>"]
    instance = Instance.from_dict(json.loads((tmp_path / "here/instance.json").read_text()))
    allocation = Allocation(**{name: [float(row[name]) for row in rows] for name in ("server", *RATIOS)})
    assert (
        evaluate(instance, allocation).dpe == json.loads((tmp_path / "here/solution.json").read_text())["dpe"]
    )
    assert (tmp_path / "here/map.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in dpe("solve --out here", code=2).err


def test_solve_writes_an_episodes_plan_and_animation(dpe, tmp_path):
    fields = "--field n_users=3 --field episode_length=4 --state-bits 1MB"
    assert "hindsight on 3 users x 4 servers, 4 slots" in dpe(f"solve {fields} --out here").out
    episode = Episode.from_dict(json.loads((tmp_path / "here/episode.json").read_text()))
    assert episode == load_scenario("commute", n_users=3, episode_length=4, state_bits=8e6).sample_episode(0)
    rows = read_csv(tmp_path / "here/plan.csv")
    plan = [
        Allocation(
            **{name: [float(row[name]) for row in rows[first : first + 3]] for name in ("server", *RATIOS)}
        )
        for first in range(0, 12, 3)
    ]
    solution = json.loads((tmp_path / "here/solution.json").read_text())
    assert sum(slot.dpe for slot in evaluate_episode(episode, plan)) == pytest.approx(solution["dpe"])
    assert sum(int(row["migrated"]) for row in rows) == solution["migrations"]
    with Image.open(tmp_path / "here/map.gif") as animation:
        assert animation.n_frames == 4
    stayed = json.loads(dpe("solve here/episode.json --method stay --json").out)
    assert stayed["migrations"] == 0 and stayed["dpe"] <= solution["upper_bound"]


def test_commands_say_what_they_read_from_files(dpe, tmp_path):
    (tmp_path / "masts.csv").write_text("a,144.96,-37.81\nb,144.96,-37.81\nc,144.97,-37.81\nd,151.2,-33.87\n")
    flags = (
        "--servers masts.csv --columns longitude=2 --columns latitude=3 --centre -37.81,144.96 --radius 2km"
    )
    output = dpe(f"solve {flags} --merge-within 0 --json")
    assert "masts.csv" in output.err and max(json.loads(output.out)["allocation"]["server"]) <= 1
    assert "masts.csv" in dpe(f"bench {flags} --methods gucaa --instances 1 --no-daur").out


def test_a_short_trace_can_be_solved_but_not_split(dpe):
    trace = shutil.copy(DATA / "inputs/trace_long.csv", "trace.csv")
    assert "slots" in dpe(f"solve --traces {trace} --method stay").out
    error = dpe(f"bench --traces {trace} --methods stay --out out", code=2).err
    assert "too short" in error and error.count("\n") == 1


def test_a_method_that_always_fails_fails_the_command(dpe):
    output = dpe("bench --methods gucaa,math:sqrt --instances 2 --out out", code=1)
    assert re.search(r"math:sqrt +failed: TypeError", output.out) and "math:sqrt failed" in output.err


@pytest.mark.parametrize("command", ["", "bench", "sweep", "tune", "train", "solve", "reproduce", "scenario"])
def test_h_is_help(dpe, command):
    assert dpe(f"{command} -h").out.startswith("Usage: dpe")


def test_counts_may_be_written_with_an_exponent(dpe):
    assert "paper, 10 test" in dpe("bench --methods gucaa --instances 1e1").out
    assert "optimal on" in dpe("solve --option work_limit=1e6").out


@pytest.mark.parametrize("preset", ["commute", "festival", "metro", "sensors", "factory"])
def test_a_printed_scenario_states_the_presets_values(dpe, tmp_path, preset):
    lines = dpe(f"scenario {preset}").out.splitlines()
    setting = re.compile(r"# (?!data_bits|centre|columns|cloud_bps)\w+(?<!_file|_unit) = ")
    stated = [line[2:] for line in lines if setting.match(line)]
    (tmp_path / f"{preset}.toml").write_text("\n".join(stated))
    assert load_scenario(f"{preset}.toml") == load_scenario(preset)


def test_a_scenario_file_works_in_every_command(dpe, tmp_path):
    (tmp_path / "mine.toml").write_text(dpe("scenario hotspot").out.replace("# n_users = 30", "n_users = 4"))
    assert "4 users x 4 servers" in dpe("solve --scenario mine.toml").out
    assert "Saved in runs/ppo" in dpe("train --scenario mine.toml --steps 2.048e3").out
    for folder in ("mine", "mine-2"):
        assert "runs/ppo" in dpe("bench --scenario mine.toml --methods runs/ppo --instances 2 --no-daur").out
        assert [row["scenario"] for row in read_csv(tmp_path / "results" / folder / "results.csv")] == [
            "mine"
        ] * 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve absent.json", "absent.json: cannot be read"),
        ("solve --scenario papr", "did you mean 'paper'"),
        ("solve --method daur --gap 0.1", "unknown daur option 'gap'"),
        ("solve --method math:sqrt", "method 'math:sqrt' failed: TypeError"),
        ("solve --seed -1", "seed is -1"),
        ("solve --option gap", "NAME=VALUE"),
        ("bench --instances 0 --out x", "instances is 0"),
        ("bench --instances many", "--instances"),
        ("bench --instances 2.5", "'2.5' is no whole number"),
        ("bench --field state_bit=1", "did you mean 'state_bits'"),
        ("bench --state-bits 1MB --field state_bits=2", "give one of them"),
        ("solve --method stay", "stay needs a mobility scenario"),
        ("solve --scenario commute --option depth=3", "unknown hindsight option 'depth'"),
        ("bench --jobs 0 --out x", "jobs"),
        ("train --algo a2c", "unknown algo 'a2c'"),
        ("train --steps 0", "steps is 0"),
        ("train --set seed=3", "unknown setting 'seed'"),
        ("train --resume", "no checkpoint"),
        ("reproduce bandwith --out x", "did you mean 'bandwidth'"),
        ("scenario town", "unknown preset 'town'"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(dpe, command, message):
    output = dpe(command, code=2)
    assert message in output.err and output.err.count("\n") == 1 and not output.out


def test_reproduce_runs_every_experiment(dpe, tmp_path):
    dpe("reproduce bandwidth --draws 2 --out out")
    assert [path.name for path in tmp_path.glob("out/*.png")] == ["bandwidth.png"]
    assert "different settings" in dpe("reproduce --draws 3 --out out", code=2).err
    dpe("reproduce --draws 2 --out out")
    assert all(read_csv(tmp_path / f"out/{name}.csv") for name in EXPERIMENTS)
    assert (tmp_path / "out/report.html").read_text().count("data:image/png") == len(EXPERIMENTS)
    row = next(row for row in read_csv(tmp_path / "out/bandwidth.csv") if row["method"] == "gucaa")
    draws = [solvers.solve(sample(seed=2**41 + draw, bandwidth_hz=1e6), "gucaa").dpe for draw in range(2)]
    assert float(row["dpe"]) == pytest.approx(np.mean(draws))
    for row in read_csv(tmp_path / "out/numbers.csv"):
        if row["quantity"].startswith("DPE") and "mixed" not in row["quantity"]:
            assert abs(float(row["relative_difference"])) < 0.1, row
