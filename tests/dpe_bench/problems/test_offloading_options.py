"""The benchmark and the commands under the cost objective, a cloud and a status interval."""

import dataclasses
import json
import re

import numpy as np
import pytest

import solvers
from dpe_bench import benchmark, cli, suite, sweep
from dpe_bench.problems import PROBLEMS
from dpe_bench.running import cache, tuning
from dpe_gym import load_scenario, rollout
from dpe_gym.envs.tasks.rendering import schedule_figure
from tests.helpers import read_csv

SIZE = {"n_users": 4, "n_servers": 2, "episode_length": 2, "task_rate_hz": 0.2}
SMALL = load_scenario("sensors", name="small", **SIZE)
CLOUD = load_scenario(SMALL, cloud_bps=3e5)
COST = load_scenario(CLOUD, objective="cost")
STALE = load_scenario(SMALL, status_interval_s=20)


def run(methods, scenario, instances=2, daur=False, **options):
    return benchmark(methods, scenario, instances=instances, daur=daur, progress=False, **options)


def played(method, scenario):
    return [rollout(solvers.policy(method, scenario), workload) for workload in suite(scenario, 2)]


def test_the_cost_its_bound_and_the_shares_are_those_worked_out_by_hand(tmp_path):
    methods = {name: name for name in ("local", "greedy", "hindsight")} | {"broken": lambda observation: -1}
    results, workloads = run(methods, COST, out=tmp_path), suite(COST, 2)
    bound = np.mean([solvers.hindsight(one).cost_lower_bound / one.n_tasks for one in workloads])
    local, greedy = (np.mean([one.cost.mean() for one in played(name, COST)]) for name in ("local", "greedy"))
    assert list(results.summary["methods"]) == ["hindsight", "greedy", "local", "broken"]
    found = results.summary["methods"]["local"]
    assert (found["cost"], found["cost_lower_bound"]) == pytest.approx((local, bound))
    assert found["cost_over_bound"]["value"] == pytest.approx(local / bound)
    assert found["cost_over_bound_minus_greedy"]["value"] == pytest.approx((local - greedy) / bound)
    best = results.summary["methods"]["hindsight"]["cost"]
    assert results.summary["reference"]["certified_gap"] == pytest.approx(best / bound - 1)

    rows = read_csv(tmp_path / "results.csv")
    for row in rows:
        assert sum(
            float(row[f"{at}_share"]) for at in ("device", "server", "cloud", "dropped")
        ) == pytest.approx(1)
    in_cloud = [np.mean((one.actions == 7) & ~one.dropped) for one in played("greedy", COST)]
    assert [float(row["cloud_share"]) for row in rows if row["method"] == "greedy"] == in_cloud != [0, 0]
    all_dropped = np.mean([np.mean(one.utility * 2 * one.delay_weight * one.deadline_s) for one in workloads])
    assert results.summary["methods"]["broken"]["cost"] == pytest.approx(all_dropped)

    assert "| method | cost / bound | minus greedy | cost | lower bound |" in results.markdown()
    for name in ("table.md", "table.tex", "report.html"):
        assert "DPE" not in re.sub(r'base64,[^"]*', "", (tmp_path / name).read_text())


def test_the_tables_under_cost_fit_a_page_and_keep_the_paired_interval():
    results = run("hindsight,least_delay,power_of_two", COST, daur=True)
    lines = [line for line in results.markdown().splitlines() if line.startswith("|")]
    assert max(map(len, lines)) <= 100 and lines[2].count("[") == 2 and "lower bound" in lines[0]


def test_the_clouds_dpe_is_neither_local_nor_a_servers_and_defaults_add_no_column():
    row, result = run("greedy", CLOUD).rows[0], played("greedy", CLOUD)[0]
    assert (
        row["cloud_dpe"] == pytest.approx(result.reward[result.actions == 7].sum()) and row["cloud_dpe"] > 0
    )
    assert row["local_dpe"] + row["server_dpe"] + row["cloud_dpe"] == pytest.approx(row["dpe"])
    added = row.keys() - run("greedy", SMALL).rows[0].keys()
    assert added == {"cloud_dpe", "device_share", "server_share", "cloud_share"}


def test_centralised_methods_are_left_out_or_refused_under_an_interval(tmp_path):
    results = run(None, STALE, instances=1, daur=True)
    assert results.summary["methods"].keys() & {"power_of_two", "daur", "lookahead"} == {"power_of_two"}
    assert results.summary["settings"]["references"] == ["hindsight"] and "Centralised" in results.markdown()
    for method in ("daur", "lookahead", solvers.policy("lookahead", SMALL, fit=False)):
        with pytest.raises(ValueError, match="is centralised"):
            run(["greedy", method], STALE, out=tmp_path)
    assert not list(tmp_path.iterdir()) and tuning.tunable(STALE) == ["bid_price"]


def test_a_sweep_over_the_interval_computes_one_bound(tmp_path, monkeypatch):
    monkeypatch.setenv("DPE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_WORTH_KEEPING_S", 0)
    run("local", SMALL, fresh=True)
    planned, hindsight = [], solvers.hindsight
    monkeypatch.setattr(solvers, "hindsight", lambda test: planned.append(test) or hindsight(test))
    methods = ["greedy", solvers.policy("daur", SMALL)]
    found = sweep(methods, SMALL, vary={"status_interval_s": [0, 20]}, instances=1, progress=False)
    assert len(planned) == 1 and [row["score"] is None for row in found.rows] == [False, False, False, True]
    assert found.rows[2]["dpe"] == played("greedy", STALE)[0].dpe and found.rows[0]["device_share"] > 0
    run("local", load_scenario(SMALL, serial_uploads=True), instances=1)
    assert len(planned) == 2


def test_only_the_bound_of_a_preset_serves_another_interval():
    results = run("hindsight", load_scenario("sensors", status_interval_s=30), instances=1)
    assert results.summary["methods"]["hindsight"]["shipped"] == 1
    assert results.rows[0]["upper_bound"] == run("hindsight", "sensors", instances=1).rows[0]["upper_bound"]


def test_a_sweep_leads_with_the_measure_that_all_its_points_have():
    options = {"instances": 2, "progress": False}
    by_load = sweep("greedy", COST, vary={"task_rate_hz": [0.1, 0.2]}, **options)
    assert by_load.figure().axes[0].get_ylabel() == "Cost / lower bound" and "DPE" not in by_load.markdown()
    bounds = [row["cost_lower_bound"] for row in by_load.rows]
    assert any(list(line.get_ydata()) == bounds for line in by_load.figure("cost").axes[0].lines)
    mixed = sweep("greedy", CLOUD, vary={"objective": ["dpe", "cost"]}, **options)
    under_dpe, under_cost = mixed.rows
    assert mixed.markdown().startswith("| score at") and under_dpe["score"] and under_cost["score"]
    assert under_dpe["cost"] is under_cost["dpe"] is None
    assert under_cost["cost_over_bound"] == by_load.rows[1]["cost_over_bound"]


def test_given_workloads_bring_their_options_and_cycles():
    drawn = COST.sample_workload(0)
    workload = dataclasses.replace(drawn, cycles_per_bit=np.linspace(100, 300, drawn.n_tasks))
    empty = load_scenario(COST, task_rate_hz=0).sample_workload(0)
    cost = rollout(solvers.policy("greedy", COST), workload).cost.mean()
    for scenario in (SMALL, None):
        summary = run("greedy", scenario, tests=[workload, empty]).summary
        assert summary["methods"]["greedy"]["cost"] == pytest.approx(cost)
        assert summary["methods"]["greedy"]["cost_over_bound"]["value"] >= 1
        assert summary["scenario"]["cloud_bps"] == 3e5
    assert np.allclose(summary["scenario"]["server_cycles_per_bit"], 200)
    with pytest.raises(ValueError, match="its objective is dpe"):
        run("greedy", None, tests=[workload, CLOUD.sample_workload(0)])


def test_only_a_reward_may_be_observed_as_negative():
    frames, is_impossible = np.zeros((1, 8 * 9 + 6), np.float32), PROBLEMS[COST.problem].is_impossible
    frames[0, 1:72:9] = -1
    assert not is_impossible(frames, 4)
    frames[0, 73] = -1
    assert is_impossible(frames, 4)


def test_solve_and_tune_report_the_cost(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fields = [
        f"--field={name}={value}" for name, value in (SIZE | {"objective": "cost", "cloud_bps": 3e5}).items()
    ]
    fields.append("--scenario=sensors")
    assert not cli.app(["solve", *fields, "--out", "plan"], standalone_mode=False)
    best, solution = (
        solvers.hindsight(COST.sample_workload(0)),
        json.loads((tmp_path / "plan/solution.json").read_text()),
    )
    assert (solution["cost"], solution["cost_lower_bound"]) == pytest.approx(
        (best.cost, best.cost_lower_bound)
    )
    assert sum(float(row["cost"]) for row in read_csv("plan/tasks.csv")) == pytest.approx(best.cost)
    assert not cli.app(["tune", *fields, "--methods", "bid_price", "--instances", "1"], standalone_mode=False)
    printed, tuned = capsys.readouterr().out, json.loads((tmp_path / "tuned.json").read_text())
    assert f"{best.cost_gap:.4%} of the lower bound" in printed and "DPE" not in printed
    validation = COST.sample_workload(2**40)
    costs = [
        rollout(solvers.policy("bid_price", COST, fit=fit), validation).cost.mean() for fit in (True, False)
    ]
    assert tuned["methods"]["bid_price"]["cost"] == pytest.approx(min(costs))


def test_the_schedules_title_counts_only_the_tasks_that_were_played():
    result = played("greedy", COST)[0]
    title = schedule_figure(suite(COST)[0], result.actions[:5]).get_suptitle()
    assert title.endswith(f"mean cost {result.cost[:5].mean():.4g}")


def test_an_agent_gets_a_note_on_the_options_that_it_never_learned():
    short = load_scenario("sensors", episode_length=1, task_rate_hz=0.02)
    assert "never trained" not in run("dqn", short, instances=1).markdown()
    changed = load_scenario(short, objective="cost", cloud_bps=3e5)
    assert 'never trained with a cloud or the objective "cost"' in run("dqn", changed, instances=1).markdown()
