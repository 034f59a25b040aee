"""The module paths of earlier releases, so that old imports, commands and pickles go on working."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module that is gone, and the modules that now hold its names. A package's row serves its modules too.
_MOVED_MODULES = {
    "agents.mobile": ["agents.gnn_mobile"],
    "agents.sb3.mobile_agent": ["agents.sb3.agent"],
    "agents.sb3.mobile_networks": ["agents.sb3.mobility_networks"],
    "agents.sb3.networks": ["agents.sb3.static_networks"],
    "agents.sb3.task_agent": ["agents.sb3.agent"],
    "agents.sb3.task_networks": ["agents.sb3.tasks_networks"],
    "agents.tasks": ["agents.gnn_tasks"],
    "agents.tasks.memory": ["agents.gnn_tasks.statistics"],
    "dpe_bench.reports.benchmark": ["dpe_bench.benchmarking"],
    "dpe_bench.reports.sweeping": ["dpe_bench.sweeping"],
    "dpe_bench.results": ["dpe_bench"],
    "dpe_bench.runner": ["dpe_bench"],
    "dpe_bench.suites": ["dpe_bench"],
    "dpe_gym.allocation": ["dpe_gym"],
    "dpe_gym.env": ["dpe_gym"],
    "dpe_gym.instance": ["dpe_gym"],
    "dpe_gym.loading": ["dpe_gym"],
    "dpe_gym.scenario": ["dpe_gym"],
    "dpe_gym.vector_env": ["dpe_gym"],
    "dpe_gym.envs.animation": ["dpe_gym.envs.mobility.rendering"],
    "dpe_gym.envs.batched": ["dpe_gym"],
    "dpe_gym.envs.coding": ["dpe_gym.envs.common.action_encoding"],
    "dpe_gym.envs.mobile_engine": ["dpe_gym.envs.mobility.engine"],
    "dpe_gym.envs.observations": [f"dpe_gym.envs.{part}.observation" for part in ("mobility", "static")],
    "dpe_gym.envs.rendering": [
        f"dpe_gym.envs.{part}.rendering" for part in ("static", "mobility", "tasks", "common")
    ],
    "dpe_gym.envs.schedule": ["dpe_gym.envs.tasks.rendering"],
    "dpe_gym.envs.single": ["dpe_gym"],
    "dpe_gym.envs.static_engine": ["dpe_gym.envs.static.engine"],
    "dpe_gym.envs.task_engine": ["dpe_gym.envs.tasks.engine"],
    "dpe_gym.envs.task_kernel": ["dpe_gym.envs.tasks.kernel"],
    "dpe_gym.envs.task_observations": ["dpe_gym.envs.tasks.observation"],
    "solvers.dispatch": ["solvers.tasks.rules", "solvers.tasks.bound"],
    "solvers.dispatch.associating": ["solvers.tasks.rules.legacy"],
    "solvers.dispatch.bidding": ["solvers.tasks.rules.legacy"],
    "solvers.dispatch.traffic": ["solvers.tasks.rules.legacy"],
    "solvers.dispatch.watching": ["solvers.tasks.rules.legacy"],
    "solvers.planning": ["solvers.mobility"],
    "solvers.yardstick": ["solvers.reference"],
}
# A class or function that has another name now, or that left a module which still exists. Such a module
# ends with `__getattr__ = old_names(__name__)`.
_MOVED_NAMES = {
    "agents.sb3.agent.FixedSizeAgent": "agents.sb3.agent.SB3Agent",
    "agents.sb3.mobile_agent.MobileAgent": "agents.sb3.agent.SB3Agent",
    "agents.sb3.mobile_networks.MobileLayout": "agents.sb3.mobility_networks.MobilityLayout",
    "agents.sb3.networks.Layout": "agents.sb3.static_networks.StaticLayout",
    "agents.sb3.task_agent.TaskAgent": "agents.sb3.agent.SB3Agent",
    "dpe_bench.reports.sweep_results.Measure": "dpe_bench.problems.problem.Column",
    "agents.tasks.agent._Observer": "agents.gnn_tasks.legacy._Observer",
    "agents.tasks.memory.Memory": "agents.gnn_tasks.statistics.QueueStatistics",
    "dpe_gym.envs.mobile_engine.MobileEngine": "dpe_gym.envs.mobility.engine.MobilityEngine",
    "dpe_gym.envs.observations.observe": "dpe_gym.envs.table.observe",
    "dpe_gym.envs.tasks.DPETasksEnv": "dpe_gym.DPETasksEnv",
    "dpe_gym.envs.tasks.DPETasksVectorEnv": "dpe_gym.DPETasksVectorEnv",
    "dpe_gym.envs.task_kernel.TaskState": "dpe_gym.envs.tasks.legacy.TaskState",
    "dpe_gym.model.task_tables.Hardware": "dpe_gym.envs.tasks.legacy.Hardware",
    "dpe_gym.model.task_tables.TaskTables": "dpe_gym.envs.tasks.legacy.TaskTables",
    "dpe_gym.model.Evaluation": "dpe_gym.Evaluation",
    "dpe_gym.model.episode.evaluate_episode": "dpe_gym.evaluate_episode",
    "dpe_gym.model.evaluate": "dpe_gym.evaluate",
    "solvers.dispatch.displacement.Future": "solvers.tasks.rules.displacement.FutureTasks",
    "solvers.dispatch.lookahead._Lookahead": "solvers.tasks.rules.legacy._Lookahead",
}
# The short names of the modules that users run with `python -m`.
_COMMANDS = {
    f"dpe_bench.{name}": f"dpe_bench.maintenance.{name}" for name in ("sensitivity", "shipping", "speed")
}


def old_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds the names that it had in an earlier release."""

    def find(name: str) -> Any:
        path = f"{module}.{name}"
        if path in _MOVED_NAMES:
            home, _, new_name = _MOVED_NAMES[path].rpartition(".")
            return getattr(importlib.import_module(home), new_name)
        if path in _MOVED_MODULES:
            return importlib.import_module(path)
        for home in _new_homes(module):
            if name in vars(importlib.import_module(home)) and not name.startswith("__"):
                return getattr(sys.modules[home], name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _new_homes(module: str) -> list[str]:
    """The modules that hold an old module's names; empty if it has not moved."""
    if module in _MOVED_MODULES:
        return _MOVED_MODULES[module]
    package, _, name = module.rpartition(".")
    homes = [f"{home}.{name}" for home in _MOVED_MODULES.get(package, [])]
    return [home for home in homes if importlib.util.find_spec(home)]


class _OldModuleImporter:
    """Python asks this last, for the modules that it finds nowhere else."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name in _COMMANDS:
            home = importlib.util.find_spec(_COMMANDS[name])
            return home and importlib.util.spec_from_file_location(name, home.origin)
        if not _new_homes(name):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


sys.meta_path.append(_OldModuleImporter())
