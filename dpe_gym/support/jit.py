"""How hot loops are compiled: cached on disk, and with IEEE division, so that x / 0 is inf and no error."""

import contextlib
import functools
import hashlib
import inspect
import sys
import time
import typing
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.extending import is_jitted

from dpe_gym.support import numba_internals
from dpe_gym.support.interrupts import call_uninterrupted

_PACKAGES = ("dpe_gym.", "solvers.")
_ANNOUNCE_AFTER_S = 2.0
_OWN_TEXT = inspect.getsource(sys.modules[__name__]) + inspect.getsource(numba_internals)
# Those of numba's environment variables that change the compiled code, and that its cache overlooks.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


@functools.cache
def _source_hash(module_name: str) -> str:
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
            parts.append(_source_hash(home))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


class _Announcer(event.Listener):
    """Says once on standard error that compiling keeps the user waiting."""

    def __init__(self) -> None:
        self._deadline: float | None = None

    def on_start(self, _: Any) -> None:
        self._deadline = self._deadline or time.monotonic() + _ANNOUNCE_AFTER_S
        if time.monotonic() > self._deadline:
            self._deadline = float("inf")
            print("Compiling, once after an install; this can take a minute.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        """Only starts count."""


@functools.cache
def announce_compiling() -> None:
    event.register("numba:compile", _Announcer())


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def _without_reference_counts() -> dict[str, bool]:
    """The option that turns reference counting off. It is private, so a release of numba may drop it."""
    with contextlib.suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, "_nrt"):
            return {"_nrt": False}
    _warn_once(
        f"numba {numba.__version__} has no option _nrt, so dpe-gym runs slower; the results are the same"
    )
    return {}


def _returns_only_numbers(function: Callable[..., Any]) -> bool:
    """By its annotation: nothing, a number, or a plain tuple of numbers."""
    returned = function.__annotations__.get("return", Any)
    parts = typing.get_args(returned) if typing.get_origin(returned) is tuple else [returned]
    return all(part in (None, bool, int, float) for part in parts)


def _compiler(**own_options: Any) -> Any:
    """A decorator like `numba.njit`, with these options."""
    options = {"nopython": True, "no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": {"contract"}}
    options |= own_options
    from_environment = [getattr(numba.config, name, None) for name in _SETTINGS]

    def decorate(function: Callable[..., Any]) -> Any:
        # numba's cache looks at the function's own file only, and so would keep old formulas or options in
        # a new kernel. It does name its files after the function, so the rest goes into that name.
        content = repr([_source_hash(function.__module__), _OWN_TEXT, options, from_environment])
        function.__qualname__ += f"_{hashlib.sha256(content.encode()).hexdigest()[:12]}"
        if _returns_only_numbers(function):
            dispatcher = numba_internals.Dispatcher(function, {}, options)
        else:
            dispatcher = numba_internals.UninterruptedDispatcher(function, {}, options)
        try:
            dispatcher.enable_caching()
        except RuntimeError:
            _warn_once(
                "neither dpe-gym's folder nor the home folder can be written, "
                "so every process compiles anew; set NUMBA_CACHE_DIR to a folder that can"
            )
        return dispatcher

    return decorate


compiled = _compiler()
# Rounds as NumPy does, with no fused multiply-add.
unfused = _compiler(fastmath=False)

# For code that allocates nothing. Counting references to its arrays would cost more than its arithmetic.
compiled_no_refcount = _compiler(**_without_reference_counts())
inlined = _compiler(**_without_reference_counts(), forceinline=True)
# These two release the global interpreter lock, for `threads.together`.
compiled_nogil = _compiler(nogil=True)
compiled_no_refcount_nogil = _compiler(**_without_reference_counts(), nogil=True)


def bind(function: Any, first: tuple[Any, ...], rest: tuple[Any, ...]) -> Callable[..., Any]:
    """`function` with its last arguments fixed to `rest`. Each call must give arguments typed as `first` is.

    numba otherwise finds the type of every array in every call, which takes longer than a small env's step.
    """
    entry_point = function.compile(tuple(map(numba.typeof, (*first, *rest))))
    if isinstance(function, numba_internals.UninterruptedDispatcher):
        entry_point = functools.partial(call_uninterrupted, entry_point)
    return lambda *arguments: entry_point(*arguments, *rest)
