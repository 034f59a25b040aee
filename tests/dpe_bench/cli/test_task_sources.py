"""The commands on a task log, and on a user's arrivals function."""

import pickle

import agents.saving
from dpe_bench.running import tuning
from dpe_gym import DPETasksEnv, load_scenario
from dpe_gym.envs.tasks.observation import scales_of
from dpe_gym.scenarios.models import ARRIVALS

MODULE = """
import dpe_gym

def small_tasks(rng, scenario, duration_s):
    return {"arrival_s": rng.uniform(0, duration_s, rng.integers(6)), "data_bits": 1e4}

dpe_gym.register_arrivals("small_tasks", small_tasks)
"""


def test_a_log_is_benchmarked_and_its_reading_printed(dpe, tmp_path):
    (tmp_path / "log.csv").write_text(
        "time,size,note\n" + "".join(f"{40 * k},{k + 1},x\n" for k in range(60))
    )
    command = "bench --tasks log.csv --methods greedy --instances 2 --no-daur --out run"
    printed = dpe(f"{command} --size-unit MB").out
    assert "60 tasks in 2,360 s" in printed and "size from size in MB; not used: note" in printed
    assert "TaskLog(60 tasks" in (tmp_path / "run/summary.json").read_text()


def test_an_agent_keeps_its_scales_without_its_arrivals_function(dpe, tmp_path, registry):
    (tmp_path / "my_tasks.py").write_text(MODULE)
    dpe("train --import my_tasks --arrivals small_tasks --steps 64 --set validation_instances=3 --out run")
    scales = scales_of(load_scenario("sensors", arrivals="small_tasks"))
    ARRIVALS.registered.clear()
    stored = agents.saving.trained_scenario(agents.saving.read_description(tmp_path / "run"))
    assert scales.per_bit == 1e-4 and scales_of(pickle.loads(pickle.dumps(stored))) == scales
    env = DPETasksEnv(episode_length=1)
    env.reset(seed=0)
    assert env.action_space.contains(agents.load(tmp_path / "run").dispatch(env.decision))


def test_tune_and_bench_take_one_preset_for_task_flags(dpe, monkeypatch):
    monkeypatch.setattr(tuning, "_fit", lambda *_: {"options": {"fit": False}, "dpe": 1, "default_dpe": 0})
    fields = "--arrivals periodic --field n_users=2 --field episode_length=1 --instances 1"
    dpe(f"tune {fields} --methods bid_price")
    assert "bid_price" in dpe(f"bench {fields} --methods bid_price --no-daur --tuned tuned.json").out


def test_none_switches_the_cloud_off(dpe, tmp_path):
    (tmp_path / "cloud.toml").write_text('preset = "sensors"\nepisode_length = 1\ncloud_bps = 1e7\n')
    command = "solve --scenario cloud.toml --method greedy"
    assert "cloud 100.0%" in dpe(command).out
    assert ", cloud " not in dpe(f"{command} --field cloud_bps=none").out


def test_a_log_in_place_of_a_test_is_pointed_to_its_flag(dpe):
    assert "give it as --tasks" in dpe("solve log.csv", code=2).err
