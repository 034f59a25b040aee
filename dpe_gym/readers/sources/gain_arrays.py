"""Gain matrices from NumPy's and MATLAB's files."""

import io
import math
import zlib
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from dpe_gym.model.network import check_size
from dpe_gym.readers.text.formats import Content
from dpe_gym.readers.text.messages import refusing
from dpe_gym.support import checks, files

_MATLAB_NUMBERS = ("double", "single", "sparse", "int", "uint")


def read_npy(content: Content) -> NDArray[Any]:
    with content.stream() as stream, files.located(content.path):
        with refusing((ValueError, EOFError, SyntaxError, TokenError), "not a readable .npy file of numbers"):
            is_first_version = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            shape, _, dtype = read_header(stream)
        _check(shape, dtype)
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def read_matlab(content: Content, variable: str | None) -> NDArray[Any]:
    """The matrix `variable`, which may be None if the file has one matrix beside any vectors and text."""
    import scipy.io
    import scipy.sparse

    packed = content.whole()
    # scipy raises whatever its parser runs into.
    damage = (scipy.io.matlab.MatReadError, zlib.error, OSError, ValueError, TypeError, LookupError)
    with files.located(content.path):
        with refusing(damage, "not a readable MATLAB file"):
            listed = scipy.io.whosmat(io.BytesIO(packed))
        shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MATLAB_NUMBERS)}
        name = _only_matrix(shapes) if variable is None else variable
        checks.one_of("gain_variable", name, shapes)
        _check(shapes[name], np.dtype(float))
        with refusing(damage, "not a readable MATLAB file"):
            matrix = scipy.io.loadmat(io.BytesIO(packed), variable_names=[name])[name]
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _only_matrix(shapes: dict[str, tuple[int, ...]]) -> str:
    if not shapes:
        raise ValueError("this MATLAB file has no matrix of numbers; save the gains outside a struct or cell")
    long_axes = {name: min(sum(length > 1 for length in shape), 2) for name, shape in shapes.items()}
    matrices = [name for name in shapes if long_axes[name] == max(long_axes.values())]
    if len(matrices) > 1:
        listed = ", ".join(f"{name} ({' x '.join(map(str, shapes[name]))})" for name in matrices)
        raise ValueError(f"it has the matrices {listed}; name one in gain_variable (--gain-variable)")
    return matrices[0]


def _check(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if len(shape) != 2 or dtype.kind not in "iufc" or not math.prod(shape):
        raise ValueError(f"it holds {dtype} of shape {shape}; it must be a users x servers matrix of numbers")
    check_size(*shape)
