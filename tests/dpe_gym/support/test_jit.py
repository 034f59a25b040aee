import importlib
import os
import subprocess
import sys

import pytest

from dpe_gym.support import jit, numba_internals
from tests.helpers import ROOT

INNER = """
from dpe_gym.support.jit import inlined
@inlined
def inner():
    return {number}
"""
OUTER = """
from dpe_gym.support.jit import compiled
from solvers.inner import inner
from solvers.table import SHIFT
@compiled
def outer():
    return inner() + SHIFT
"""


def test_a_change_to_another_file_reaches_cached_code(tmp_path):
    """In a stand-in for the package solvers, whose files can be edited as an upgrade would."""
    folder = tmp_path / "solvers"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "outer.py").write_text(OUTER)

    def run(number, shift):
        (folder / "inner.py").write_text(INNER.format(number=number))
        (folder / "table.py").write_text(f"SHIFT = {shift}")
        code = "from solvers.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment
        ).split()

    assert [run(1, 0), run(1, 0), run(2, 0), run(2, 5)] == [
        [b"1", b"0"],
        [b"1", b"1"],
        [b"2", b"0"],
        [b"7", b"0"],
    ]


def test_a_change_of_options_reaches_cached_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "dividing.py").write_text("def inverse(x):\n    return 1 / x\n")

    def compiled(**options):
        module = importlib.reload(importlib.import_module("dividing"))
        return jit._compiler(**options)(module.inverse)

    assert compiled()(0.0) == float("inf")
    with pytest.raises(ZeroDivisionError):
        compiled(error_model="python")(0.0)
    again = compiled()
    assert again(2.0) == 0.5 and again.stats.cache_hits


def test_it_warns_and_goes_on_if_numba_drops_its_private_option(monkeypatch):
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")
    with pytest.warns(UserWarning, match="runs slower"):
        assert jit._without_reference_counts() == {}


@pytest.mark.parametrize("shortcuts", [True, False])
def test_compiled_code_calls_compiled_code(shortcuts, tmp_path, monkeypatch):
    """With the shortcuts, a callee is compiled once for all constants, and can still be called by itself."""
    shortcuts = shortcuts and numba_internals._TAKES_SHORTCUTS
    monkeypatch.setattr(numba_internals, "_TAKES_SHORTCUTS", shortcuts)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / f"calling_{shortcuts}.py").write_text(
        "from dpe_gym.support.jit import compiled\n"
        "square = compiled(lambda x: x * x)\n"
        "@compiled\ndef total(x):\n    return square(2) + square(3) + square(x)\n"
    )
    module = importlib.import_module(f"calling_{shortcuts}")
    assert module.total(4) == 29
    assert len(module.square._callee.signatures) == (1 if shortcuts else 3)
    assert module.square(5) == 25
