"""The versions that a result depends on."""

import platform
from importlib import metadata

VERSION = "1.3.0"
_LIBRARIES = ("cvxpy", "gymnasium", "numba", "numpy", "scipy", "scs", "stable-baselines3", "torch")


def versions() -> dict[str, str]:
    own = {"dpe-gym": VERSION, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
