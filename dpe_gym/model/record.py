"""The base class of instances, episodes, workloads, allocations and scenarios, and their digests."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpe_gym.support import checks, files

# The metadata of a field that format 1 did not have at first. At its default such a field is left out of
# dictionaries and digests, so that what earlier releases stored still compares as equal.
ADDED = {"added": True}

AnyRecord = TypeVar("AnyRecord", bound="Record")


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """An immutable value whose fields are numbers, names and read-only arrays."""

    def __new__(cls, /, *positional: Any, **values: Any) -> Self:
        fields = dataclasses.fields(cls)
        given = (name for name in values if name != "_original")
        checks.all_of(f"{cls.__name__} field", given, [field.name for field in fields])
        for field in fields[len(positional) :]:
            if field.default is dataclasses.MISSING and field.name not in values:
                raise ValueError(f"{field.name} is missing; every {cls.__name__} needs it")
        return super().__new__(cls)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Fields that are left out take their defaults."""
        return cls(**{str(key): value for key, value in files.without_format(document).items()})

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`."""
        document: dict[str, Any] = {"format": files.FORMAT}
        for name, value in self._values().items():
            if isinstance(value, np.ndarray | tuple):
                document[name] = list(value) if isinstance(value, tuple) else value.tolist()
            elif value is not None:
                document[name] = value
        return document

    def _values(self) -> dict[str, Any]:
        """The fields by name, without the added ones that are at their defaults."""
        fields = dataclasses.fields(self)
        return {
            field.name: getattr(self, field.name) for field in fields if not self._is_added_and_default(field)
        }

    def _content(self) -> dict[str, Any]:
        """The values that `portable_digest` covers."""
        return self._values()

    def _is_added_and_default(self, field: dataclasses.Field[Any]) -> bool:
        if "added" not in field.metadata:
            return False
        value = getattr(self, field.name)
        return value is None or (field.default is not None and bool(np.all(value == field.default)))

    def _set(self, name: str, value: Any) -> None:
        """Set an attribute of the frozen record, while it is being built."""
        object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or not isinstance(other, Record):
            return False
        # The digest leaves out the names of plain numbers, and has to stay as it was stored.
        return self._values().keys() == other._values().keys() and digest(self) == digest(other)

    def __hash__(self) -> int:
        return hash(digest(self))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because NumPy drops the read-only flag when it copies an array.
        return self.from_dict, (self._values(),)


def digest(record: Record) -> str:
    """A hash of the exact values of the record's fields."""
    parts: list[str | bytes] = []
    for name, value in record._values().items():
        parts += [name, str(value.shape), value.tobytes()] if isinstance(value, np.ndarray) else [repr(value)]
    return files.digest(*parts)


def portable_digest(record: Record) -> str:
    """`digest`, but blind to the last bits of floats, which differ between processors."""
    return files.digest(
        *(f"{name}={portable_text(name, value)}" for name, value in record._content().items())
    )


def portable_text(name: str, value: Any, coarseness: float = 1.0) -> str:
    """Text that changes with the value of the field `name`, but not with its rounding errors.

    Of many rounded entries, one would soon lie on the edge between two roundings. So only one number is
    rounded: their sum with fixed random weights, in which the errors average out.
    """
    if dataclasses.is_dataclass(value):
        return repr([portable_text(one.name, getattr(value, one.name)) for one in dataclasses.fields(value)])
    if not isinstance(value, float | np.ndarray):
        return repr(value)
    entries = np.ravel(value)
    if name.endswith(("_m", "_mps")):
        # Coordinates pass through 0, and their errors are absolute: nanometres, from the earth's radius.
        levels, resolution = entries, 1e-4
    else:
        levels, resolution = np.log(np.abs(entries) + 1e-300) + 2_000 * (entries < 0), 1e-8
    weights = np.random.PCG64(0).random_raw(entries.size).view(np.int64) / 2.0**63
    weights += np.sign(weights)
    step = resolution * coarseness * math.sqrt(max(entries.size, 1))
    return f"{np.shape(value)} {round(float((weights * levels).sum()) / step)}"


def with_arrays(record: AnyRecord, arrays: Mapping[str, NDArray[Any]]) -> AnyRecord:
    """A copy with other arrays. It skips the checks of `dataclasses.replace`, and so is much faster."""
    changed = object.__new__(type(record))
    vars(changed).update(vars(record))
    for name, array in arrays.items():
        own = array.copy()
        own.flags.writeable = False
        changed._set(name, own)
    return changed
