"""What an install brings along, and the places where it has to work."""

import configparser
import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import DPE, ROOT, read_csv

PACKAGES = ("agents", "dpe_bench", "dpe_gym", "solvers")
ZERO_ACTION = "def act(observation):\n    return [0.0] * 80\n"


def run(command, folder, **variables):
    return subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def test_every_file_of_the_packages_is_shipped():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    patterns = [*setup["options.package_data"]["*"].split(", "), "*.py", "__pycache__/*", ".*"]
    files = [path for package in PACKAGES for path in (ROOT / package).rglob("*") if path.is_file()]
    assert files and [path for path in files if not any(map(path.match, patterns))] == []


def test_a_script_imports_from_its_own_solvers_folder_and_from_ours(tmp_path):
    script = """
import sys
import solvers.mine
from solvers.deep.part import B
sys.path.append("later")
from solvers import late, solve
print(solvers.mine.A, B, late.C, solve.__module__)
"""
    own = {"solvers/mine.py": "A = 1", "solvers/deep/part.py": "from ..mine import A\nB = A + 1"}
    write(tmp_path, own | {"later/solvers/late.py": "C = 3", "solvers/score.py": "", "script.py": script})
    result = run([sys.executable, "script.py"], tmp_path)
    assert result.stdout == "1 2 3 solvers.methods\n", result.stderr
    assert result.stderr.count("Warning") == 1 and "solvers.score hides the one in" in result.stderr


def test_the_command_mixes_a_users_folders_with_shipped_agents(tmp_path):
    write(tmp_path, {"agents/mine.py": ZERO_ACTION, "solvers/mine.py": "from agents.mine import act"})
    methods = ["agents.mine:act", "solvers.mine:act", "ppo"]
    flags = ["--methods", ",".join(methods), "--instances", "2", "--no-daur", "--out", "out"]
    result = run([*DPE, "bench", *flags], tmp_path)
    assert result.returncode == 0, result.stderr
    dpe = {row["method"]: float(row["dpe"]) for row in read_csv(tmp_path / "out/results.csv")}
    assert dpe["ppo"] > dpe["agents.mine:act"] == dpe["solvers.mine:act"] > 0


@pytest.mark.parametrize("culprit", ["agents/__init__.py", "solvers/__init__.py", "solvers.py"])
def test_the_command_names_the_file_that_hides_our_package(culprit, tmp_path):
    write(tmp_path, {culprit: ""})
    result = run([*DPE, "bench", "--methods", "ppo", "--instances", "1"], tmp_path)
    line = result.stderr.splitlines()[-1]
    assert result.returncode == 2 and "Traceback" not in result.stderr
    assert f"{tmp_path / culprit} hides" in line and "rename" in line


def test_compiled_code_runs_where_no_cache_can_be_written(tmp_path):
    """Files stand where the folders would go, which stops root as well."""
    shutil.copytree(ROOT / "dpe_gym", tmp_path / "dpe_gym", ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(tmp_path.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    write(tmp_path, {"home": ""})
    home = str(tmp_path / "home")
    code = "import dpe_gym.support.fast_math as fast_math; print(fast_math.log(10.0))"
    result = run([sys.executable, "-c", code], tmp_path, HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR="")
    assert result.stderr.count("set NUMBA_CACHE_DIR") == 1, result.stderr
    assert float(result.stdout) == pytest.approx(2.302585)
