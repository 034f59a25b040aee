"""The table of agents, and what follows from a row."""

import dataclasses
import re
import shutil
import sys

import pytest

import agents
from agents import shipped, table
from agents.settings import Settings
from dpe_bench import benchmark
from dpe_bench.methods.agent_table import agent_table
from dpe_bench.methods.resolving import default_methods
from dpe_gym import load_scenario
from dpe_gym.scenarios.presets import PRESETS
from solvers.table import Method
from tests.helpers import ROOT, read_csv


def test_an_agent_is_added_as_the_manual_says(tmp_path, monkeypatch):
    section = (ROOT / "docs/architecture.md").read_text().split("## Add an agent")[1].split("\n## ")[0]
    module, row = re.findall(r"^```python\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
    (tmp_path / "linear.py").write_text(module)
    monkeypatch.setattr(agents, "__path__", [*agents.__path__, str(tmp_path)])
    exec(row, namespace := {})
    monkeypatch.setitem(table.AGENTS, "linear", namespace["row"])

    run, settings = tmp_path / "run", {"steps": 40, "learning_rate": 0.1, "validation_instances": 4}
    agents.train("linear", out=run, progress=False, samples=4, **settings)
    scores = [float(line["validation_score"]) for line in read_csv(run / "progress.csv")]
    assert max(scores) > max(scores[0], 0.9)
    with pytest.raises(ValueError, match="no linear agent is shipped"):
        agents.load("linear")

    monkeypatch.setattr(shipped, "_WEIGHTS", tmp_path / "weights")
    shutil.copytree(run, tmp_path / "weights/linear/any/seed-0")
    methods = {"folder": run, "object": agents.load(run), "name": "linear"}
    results = benchmark(methods, "mixed", instances=2, daur=False, progress=False)
    assert len({results.summary["methods"][label]["dpe"] for label in methods}) == 1
    assert "object picks only the servers" in results.markdown()
    assert "linear" not in default_methods(load_scenario())
    table.AGENTS["linear"] = namespace["row"]._replace(benchmarked_on=(table.STATIC,))
    assert "linear" in default_methods(load_scenario())


def test_rows_name_only_settings_that_exist():
    named = {name for row in table.AGENTS.values() for one in row.training.values() for name in one.settings}
    assert named <= {field.name for field in dataclasses.fields(Settings)}


def test_the_benchmark_reads_the_table_without_taking_the_name_agents(monkeypatch):
    for name in ("agents", "agents.table"):
        monkeypatch.delitem(sys.modules, name)
    assert agent_table().AGENTS == table.AGENTS and "agents" not in sys.modules


@pytest.mark.parametrize(
    ("preset", "expected"),
    [
        ("paper", "ppo sac td3 gnn"),
        ("mixed", "ppo gnn"),
        ("commute", "ppo gnn gnn_mobile ippo"),
        ("festival", "gnn gnn_mobile ippo"),
    ],
)
def test_the_agents_that_run_unasked(preset, expected):
    assert [
        name for name in default_methods(load_scenario(preset)) if name in table.AGENTS
    ] == expected.split()


def test_a_scenario_takes_the_shipped_agent_of_its_size_and_problem(monkeypatch):
    monkeypatch.setitem(PRESETS, "wider", PRESETS["commute"] | {"radius_m": 2000})
    for scenario in ("wider", load_scenario("commute", name="mine", slot_s=20)):
        assert shipped.preset_for("ppo", load_scenario(scenario)) == "commute"
        assert agents.load("ippo", scenario).scenario == load_scenario(scenario)
    changed = load_scenario("mixed", radius_m=500)
    assert agents.load("ppo", changed).description() == agents.load("ppo", "mixed").description()
    with pytest.raises(ValueError, match="ppo@hotspot or ppo@mixed"):
        agents.load("ppo", load_scenario(changed, name="mine"))
    with pytest.raises(
        ValueError, match="no ippo agent is shipped for 'hotspot', only for commute, festival"
    ):
        agents.load("ippo", "hotspot")


def test_released_fields_keep_their_positions():
    assert Settings(10, 5, 3).validation_instances == 3
    assert table.Row({}, None, True, ("paper",), (), {"width": 8}).former_settings == {"width": 8}
    assert Method("solvers.mine", False, False, True).cached
