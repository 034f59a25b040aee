"""All that builds on numba's internal classes: safety from Ctrl-C, and shorter compile times.

numba gives every function machine code and a wrapper for Python, and then compiles it again as a part of each
caller. Here a function that compiled code calls (a callee) is only translated, ready to be linked.
"""

import gc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from dpe_gym.support.interrupts import call_uninterrupted

# The releases of numba that the shortcuts were tested with. Any other compiles in numba's own, slower way.
_TAKES_SHORTCUTS = numba.version_info.short in {(0, 68)}
_PYBUF_WRITE = 0x200


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Skip mere declarations, for each of which numba would set up a whole optimiser."""
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))


class _CalleeLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """The function that Python calls is optimised with all its callees linked in."""

    def _finalize_final_module(self) -> None:
        """Generate no machine code."""
        self._finalized = True


class _Compiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        is_callee = state.flags.no_compile = state.flags.no_cpython_wrapper
        library_class = _CalleeLibrary if is_callee else _Library
        state.library = library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


class _BaseDispatcher(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        """Compile or load, without the garbage collector, which would scan numba's many objects in vain."""
        was_collecting = gc.isenabled()
        try:
            gc.disable()
            return call_uninterrupted(super().compile, signature)
        finally:
            if was_collecting:
                gc.enable()


class _Callee(_BaseDispatcher):
    """A function as compiled code sees it. It is cached on disk as a part of its callers."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Type a constant argument as any other number, so that it gets no compilation of its own."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)

    def add_overload(self, result: Any) -> None:
        """numba looks a callee up by its entry point. This has none, so its description stands in."""
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result._replace(entry_point=result.fndesc)


class Dispatcher(_BaseDispatcher):
    """What `numba.njit` returns, for a function that returns only numbers."""

    def __init__(self, function: Callable[..., Any], local_types: Any, options: dict[str, Any]) -> None:
        super().__init__(function, local_types, options, _Compiler if _TAKES_SHORTCUTS else Compiler)
        self._callee: Any = self
        if _TAKES_SHORTCUTS:
            self._callee = _Callee(function, local_types, options | {"no_cpython_wrapper": True}, _Compiler)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)


class UninterruptedDispatcher(Dispatcher):
    """For a function that returns arrays or named tuples, which numba builds with Python code."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return call_uninterrupted(super().__call__, *arguments, **keywords)


def python_callback(function: Callable[..., None]) -> Any:
    """A way for compiled code to call `function`, which must stand at the top level of its module.

    The caller passes one tuple of contiguous arrays, and `function` gets a writable memoryview of the bytes
    of each. Unlike with numba's `objmode`, any exception reaches the caller, also a KeyboardInterrupt.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        view_type = ir.FunctionType(python.pyobj, [cgutils.voidptr_t, python.py_ssize_t, cgutils.int32_t])
        new_view = cgutils.get_or_insert_function(builder.module, view_type, "PyMemoryView_FromMemory")
        lock, views = python.gil_ensure(), []
        for array_type, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, *arguments), strict=True
        ):
            array = context.make_array(array_type)(context, builder, value)
            start = builder.bitcast(array.data, cgutils.voidptr_t)
            n_bytes = builder.mul(array.nitems, array.itemsize)
            views.append(builder.call(new_view, [start, n_bytes, cgutils.int32_t(_PYBUF_WRITE)]))
        # By name and not by address, which would differ in the process that loads the cached code.
        add_type = ir.FunctionType(python.pyobj, [python.cstring])
        find_module = cgutils.get_or_insert_function(builder.module, add_type, "PyImport_AddModule")
        module = builder.call(find_module, [context.insert_const_string(builder.module, function.__module__)])
        result = python.call_method(module, function.__name__, views)
        for reference in (*views, result):
            python.decref(reference)
        python.gil_release(lock)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    def call(typing_context: Any, arrays: Any) -> Any:
        return types.none(arrays), emit

    return intrinsic(call)
