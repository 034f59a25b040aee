"""Where public names stood in earlier releases. Imports and pickles that say so go on working."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_OLD_HOMES = {
    "dpe_gym.allocation": ("Allocation", "check_feasible"),
    "dpe_gym.env": ("DPEEnv",),
    "dpe_gym.instance": ("Instance",),
    "dpe_gym.loading": ("load_scenario",),
    "dpe_gym.model": ("Evaluation", "evaluate"),
    "dpe_gym.model.episode": ("evaluate_episode",),
    "dpe_gym.scenario": ("Scenario",),
    "dpe_gym.vector_env": ("DPEVectorEnv",),
    "dpe_bench.results": ("Results",),
    "dpe_bench.runner": ("benchmark",),
    "dpe_bench.suites": ("suite",),
}


# The short names of the modules that users run with `python -m`.
_COMMANDS = {
    f"dpe_bench.{name}": f"dpe_bench.maintenance.{name}" for name in ("sensitivity", "shipping", "speed")
}


class _CommandFinder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        home = importlib.util.find_spec(_COMMANDS[name]) if name in _COMMANDS else None
        return home and importlib.util.spec_from_file_location(name, home.origin)


sys.meta_path.append(_CommandFinder())


def keep_old_imports(package_name: str) -> None:
    """Call this at the end of a package's `__init__`, when it holds its public names."""
    package = sys.modules[package_name]
    for path, names in _OLD_HOMES.items():
        parent, _, module_name = path.rpartition(".")
        if path.startswith(f"{package_name}."):
            module = sys.modules.setdefault(path, ModuleType(path))
            vars(module).update({name: getattr(package, name) for name in names})
            setattr(sys.modules[parent], module_name, module)
