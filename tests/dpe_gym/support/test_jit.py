import os
import subprocess
import sys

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
