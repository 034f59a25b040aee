"""The fields of the model, with their units, ranges and the paper's defaults."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dpe_gym.model.record import ADDED, AnyRecord, Record
from dpe_gym.support import checks
from dpe_gym.support.checks import BELOW_ONE, DECIBELS, NON_NEGATIVE, POSITIVE, Floats, Range

MAX_LINKS = 10_000_000
# As the default of an init-only field, this makes `dataclasses.replace` hand the original to its copy.
ORIGINAL: Any = property(lambda self: self)


class Spec(NamedTuple):
    """The description of a numeric field, from which it is checked, parsed and listed."""

    per: str  # "user", "server", "link" (user x server) or "one"
    allowed: Range
    unit: str  # a key of units.UNITS, or "" for a plain number
    meaning: str


def quantity(default: Any, per: str, allowed: Range, unit: str, meaning: str, *, added: bool = False) -> Any:
    """Declare a numeric dataclass field with its `Spec`. For `added`, see `record.ADDED`."""
    metadata = {"spec": Spec(per, allowed, unit, meaning), **(ADDED if added else {})}
    return dataclasses.field(default=default, metadata=metadata)


def specs(cls: type[Record]) -> dict[str, Spec]:
    """The `Spec` of each numeric field of a class, by name."""
    fields = dataclasses.fields(cls)
    return {field.name: field.metadata["spec"] for field in fields if "spec" in field.metadata}


def check_size(n_users: int, n_servers: int) -> None:
    if n_users * n_servers > MAX_LINKS:
        raise ValueError(
            f"n_users x n_servers is {n_users:,} x {n_servers:,}; the limit is {MAX_LINKS:,} links"
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Network(Record):
    """The fields that instances, episodes and scenarios have in common, in SI units."""

    user_cpu_hz: Floats = quantity(1e9, "user", POSITIVE, "Hz", "top CPU speed")
    max_power_w: Floats = quantity(0.2, "user", POSITIVE, "W", "top transmit power")
    user_cycles_per_bit: Floats = quantity(279.62, "user", POSITIVE, "", "cycles to process a bit locally")
    user_capacitance: Floats = quantity(1e-27, "user", NON_NEGATIVE, "", "effective switched capacitance")
    user_preference: Floats = quantity(2e-6, "user", NON_NEGATIVE, "", "weight of the local term")

    server_cpu_hz: Floats = quantity(2e10, "server", POSITIVE, "Hz", "CPU speed, shared by its users")
    bandwidth_hz: Floats = quantity(1e7, "server", POSITIVE, "Hz", "bandwidth, shared by its users")
    link_bps: Floats = quantity(15e6, "server", POSITIVE, "bps", "slowest wired link to another server")
    server_cycles_per_bit: Floats = quantity(279.62, "server", POSITIVE, "", "cycles to process a bit")
    block_cycles_per_bit: Floats = quantity(
        737.5, "server", NON_NEGATIVE, "", "cycles to put a bit in a block"
    )
    server_capacitance: Floats = quantity(1e-27, "server", NON_NEGATIVE, "", "effective switched capacitance")
    server_preference: Floats = quantity(2e-6, "link", NON_NEGATIVE, "", "weight of the server term")

    block_bits: float = quantity(64e6, "one", NON_NEGATIVE, "bit", "size of a block")
    block_data_ratio: float = quantity(1.0, "one", NON_NEGATIVE, "", "block bits for each offloaded bit")
    validation_cycles: float = quantity(1e6, "one", NON_NEGATIVE, "", "cycles to validate a block")
    delay_weight: float = quantity(0.5, "one", POSITIVE, "", "cost of a second")
    energy_weight: float = quantity(0.5, "one", NON_NEGATIVE, "", "cost of a joule")
    noise_dbm_per_hz: float = quantity(-164.0, "one", DECIBELS, "dBm/Hz", "noise power density")
    max_offload: float = quantity(0.99, "one", BELOW_ONE, "", "largest part of a task that may be offloaded")

    # Optional, and no part of the DPE. Positions are (x, y) in metres.
    user_position_m: Floats | None = None
    server_position_m: Floats | None = None
    user_names: tuple[str, ...] | None = None
    server_names: tuple[str, ...] | None = None

    def _check_fields(self, n_users: int, n_servers: int, *, broadcast: bool) -> None:
        """Replace each field by its checked form. A single number stays one unless `broadcast` is set."""
        check_size(n_users, n_servers)
        shapes = {"user": (n_users,), "server": (n_servers,), "link": (n_users, n_servers)}
        for name, spec in specs(type(self)).items():
            value = getattr(self, name)
            if value is None and self.__dataclass_fields__[name].default is None:
                continue
            if spec.per == "one":
                self._set(name, checks.number(name, value, spec.allowed))
                continue
            array, shape = checks.floats(name, value, spec.allowed), shapes[spec.per]
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{name} has shape {array.shape}; it must be one number, "
                    f"or one for each {spec.per} with shape {shape}"
                )
            if array.ndim:
                self._set(name, array)
            else:
                self._set(name, _filled(array, shape) if broadcast else float(array))
        self._check_names("user", n_users)
        self._check_names("server", n_servers)
        self._check_optional("server_position_m", (n_servers, 2))

    def _check_optional(self, name: str, shape: tuple[int, ...]) -> None:
        if (value := getattr(self, name)) is not None:
            self._set(name, checks.shaped(name, checks.floats(name, value), shape))

    def _check_mean_gain(self: Any, original: Any) -> None:
        """Check the mean gain. In a copy of a drawn test, recompute it if it is only the path loss."""
        implied = getattr(original, "_implied_mean_gain", None)
        if implied is not None and self.mean_gain is original.mean_gain:
            self._set("_implied_mean_gain", implied)
            self._set("mean_gain", implied(self))
        if self.mean_gain is not None:
            mean_gain = checks.floats("mean_gain", self.mean_gain, NON_NEGATIVE)
            self._set("mean_gain", checks.shaped("mean_gain", mean_gain, self.gain.shape))

    def _compact(self, document: dict[str, Any], *others: str) -> dict[str, Any]:
        """`document`, with one number for each setting that is the same everywhere."""
        for name in (*specs(Network), *others):
            value = getattr(self, name)
            if np.ndim(value) and value.min() == value.max():
                document[name] = float(value.min())
        return document

    def _check_names(self, kind: str, count: int) -> None:
        name = f"{kind}_names"
        if (names := getattr(self, name)) is not None:
            listed = isinstance(names, list | tuple) and all(isinstance(entry, str) for entry in names)
            if not listed or len(names) != count:
                raise ValueError(f"{name} must be a list of {count} strings, one for each {kind}")
            self._set(name, tuple(names))


def with_implied_mean_gain(record: AnyRecord, implied: Callable[[Any], Floats | None] | None) -> AnyRecord:
    """Give a new instance or episode the function that recomputes its mean gain in a changed copy."""
    record._set("_implied_mean_gain", implied)
    return record


def _filled(array: Floats, shape: tuple[int, ...]) -> Floats:
    filled = np.full(shape, array)
    filled.flags.writeable = False
    return filled
