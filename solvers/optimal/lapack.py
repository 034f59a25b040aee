"""LAPACK's Cholesky solver, for compiled code. `np.linalg.solve` takes seconds longer to compile."""

import numpy as np
from llvmlite import binding  # type: ignore[import-untyped]
from numba import types
from numba.extending import get_cython_function_address

from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled

# By name and not by address, which would differ in the process that loads the cached code.
binding.add_symbol("dpe_dposv", get_cython_function_address("scipy.linalg.cython_lapack", "dposv"))
_dposv = types.ExternalFunction("dpe_dposv", types.void(*[types.voidptr] * 8))
_LOWER = int.from_bytes(b"LLLL")  # its first byte is "L" in either byte order


@compiled
def solve_definite(matrix: Floats, vector: Floats) -> bool:
    """Replace `vector` by the solution and the symmetric `matrix` by its factor. False if it has none."""
    # Fortran takes every argument by address.
    numbers = np.empty(4, np.int32)
    triangle, size, n_vectors, failure = numbers[0:], numbers[1:], numbers[2:], numbers[3:]
    triangle[0], size[0], n_vectors[0], failure[0] = _LOWER, len(vector), 1, 0
    n = size.ctypes
    _dposv(triangle.ctypes, n, n_vectors.ctypes, matrix.ctypes, n, vector.ctypes, n, failure.ctypes)
    return failure[0] == 0
