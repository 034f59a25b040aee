"""Where public names stood in earlier releases. Imports and pickles that say so go on working."""

import sys
from types import ModuleType

_OLD_HOMES = {
    "dpe_gym.allocation": ("Allocation", "check_feasible"),
    "dpe_gym.env": ("DPEEnv",),
    "dpe_gym.instance": ("Instance",),
    "dpe_gym.loading": ("load_scenario",),
    "dpe_gym.model": ("Evaluation", "evaluate"),
    "dpe_gym.scenario": ("Scenario",),
    "dpe_gym.vector_env": ("DPEVectorEnv",),
    "dpe_bench.results": ("Results",),
    "dpe_bench.suites": ("suite",),
}


def keep_old_imports(package_name: str) -> None:
    """Call this at the end of a package's `__init__`, when it holds its public names."""
    package = sys.modules[package_name]
    for path, names in _OLD_HOMES.items():
        parent, _, module_name = path.partition(".")
        if parent == package_name:
            module = sys.modules.setdefault(path, ModuleType(path))
            vars(module).update({name: getattr(package, name) for name in names})
            setattr(package, module_name, module)
