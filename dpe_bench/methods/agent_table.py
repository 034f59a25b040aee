"""The table of agents, read without importing the package `agents`: the user may have one of that name."""

import functools
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

_FILE = Path(__file__).resolve().parents[2] / "agents" / "table.py"


def agent_table() -> ModuleType:
    """The module `agents.table`."""
    imported = sys.modules.get("agents.table")
    if imported is not None and Path(imported.__file__ or "").resolve() == _FILE:
        return imported
    return _from_its_file()


@functools.cache
def _from_its_file() -> ModuleType:
    spec = importlib.util.spec_from_file_location("agents.table", _FILE)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
