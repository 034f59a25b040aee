"""log and exp in plain arithmetic, good to a few units in the last place.

The compiler can turn a loop over these into vector instructions, which it cannot do with calls into the C
library.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dpe_gym.support.jit import inlined

_LN2 = math.log(2)
_ONE = np.float64(1.0).view(np.int64)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
# Adding 1.5 * 2**52 rounds to a whole number and leaves that number in the low bits.
_SHIFTER = 1.5 * 2.0**52
_SHIFTER_BITS = np.float64(_SHIFTER).view(np.int64)
_ATANH = tuple(2 / (2 * order + 1) for order in range(10))
_SINGLE_ROOT_HALF = np.float32(math.sqrt(0.5)).view(np.int32)
_SINGLE_ATANH = tuple(map(np.float32, _ATANH[:4]))
_EXP = tuple(1 / math.factorial(order + 1) for order in range(12))


def _reinterpret(source: Any, target: Any) -> Any:
    """A compiled function that reads the bits of a `source` number as a `target` number."""

    def cast(typing_context: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), emit

    return intrinsic(cast)


bits_of = _reinterpret(types.float64, types.int64)
from_bits = _reinterpret(types.int64, types.float64)
_bits_of_single = _reinterpret(types.float32, types.int32)
_single_from_bits = _reinterpret(types.int32, types.float32)


@inlined
def log(value: float) -> float:
    """log(m * 2**e) = e log(2) + 2 atanh((m - 1) / (m + 1)). Below 1e-307, 0 too, it gives about -709."""
    bits = bits_of(value)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = from_bits(bits - (exponent << 52))
    return (from_bits(_SHIFTER_BITS + exponent) - _SHIFTER) * _LN2 + _twice_atanh(
        (mantissa - 1) / (mantissa + 1)
    )


@inlined
def log_single(value: np.float32) -> np.float32:
    """`log` in float32, where twice as many fit an instruction. Below 1e-37 it gives about -88."""
    bits, one, c = _bits_of_single(value), np.float32(1), _SINGLE_ATANH
    exponent = np.int32(bits - _SINGLE_ROOT_HALF) >> 23
    mantissa = _single_from_bits(np.int32(bits - (exponent << 23)))
    x = (mantissa - one) / (mantissa + one)
    x2 = x * x
    return np.float32(np.int32(exponent)) * np.float32(_LN2) + x * (
        c[0] + x2 * (c[1] + x2 * (c[2] + x2 * c[3]))
    )


@inlined
def log1p(value: float) -> float:
    """log(1 + value), for a finite value of at least 0."""
    whole = 1 + value
    return log(whole) + (value - (whole - 1)) / whole


@inlined
def expm1(value: float) -> float:
    """exp(value) - 1, for a value from 0 to 700."""
    scale, x, series = _exp_parts(value)
    return scale * x * series + (scale - 1)


@inlined
def exp(value: float) -> float:
    """e**value, for a value from -700 to 700."""
    scale, x, series = _exp_parts(value)
    return scale * x * series + scale


@inlined
def _exp_parts(value: float) -> tuple[float, float, float]:
    """exp(value) = scale * (1 + x * series), where scale is a power of two."""
    shifted = value * (1 / _LN2) + _SHIFTER
    x = value - (shifted - _SHIFTER) * _LN2
    scale = from_bits(_ONE + (bits_of(shifted) << 52))
    c, x2 = _EXP, x * x
    x4 = x2 * x2
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2
    high = (c[8] + c[9] * x) + (c[10] + c[11] * x) * x2
    return scale, x, low + (middle + high * x4) * x4


@inlined
def _twice_atanh(x: float) -> float:
    """2 atanh(x) by its Taylor series, for |x| up to 0.172."""
    c, x2 = _ATANH, x * x
    x4 = x2 * x2
    x8 = x4 * x4
    low = (c[0] + c[1] * x2) + (c[2] + c[3] * x2) * x4
    middle = (c[4] + c[5] * x2) + (c[6] + c[7] * x2) * x4
    return x * (low + (middle + (c[8] + c[9] * x2) * x8) * x8)
