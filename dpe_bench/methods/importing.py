"""The user's code, named as "module:name" or "file.py:name"."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from dpe_gym.support import files
from dpe_gym.support.shared_names import NameTaken, importing_from

# Each module's source when it was first imported, to notice a later edit.
_FIRST_TEXT: dict[Path, bytes] = {}


def is_reference(text: str) -> bool:
    """True for "module:name", and false for a path with a drive, such as "C:/runs"."""
    source, _, name = text.rpartition(":")
    return bool(source) and all(part.isidentifier() for part in name.split("."))


def import_object(reference: str, directory: str) -> tuple[Any, Path | None]:
    """The object, and the file of its module. Relative names start from `directory`."""
    source, _, name = reference.rpartition(":")
    module = import_module(source, directory)
    with _as_bad_input():
        found = functools.reduce(getattr, name.split("."), module)
    file = getattr(module, "__file__", None)
    return found, Path(file) if file else None


def import_module(source: str, directory: str) -> ModuleType:
    """Import a module by its name, or by the path of its file."""
    with _as_bad_input():
        return _from_file(Path(directory, source)) if source.endswith(".py") else _by_name(source, directory)


@contextlib.contextmanager
def _as_bad_input() -> Iterator[None]:
    try:
        yield
    except NameTaken:
        raise
    except Exception as error:
        raise ValueError(f"cannot be imported ({type(error).__name__}: {error})") from None


def _from_file(path: Path) -> ModuleType:
    """Import a file under a unique name, so that two files called policy.py stay two modules."""
    name = f"{path.stem}_{files.digest(str(path.resolve()), path.read_bytes())[:12]}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        # No worker could import it by that name.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]


def _by_name(name: str, directory: str) -> ModuleType:
    """Import a module. If its file was edited since the first import, it is read again."""
    with importing_from(directory):
        module = importlib.import_module(name)
    path = Path(getattr(module, "__file__", None) or "")
    if path.suffix == ".py" and _FIRST_TEXT.setdefault(path, path.read_bytes()) != path.read_bytes():
        return _from_file(path)
    return module
