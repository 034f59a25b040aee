"""Files as format 1 was first written. Never change them: every release must open them."""

import json
import shutil

import pytest

import agents
import solvers
from agents.saving import read_description
from dpe_bench import benchmark
from dpe_gym import Instance, evaluate, load_scenario
from tests.helpers import DATA, read_csv

METHODS = "heuristic,ppo/,sac/,gnn/"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "format_1", tmp_path / "stored"))
    return tmp_path / "stored"


def test_scenario_instance_and_solution(stored):
    instance = Instance.from_dict(json.loads((stored / "solved/instance.json").read_text()))
    solution = solvers.Solution.from_dict(json.loads((stored / "solved/solution.json").read_text()))
    for same in (instance, load_scenario("scenario.toml").sample(0)):
        assert evaluate(same, solution.allocation).dpe == pytest.approx(solution.dpe, rel=1e-9)
        assert same.server_names == ("North", "South")


def test_agents_act_as_they_did():
    rows = benchmark(METHODS, "scenario.toml", instances=2, daur=False, progress=False).rows
    expected = [float(row["dpe"]) for row in read_csv("bench/results.csv")]
    assert [row["dpe"] for row in rows] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("algo", ["ppo", "sac", "gnn"])
def test_a_checkpoint_resumes(stored, algo):
    agents.train(out=algo, resume=True, steps=96, progress=False)
    assert read_description(stored / algo)["trained_steps"] == 96


def test_a_benchmark_carries_on():
    before = read_csv("bench/results.csv")
    results = benchmark(METHODS, "scenario.toml", instances=2, daur=False, out="bench", progress=False)
    assert results.summary["reused_results"] == 10 and read_csv("bench/results.csv") == before
