import json
import shutil
import subprocess
import threading
import time

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import agents
import solvers
from agents.saving import shipped_folder
from dpe_bench import benchmark, suite
from dpe_bench.reports.statistics import estimate
from dpe_gym import evaluate, load_scenario
from tests.helpers import DPE, read_csv, sample, wait_for

POLICY = """
import os, pathlib, time
import numpy as np

def noisy(observation):
    return np.random.uniform(-1, 1, 80)

def slow(observation):
    time.sleep(0.05)
    with open(pathlib.Path(__file__).with_name("calls"), "a") as file:
        file.write("x")
    return np.zeros(80)

def fatal(observation):
    trap = pathlib.Path(__file__).with_name("trap")
    try:
        trap.unlink()
    except FileNotFoundError:
        return noisy(observation)
    os._exit(1)
"""


def run(methods, scenario="paper", instances=6, **options):
    return benchmark(methods, scenario, instances=instances, progress=False, **options)


def outcomes(rows):
    return [(int(row["instance"]), row["method"], float(row["dpe"]), row["status"]) for row in rows]


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "policy.py").write_text(POLICY)
    return tmp_path / "policy.py"


@pytest.mark.parametrize(("name", "count"), [("paper", 200), ("hotspot", 200), ("mixed", 200), ("city", 20)])
def test_the_shipped_instances_are_the_held_out_draws(name, count):
    tests = suite(name)
    assert len(tests) == count and suite(name, count + 1)[-1] == sample(name, 2**41 + count)
    np.testing.assert_allclose(tests[-1].gain, sample(name, 2**41 + count - 1).gain, rtol=1e-9)


def test_files_and_figures(tmp_path):
    results = run("gucaa,daur", out=tmp_path)
    rows, summary = read_csv(tmp_path / "results.csv"), json.loads((tmp_path / "summary.json").read_text())
    assert list(rows[0]) == [
        "scenario",
        "instance",
        "method",
        "dpe",
        "local_dpe",
        "server_dpe",
        "seconds",
        "status",
        "dropped_share",
        "delay_s",
        "delay_p95_s",
        "energy_j",
        "jain_index",
    ]
    assert outcomes(rows) == outcomes(results.rows) and len(rows) == 12
    own, daur, best = (
        np.array(
            [(s.dpe, s.server_dpe) for s in (solvers.solve(one, method) for one in suite("paper", 6))]
        ).sum(0)
        for method in ("gucaa", "daur", "optimal")
    )
    found = summary["methods"]["gucaa"]
    assert found["score"]["low"] < found["score"]["value"] == pytest.approx(1 - (best[0] - own[0]) / best[1])
    assert [found[f"{term}_ratio_to_daur"]["value"] for term in ("dpe", "server_dpe")] == pytest.approx(
        own / daur
    )
    assert summary["methods"]["daur"]["dpe_ratio_to_daur"] == {"value": 1, "low": 1, "high": 1}
    assert list(summary["methods"]) == ["daur", "gucaa"] and summary["format"] == 1
    assert 0 < summary["reference"]["certified_gap"] <= 1e-3 and "torch" in summary["versions"]
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == 4 and "://" not in page
    assert f"{found['score']['value']:.4f}" in (tmp_path / "table.tex").read_text()


def test_intervals_cover_the_truth_and_widen_with_seeds():
    rng = np.random.default_rng(0)

    def interval(values):
        return estimate(lambda seeds, tests: values[seeds, tests].mean(axis=(-1, -2)), *values.shape)

    found = [interval(rng.normal(size=(1, 60))) for _ in range(200)]
    assert np.mean([one["low"] < 0 < one["high"] for one in found]) == pytest.approx(0.95, abs=0.04)
    apart = interval(np.array([[-1.0], [0.0], [1.0]]) + rng.normal(0, 0.01, (3, 60)))
    assert apart["high"] - apart["low"] > 1
    assert interval(np.ones((1, 1))) == {"value": 1, "low": None, "high": None}


def test_a_failure_counts_as_zero_and_is_never_dropped():
    def moody(observation):
        if observation[-1] > 0.2:
            raise RuntimeError("no")
        return np.full(80, np.nan if observation[-1] < -0.2 else 0)

    results = run([moody], instances=12, daur=False)
    failed = [abs(instance.data_bits[-1] / 1e7 - 1) > 0.2 for instance in suite("paper", 12)]
    assert (
        [row["status"].startswith("failed") for row in results.rows]
        == failed
        == [row["dpe"] == 0 for row in results.rows]
    )
    assert results.summary["methods"]["moody"]["dpe"] == pytest.approx(
        sum(row["dpe"] for row in results.rows) / 12
    )
    assert f"{sum(failed)} of 12" in results.markdown()


def test_a_method_that_always_fails_has_no_score_and_says_why(tmp_path):
    methods = {"module": torch.nn.Linear(30, 80), "batch": lambda _: np.zeros((1, 80)), "fine": "gucaa"}
    results = run(methods, instances=2, out=tmp_path)
    fine, *failed = results.summary["methods"].values()
    assert fine["error"] is None and [one["score"]["value"] for one in failed] == [None, None]
    assert "| batch | failed: ValueError: action has shape (1, 80)" in results.markdown()
    assert r"module & \multicolumn{11}{l}{failed: TypeError" in results.latex()
    assert '<td colspan="6">failed: TypeError' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("columns", [60, 80, 200])
def test_a_row_takes_one_line_of_a_terminal(columns, capsys, monkeypatch):
    results = run("heuristic,random,ppo@all", instances=2)
    monkeypatch.setenv("COLUMNS", str(columns))
    results.show()
    lines = capsys.readouterr().out.splitlines()
    first = next(index for index, line in enumerate(lines) if line.startswith("ppo@all"))
    assert [line.split()[0] for line in lines[first : first + 3]] == ["ppo@all", "heuristic", "random"]
    for line, method in zip(lines[first:], results.summary["methods"].values(), strict=False):
        assert len(line) <= columns and f"{method['score']['low']:.4f}" in line
    assert sum(" ms" in line for line in lines) == 3 and max(map(len, lines)) <= columns
    assert any(line.startswith("Shortened") for line in lines) == (columns < 200)


def test_our_own_policies_play_as_their_names_do():
    policies = [solvers.policy("optimal"), solvers.policy("rucaa", seed=3)]
    rows = run(policies, instances=1, daur=False).rows
    assert [(row["method"], row["status"]) for row in rows] == [
        ("optimal", "optimal"),
        ("rucaa(seed=3)", "ok"),
    ]
    assert rows[1]["dpe"] == solvers.solve(suite()[0], "rucaa", seed=3).dpe


def test_a_changed_preset_does_not_pass_for_the_preset():
    assert "paper with other bandwidth_hz" in run("gucaa", {"bandwidth_hz": 1e6}, 1, daur=False).markdown()


def test_ctrl_c_inside_compiled_code_is_no_failed_decision():
    def interrupted(observation):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    def broken(observation):
        raise SystemError("something else")

    with pytest.raises(KeyboardInterrupt):
        run([interrupted], instances=1, daur=False)
    assert run([broken], instances=1, daur=False).rows[0]["status"].startswith("failed: SystemError")


def test_seeds_are_reported_together(tmp_path):
    runs = [
        str(shutil.copytree(shipped_folder("ppo", "paper", seed), tmp_path / f"s{seed}")) for seed in range(3)
    ]
    ways = [
        runs,
        [f"mine={'+'.join(runs)}"],
        [tmp_path],
        ["ppo@all"],
        {"mine": [agents.load(one) for one in runs]},
    ]
    found = [method for way in ways for method in run(way, daur=False).summary["methods"].values()]
    assert len(found) == len(ways) and all(method["score"] == found[0]["score"] for method in found)
    scores = [
        1 - (best.dpe - evaluate(one, agents.load(folder).allocate(one)).dpe) / best.server_dpe
        for one in suite("paper", 4)
        for best in [solvers.solve(one)]
        for folder in runs
    ]
    assert run(runs, instances=4, daur=False).summary["methods"].popitem()[1]["score_iqm"][
        "value"
    ] == pytest.approx(np.mean(sorted(scores)[3:9]))


def test_files_of_one_name_and_edited_modules_are_told_apart(tmp_path, monkeypatch):
    def write(path, level):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_text(f"def act(observation): return [{level}] * 80")

    def scores_zero(methods):
        return [row["dpe"] == 0 for row in run(methods, instances=1, daur=False).rows]

    monkeypatch.chdir(tmp_path)
    write("a/random.py", 0)
    write("b/random.py", -1)
    assert scores_zero("a/random.py:act,b/random.py:act") == [False, True]
    for level in (0, -1):
        write("edited.py", level)
        assert scores_zero("edited:act") == [level == -1]


def test_objects_carry_on_only_with_the_same_weights(tmp_path):
    def methods(seed):
        model = PPO("MlpPolicy", agents.DPEVecEnv(2), seed=seed, n_steps=32)
        return {
            "gnn": agents.load("gnn"),
            "model": model,
            "bound": lambda one: model.predict(one, deterministic=True),
        }

    first = run(methods(0), daur=False, out=tmp_path)
    assert "model's gradient" in first.markdown() and all(row["status"] == "ok" for row in first.rows)
    assert run(methods(0), daur=False, out=tmp_path).summary["reused_results"] == 24
    with pytest.raises(ValueError, match="different settings"):
        run(methods(1), daur=False, out=tmp_path)


def test_an_agent_from_other_settings_is_marked():
    assert "trained on other" not in run("ppo", load_scenario(name="mine"), daur=False).markdown()
    assert "trained on other" in run("ppo", load_scenario(bandwidth_hz=1e6), daur=False).markdown()


def test_names_stay_text(tmp_path):
    scenario = load_scenario(name="<script>x</script>")
    results = run({"=1+1": "gucaa", r"$\oops$ | a_b": "heuristic"}, scenario, 2, out=tmp_path, daur=False)
    assert "<script>" not in (tmp_path / "report.html").read_text() + results.markdown()
    assert read_csv(tmp_path / "results.csv")[0]["method"] == "'=1+1"
    assert r"\$\textbackslash{}oops\$ \textbar{} a\_b" in results.latex()


@pytest.mark.parametrize(
    ("methods", "scenario", "message"),
    [
        ("dour", "paper", "did you mean 'daur'"),
        ("daur,daur", "paper", "twice"),
        ("", "paper", "empty"),
        ("daur=gucaa", "paper", "belongs to the solver"),
        ("no_such_module:policy", "paper", "cannot be imported"),
        ("sac", "city", "no sac agent is shipped"),
        ("ppo@paper", "mixed", "cannot act on 30 x 4"),
        ("ppo", load_scenario("mixed", radius_m=500), "ppo@hotspot or ppo@mixed"),
        ([3], "paper", "it is a int"),
        ("lookahead", "hotspot", "lookahead needs a mobility scenario"),
        ("hindsight", "paper", "hindsight needs a mobility scenario"),
        ("hindsight=stay", "commute", "belongs to the solver"),
        (r"C:\runs\mine", "paper", "no such folder; this is a Windows path"),
        ("C:/runs/mine", "paper", "no such folder"),
        ("runs/absent", "paper", "no such folder"),
        ("policy.py", "paper", "as in policy.py:act"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_methods_are_refused_before_anything_is_written(methods, scenario, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(methods, scenario, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_folder_from_other_settings_is_refused(tmp_path):
    run("gucaa", out=tmp_path)
    before = (tmp_path / "results.csv").read_bytes()
    for other in ({"instances": 7}, {"scenario": load_scenario(bandwidth_hz=1e6)}, {"methods": "rucaa"}):
        with pytest.raises(ValueError, match="different settings"):
            run(**{"methods": "gucaa"} | other, out=tmp_path)
    assert run("gucaa", out=tmp_path).summary["reused_results"] == 18
    assert (tmp_path / "results.csv").read_bytes() == before
    assert (
        len(run("rucaa", instances=2, out=tmp_path, overwrite=True).rows)
        == len(read_csv(tmp_path / "results.csv"))
        == 2
    )


def test_the_command_carries_on_after_a_kill(policy, tmp_path):
    out, methods = tmp_path / "out", f"heuristic,{policy}:slow"
    with subprocess.Popen(
        [*DPE, "bench", "--methods", methods, "--instances", "40", "--no-daur", "--out", out]
    ) as process:
        wait_for(lambda: (out / "results.csv").exists() and len(read_csv(out / "results.csv")) > 20, process)
        with pytest.raises(ValueError, match="in use by another run"):
            run("gucaa", out=out, overwrite=True)
        process.kill()
    with (out / "journal.jsonl").open("a") as file:
        file.write('{"format": 1, "key": "[39, ')
    run(methods, instances=40, daur=False, out=out)
    assert len((tmp_path / "calls").read_text()) in (40, 41)
    assert outcomes(read_csv(out / "results.csv")) == outcomes(run(methods, instances=40, daur=False).rows)


def test_workers_give_the_same_results_also_after_one_is_lost(policy, tmp_path, monkeypatch):
    methods = f"random,daur,optimal,{policy}:fatal"
    expected = outcomes(run(methods).rows)
    monkeypatch.setenv("DPE_CACHE_DIR", str(tmp_path / "cache"))
    command = [
        *DPE,
        "bench",
        "--methods",
        methods,
        "--instances",
        "6",
        "--jobs",
        "2",
        "--out",
        tmp_path / "out",
    ]
    (tmp_path / "trap").touch()
    lost = subprocess.run(command, capture_output=True, text=True)
    assert lost.returncode == 1 and "a worker died" in lost.stderr
    subprocess.run(command, check=True)
    assert outcomes(read_csv(tmp_path / "out" / "results.csv")) == expected


def test_a_dask_cluster_gives_the_same_results_though_it_loses_a_worker(policy, tmp_path, capsys):
    from distributed import LocalCluster

    methods, scenario = f"random,daur,optimal,{policy}:fatal", {"radius_m": 900}
    expected = outcomes(run(methods, scenario).rows)
    (tmp_path / "trap").touch()
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "env": {"DPE_CACHE_DIR": str(tmp_path / "cache")},
    }
    said = []

    def start_workers_once_told():
        while cluster.status.name == "running" and "no workers yet" not in "".join(said):
            said.append(capsys.readouterr().err)
            time.sleep(0.05)
        cluster.scale(2)

    with LocalCluster(n_workers=0, threads_per_worker=1, **settings) as cluster:
        threading.Thread(target=start_workers_once_told, daemon=True).start()
        assert outcomes(run(methods, scenario, dask=cluster.scheduler_address).rows) == expected
    assert not (tmp_path / "trap").exists() and len(list(tmp_path.glob("cache/*/*.json"))) == 12
