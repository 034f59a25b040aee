"""Follows docs/architecture.md: a method is a module and a row."""

import re
import sys
from types import ModuleType

import pytest

import solvers
from dpe_bench import benchmark
from dpe_gym import load_scenario
from solvers.table import TABLE
from tests.helpers import ROOT, sample


def test_the_manuals_solver_works_everywhere(monkeypatch):
    section = (ROOT / "docs/architecture.md").read_text().split("## Add a solver")[1]
    code, row, *_ = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    module, names = ModuleType("solvers.fastest"), {}
    exec(code, vars(module))
    exec(row, names)
    monkeypatch.setitem(sys.modules, "solvers.fastest", module)
    monkeypatch.setitem(TABLE, "fastest", names["row"])

    instance = sample("mixed")
    assert (solvers.solve(instance, "fastest", exponent=0).allocation.server == instance.gain.argmax(1)).all()
    with pytest.raises(ValueError, match="allowed: exponent"):
        solvers.policy("fastest", power=2)
    for scenario in ("paper", load_scenario("commute", n_users=3, episode_length=2)):
        results = benchmark("fastest", scenario, instances=2, daur=False, progress=False)
        assert 0 < results.summary["methods"]["fastest"]["score"]["value"] <= 1.01
