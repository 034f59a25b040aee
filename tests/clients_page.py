"""Runs each section of docs/clients.md on both envs. Only `make clients` collects this file."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT

PARTS = (ROOT / "docs/clients.md").read_text().split("\n## ")
SECTIONS = {part.partition("\n")[0]: part for part in PARTS if "```" in part}
MOBILE = {"DPE-v0": "DPEMobility-v0", "DPEEnv": "DPEMobilityEnv", "paper": "commute"}


@pytest.mark.parametrize("changes", [{}, MOBILE], ids=["static", "mobile"])
@pytest.mark.parametrize("title", SECTIONS)
def test_a_section_runs(title, changes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    if "BenchMARL" in title:
        monkeypatch.setenv("PYTHONPATH", str(Path(sys.prefix, "benchmarl")))
    text = SECTIONS[title]
    for old, new in changes.items():
        text = text.replace(old, new)
    if changes and text == SECTIONS[title]:
        pytest.skip("it is for one env")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "yaml":
            Path(code.split()[1]).write_text(code)
        else:
            program = [sys.executable] if language == "python" else ["sh", "-e"]
            assert subprocess.run([*program, "-c", code]).returncode == 0
