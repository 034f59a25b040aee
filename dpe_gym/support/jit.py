"""How hot loops are compiled: cached on disk, and with IEEE division, so that x / 0 is inf and no error."""

import contextlib
import functools
import hashlib
import inspect
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

_PACKAGES = ("dpe_gym.", "solvers.")
_PATIENCE_S = 2.0


@functools.cache
def _stamp(module_name: str) -> str:
    """A hash of what is compiled into a module's functions: its text, and what it takes from other files."""
    module = sys.modules[module_name]
    parts = [inspect.getsource(module)]
    for name, value in vars(module).items():
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", module_name)
        is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
        is_code = is_jitted(value) or is_named_tuple or isinstance(value, ModuleType)
        if isinstance(value, int | float | tuple) and name.isupper():
            parts.append(f"{name} = {value!r}")
        elif is_code and home != module_name and home.startswith(_PACKAGES):
            parts.append(_stamp(home))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


class _Cache(FunctionCache):
    """numba's own cache looks at one file only, and so would keep old formulas inside a new kernel."""

    announce = False
    first_miss: float | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _stamp(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None and _Cache.announce:
            _Cache.first_miss = _Cache.first_miss or time.monotonic()
            if time.monotonic() > _Cache.first_miss + _PATIENCE_S:
                _Cache.announce = False
                print("Compiling, once after an install; this can take a minute.", file=sys.stderr)
        return found


def announce_compiling() -> None:
    """From now on, say once on standard error when compiling keeps the user waiting."""
    _Cache.announce = True


@functools.cache
def _warn_uncached() -> None:
    warnings.warn(
        "neither dpe-gym's folder nor the home folder can be written, so every process compiles anew; "
        "set NUMBA_CACHE_DIR to a folder that can",
        stacklevel=1,
    )


def _compiler(**options: Any) -> Any:
    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = njit(**{"error_model": "numpy", "fastmath": {"contract"}} | options)(function)
        try:
            dispatcher._cache = _Cache(function)
        except RuntimeError:
            _warn_uncached()
        return dispatcher

    return decorate


compiled = _compiler()
# Rounds as NumPy does, with no fused multiply-add.
unfused = _compiler(fastmath=False)

# For code that allocates nothing. Counting references to its arrays would cost more than its arithmetic.
lean = _compiler(_nrt=False)
inlined = _compiler(_nrt=False, forceinline=True)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C can reach Python code that numba itself calls, and then comes out wrapped in SystemErrors."""
    try:
        yield
    except SystemError as error:
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
