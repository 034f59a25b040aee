"""Trained agents, their training, and an adapter to Stable-Baselines3."""

import importlib
from typing import TYPE_CHECKING, Any

from dpe_gym.support.shared_names import require_ours, share_name

require_ours("solvers")  # fail clearly if a user's module of that name hides ours

if TYPE_CHECKING:
    from agents.saving import Agent, load
    from agents.sb3.vec_env import DPEVecEnv
    from agents.settings import ALGORITHMS
    from agents.training import train

__all__ = ["ALGORITHMS", "Agent", "DPEVecEnv", "load", "train"]

# Imported on first use, because torch takes seconds.
_MODULE_OF = {
    "ALGORITHMS": "settings",
    "Agent": "saving",
    "DPEVecEnv": "sb3.vec_env",
    "load": "saving",
    "train": "training",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name in _MODULE_OF.values():
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


share_name(__name__)  # the modules in a user's own folder `agents` stay importable
