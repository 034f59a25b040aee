"""Files as format 1 was first written. Never change them: every release must open them."""

import json
import shutil

import pytest

import agents
import solvers
from agents.saving import read_description
from dpe_bench import benchmark
from dpe_gym import Instance, evaluate, load_scenario
from tests.helpers import DATA, read_csv, without_empty_cells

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
    assert (
        results.summary["reused_results"] == 10
        and without_empty_cells(read_csv("bench/results.csv")) == before
    )


def carry_on_with_the_defaults():
    with pytest.warns(UserWarning, match="--overwrite adds .*greedy"):
        return benchmark(instances=2, out="default_bench", progress=False)


def test_a_finished_run_of_the_defaults_stays_as_it_was():
    before = read_csv("default_bench/results.csv")
    results = carry_on_with_the_defaults()
    assert without_empty_cells(read_csv("default_bench/results.csv")) == before
    assert results.summary["results_by_version"] == {"1.0.0": 24}
    assert results.summary["methods"]["daur"]["delay_s"] is None and "n/a stands for" in results.markdown()


def test_an_unfinished_run_does_not_mix_two_sets_of_shipped_weights(stored):
    journal, settings = (stored / "default_bench" / name for name in ("journal.jsonl", "settings.json"))
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:23]))
    document = json.loads(settings.read_text())
    document["methods"] |= {name: {name: "other weights"} for name in ("td3", "gnn")}
    settings.write_text(json.dumps(document))
    with pytest.warns(UserWarning, match="gnn ships with new weights"):
        results = carry_on_with_the_defaults()
    assert results.summary["reused_results"] == 22
    assert results.summary["methods"]["gnn"]["delay_s"] > 0
    assert "The results of td3 are those of the weights that shipped when" in results.markdown()
    today = benchmark("gnn", instances=2, progress=False).rows
    assert [row["dpe"] for row in results.rows if row["method"] == "gnn"] == [row["dpe"] for row in today]
    assert carry_on_with_the_defaults().summary["reused_results"] == 24
