"""The benchmark and the commands on task scenarios."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN

import solvers
from agents import DPEVecEnv
from dpe_bench import benchmark, cli, per_user, suite
from dpe_bench.cli.scenario import scenario_text
from dpe_gym import Workload, evaluate_workload, load_scenario, rollout
from tests.helpers import read_csv

SMALL = load_scenario("sensors", name="small", n_users=4, n_servers=2, episode_length=2, task_rate_hz=0.3)


def run(methods, scenario=SMALL, instances=2, **options):
    return benchmark(methods, scenario, instances=instances, daur=False, progress=False, **options)


def in_the_env(act, workload):
    env = gym.make("DPETasks-v0", scenario=SMALL)
    (observation, _), total, ended = env.reset(options={"workload": workload}), 0, False
    while not ended:
        observation, reward, ended, *_ = env.step(act(observation, env.unwrapped.action_masks()))
        total += reward
    return total


def test_scores_and_service_are_those_worked_out_by_hand(tmp_path):
    results, workloads = run("greedy,bid_price,hindsight", out=tmp_path), suite(SMALL, 2)
    assert workloads[1] == SMALL.sample_workload(2**41 + 1)
    played = [rollout(solvers.policy("greedy", SMALL), one) for one in workloads]
    best = [solvers.hindsight(one) for one in workloads]
    found, bound = results.summary["methods"]["greedy"], sum(one.upper_bound for one in best)
    assert found["score"]["value"] == pytest.approx(sum(one.dpe for one in played) / bound)
    assert results.summary["reference"]["certified_gap"] == pytest.approx(
        1 - sum(one.dpe for one in best) / bound
    )
    assert found["dropped_share"] == pytest.approx(np.mean([one.dropped.mean() for one in played]))
    delays = [one.delay_s[~one.dropped] for one in played]
    rows = [row for row in read_csv(tmp_path / "results.csv") if row["method"] == "greedy"]
    assert [float(row["delay_s"]) for row in rows] == pytest.approx([one.mean() for one in delays])
    assert found["delay_p95_s"] == pytest.approx(np.mean([np.percentile(one, 95) for one in delays]))
    background = [
        one.energy_j[~one.dropped & (test.utility == 1)] for one, test in zip(played, workloads, strict=True)
    ]
    assert found["classes"]["background"]["energy_j"] == pytest.approx(
        np.mean([one.mean() for one in background])
    )
    assert (
        "| greedy | urgent |" in results.markdown()
        and "Service by class" in (tmp_path / "report.html").read_text()
    )
    assert run("greedy,bid_price,hindsight", out=tmp_path).rows == results.rows


def test_a_function_a_dispatcher_and_a_masked_zip_earn_what_they_do_in_the_env(tmp_path):
    def act(observation):
        return observation[1:72:9].argmax()

    class Greedy:
        def dispatch(self, decision):
            return decision.reward.argmax()

    model = MaskablePPO("MlpPolicy", DPEVecEnv(2, SMALL), n_steps=8, batch_size=16, seed=0).learn(16)
    model.save(tmp_path / "masked.zip")
    methods = {"act": act, "object": Greedy(), "model": model, "zip": str(tmp_path / "masked.zip")}
    results, workload = run(methods, instances=1, trust_pickle=True), suite(SMALL)[0]
    plain = in_the_env(lambda observation, _: act(observation), workload)
    masked = in_the_env(
        lambda seen, masks: model.predict(seen, deterministic=True, action_masks=masks)[0], workload
    )
    assert masked != in_the_env(lambda seen, _: model.predict(seen, deterministic=True)[0], workload)
    assert [row["dpe"] for row in results.rows] == pytest.approx([plain, plain, masked, masked])
    assert "zip is given the action masks." in results.markdown()


@pytest.mark.filterwarnings("error")
def test_a_zip_of_dqn_with_n_step_returns_plays_without_a_warning(tmp_path):
    model = DQN("MlpPolicy", DPEVecEnv(2, SMALL), n_steps=5, buffer_size=64, seed=0)
    model.save(tmp_path / "dqn.zip")
    (row,) = run([str(tmp_path / "dqn.zip")], instances=1, trust_pickle=True).rows
    earned = in_the_env(lambda seen, _: model.predict(seen, deterministic=True)[0], suite(SMALL)[0])
    assert row["dpe"] == pytest.approx(earned)


def test_what_cannot_play_tasks_is_named():
    for method, message in [
        ("stay", "needs a mobility scenario"),
        (per_user([abs]), "one for each of 4 users"),
        ("gnn", "DPETasks-v0 needs dispatch"),
    ]:
        with pytest.raises(ValueError, match=message):
            run([method])
    assert "from 0 to 7" in run({"wild": lambda observation: 8}).summary["methods"]["wild"]["error"]


def test_given_workloads_may_lack_positions_classes_or_tasks(tmp_path):
    absent = ("user_position_m", "server_position_m", "task_class", "class_names")
    bare = dataclasses.replace(SMALL.sample_workload(0), **dict.fromkeys(absent))
    empty = load_scenario(SMALL, task_rate_hz=0).sample_workload(0)
    results = run("greedy,lookahead", None, tests=[bare, empty], out=tmp_path)
    assert results.rows[0]["dpe"] == rollout(solvers.policy("greedy", SMALL), bare).dpe
    assert results.rows[2]["dpe"] == 0 and results.rows[2]["delay_s"] is None
    assert "utility 10 in 20 s" in results.markdown()


def test_the_commands_take_a_task_scenario(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["--field", "task_rate_hz=0.02", "--field", "episode_length=2", "--out", "plan"]
    assert not cli.app(["solve", *flags], standalone_mode=False)
    workload = Workload.from_dict(json.loads((tmp_path / "plan/workload.json").read_text()))
    solution = json.loads((tmp_path / "plan/solution.json").read_text())
    assert evaluate_workload(workload, solution["actions"]).dpe == solution["dpe"] <= solution["upper_bound"]
    assert sum(float(row["reward"]) for row in read_csv("plan/tasks.csv")) == pytest.approx(solution["dpe"])
    capsys.readouterr()
    assert not cli.app(["solve", "plan/workload.json", "--method", "local", "--json"], standalone_mode=False)
    assert set(json.loads(capsys.readouterr().out)["actions"]) <= {0, workload.n_actions - 1}


@pytest.mark.parametrize("preset", ["streets", "sensors", "stadium", "district", "factory"])
def test_the_printed_scenario_states_the_presets_values(tmp_path, preset):
    settings = [
        line[2:] for line in scenario_text(preset).splitlines() if " = " in line and line.startswith("# ")
    ]
    examples = ("data_bits", "traces_", "users_", "servers_", "tasks_file", "size_unit", "cloud_bps")
    kept = [line for line in settings if not line.startswith(examples)]
    (tmp_path / f"{preset}.toml").write_text("\n".join(kept))
    assert load_scenario(tmp_path / f"{preset}.toml") == load_scenario(preset)
