"""Input checks. Each error names the field, the value and what is allowed."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


class Range(NamedTuple):
    """A closed interval, and how an error message describes it."""

    low: float
    high: float
    text: str


# Far outside any physical value, yet products of a few such numbers stay finite.
_HUGE = 1e30
POSITIVE = Range(1 / _HUGE, _HUGE, "greater than 0 (from 1e-30 to 1e30)")
NON_NEGATIVE = Range(0.0, _HUGE, "at least 0 (and at most 1e30)")
FINITE = Range(-_HUGE, _HUGE, "finite (within 1e30 of 0)")
RATIO = Range(0.0, 1.0, "between 0 and 1")
BELOW_ONE = Range(0.0, math.nextafter(1.0, 0.0), "at least 0 and less than 1")
DECIBELS = Range(-300.0, 300.0, "between -300 and 300")


def floats(name: str, value: Any, allowed: Range = FINITE) -> Floats:
    """A read-only float64 copy of `value`, with every entry in range."""
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; all rows must be equally long") from None
    if raw.dtype.kind not in "iuf":
        raise ValueError(f"{name} is {reprlib.repr(value)}; it must be a number or an array of numbers")
    array = np.array(raw, dtype=np.float64, order="C")
    valid = (array >= allowed.low) & (array <= allowed.high)
    if not valid.all():
        index = [int(i) for i in np.argwhere(~valid)[0]] if array.ndim else []
        raise ValueError(f"{name}{index or ''} is {array[tuple(index)]:g}; it must be {allowed.text}")
    array.flags.writeable = False
    return array


def number(name: str, value: Any, allowed: Range = FINITE) -> float:
    array = floats(name, value, allowed)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; it must be one number")
    return float(array)


def indices(name: str, value: Any, count: int = 2**31) -> Ints:
    """A read-only copy of a server's index for each user. There are `count` servers."""
    allowed = "an index from 0" if count == 2**31 else f"an index from 0 to {count - 1}"
    array = floats(name, value, Range(0, count - 1, allowed))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; it must have one index for each user")
    index = array.astype(np.int64)
    if (index != array).any():
        user = np.flatnonzero(index != array)[0]
        raise ValueError(f"{name}[{user}] is {array[user]:g}; it must be a whole number")
    index.flags.writeable = False
    return index


def shaped(name: str, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; it must have shape {shape}")
    return array


def integer(name: str, value: Any, low: int = 1, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == 2**63 - 1 else f"from {low} to {high:,}"
        raise ValueError(f"{name} is {reprlib.repr(value)}; it must be a whole number {span}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {reprlib.repr(value)}; it must be true or false")
    return bool(value)


def one_of(what: str, value: Any, allowed: Collection[str]) -> None:
    """Refuse an unknown name, with the nearest valid one as a hint."""
    if isinstance(value, str) and value in allowed:
        return
    nearest = difflib.get_close_matches(str(value).lower(), allowed, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"unknown {what} {value!r}{hint}; allowed: {', '.join(allowed) or 'none'}")


def all_of(what: str, values: Iterable[Any], allowed: Collection[str]) -> None:
    for value in values:
        one_of(what, value, allowed)


class UnexpectedKeyword(ValueError, TypeError):
    """An unknown keyword. Libraries that try a keyword expect a TypeError, with Python's own wording."""


def keywords(what: str, names: Iterable[str], allowed: Collection[str]) -> None:
    """`all_of` for names that were given as keyword arguments."""
    for name in names:
        try:
            one_of(what, name, allowed)
        except ValueError as error:
            raise UnexpectedKeyword(f"got an unexpected keyword argument {name!r}: {error}") from None


def cause_of(error: BaseException) -> str:
    """The error's type and message, on one line of limited length that can be written as UTF-8."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:200].encode(errors="replace").decode()
