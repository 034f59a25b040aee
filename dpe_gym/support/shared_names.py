"""Users have folders called `agents` and `solvers` too. This lets theirs and ours live side by side."""

import contextlib
import importlib.util
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).resolve().parents[2]
_shared: set[str] = set()


class NameTaken(ImportError, ValueError):
    """Two packages have one name. It is also a ValueError, which the command reports in one line."""


def share_name(package: str) -> None:
    """Let `package.x` also come from a user's folder of that name. Call this at the end of its `__init__`."""
    if not _shared:
        sys.meta_path.append(_UsersModules())
    _shared.add(package)
    _warn_of_hidden_modules(package)


def require_ours(package: str) -> None:
    """Raise NameTaken if `import package` would give something else than dpe-gym's."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None or Path(spec.origin).resolve().parent == _ROOT / package:
        return
    path = Path(spec.origin)
    way_out = "delete that file, or rename its folder" if path.stem == "__init__" else "rename that file"
    message = f"{path} hides dpe-gym's package {package!r}; {way_out}"
    if _command_is_starting():
        print(f"error: {message}", file=sys.stderr)
        raise SystemExit(2)
    raise NameTaken(message)


@contextlib.contextmanager
def importing_from(directory: str) -> Iterator[None]:
    """Search `directory` first, and afterwards last: there it hides nothing of ours, here or in a worker."""
    is_new = directory not in sys.path
    sys.path.insert(0, directory)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(directory)
        if is_new:
            sys.path.append(directory)
        for package in sorted(_shared):
            _warn_of_hidden_modules(package)


class _UsersModules:
    """An import finder that looks in the user's folders for the modules that our package lacks."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package = name.rpartition(".")[0]
        if package not in _shared:
            return None
        for folder in _other_folders(package):
            spec = PathFinder.find_spec(name, [str(folder)])
            if spec is None:
                continue
            if (folder / "__init__.py").exists():
                raise NameTaken(
                    f"dpe-gym's package {package!r} hides {folder}; delete its __init__.py, or rename it"
                )
            return spec
        return None


def _other_folders(package: str) -> list[Path]:
    folders = dict.fromkeys(Path(entry, package).resolve() for entry in sys.path)
    return [folder for folder in folders if folder != _ROOT / package and folder.is_dir()]


def _warn_of_hidden_modules(package: str) -> None:
    taken = _module_names(_ROOT / package) | set(sys.modules[package].__all__)
    for folder in _other_folders(package):
        if not (folder / "__init__.py").exists():
            for name in sorted(_module_names(folder) & taken):
                warnings.warn(
                    f"dpe-gym's {package}.{name} hides the one in {folder}; rename yours", stacklevel=1
                )


def _module_names(folder: Path) -> set[str]:
    return {path.stem for path in folder.glob("*.py")} | {path.parent.name for path in folder.glob("*/*.py")}


def _command_is_starting() -> bool:
    """True if the program is `dpe`, or `python -m dpe_bench` during its imports, when argv[0] is "-m"."""
    program = Path(sys.argv[0]).stem if sys.argv else ""
    return program == "dpe" or (program == "-m" and "dpe_bench" in sys.orig_argv)
