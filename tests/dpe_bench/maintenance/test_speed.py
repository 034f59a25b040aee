import math
import runpy
import sys
from pathlib import Path

from dpe_bench import speed


def test_a_ratio_is_judged_against_its_target(monkeypatch, capsys):
    """With the clock replaced, so that nothing here depends on the machine."""
    monkeypatch.setattr(speed, "_medians", lambda *functions, repeats: [2.0, 1.0])
    monkeypatch.setenv("COLUMNS", "200")
    speed.main(["envs"])
    single, batched = capsys.readouterr().out.splitlines()[2:4]
    assert "0.50" in single and "missed" in single and "met" in batched


def test_the_table_needs_no_module_resource(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    module = runpy.run_path(speed.__file__)
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.setattr(Path, "exists", lambda path: False)
        assert math.isnan(module["_peak_bytes"]())
