"""Numbers with units, such as "10 MHz", "23 dBm" or "2 MB"."""

import re
from typing import Any

from dpe_gym.readers.text.delimited import NUMBER
from dpe_gym.readers.text.headings import LENGTHS

_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_BINARY_PREFIXES = {"Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30}


def _prefixed(bases: dict[str, float], prefixes: dict[str, float] = _PREFIXES) -> dict[str, float]:
    return {
        prefix + base: size * factor for base, size in bases.items() for prefix, factor in prefixes.items()
    }


# As in the paper, 1 KB is 8000 bits.
_SIZES = _prefixed({"b": 1, "bit": 1, "bits": 1, "B": 8, "byte": 8, "bytes": 8}, _PREFIXES | _BINARY_PREFIXES)
# For each kind of quantity, what one of each unit is in SI.
UNITS: dict[str, dict[str, float]] = {
    "": {},
    "Hz": _prefixed({"Hz": 1}),
    "W": {"W": 1, "mW": 1e-3, "uW": 1e-6, "\u00b5W": 1e-6, "\u03bcW": 1e-6, "kW": 1e3},
    "bit": _SIZES,
    "bps": _prefixed({"bps": 1, "b/s": 1, "bit/s": 1, "Bps": 8, "B/s": 8}),
    "m": {"m": 1, "km": 1e3, "ft": LENGTHS["ft"], "mi": LENGTHS["mi"]},
    "s": {"s": 1, "ms": 1e-3, "min": 60, "h": 3600},
    "m/s": {"m/s": 1, "km/h": 1 / 3.6, "mph": 0.44704},
    "cycles": _prefixed({"cycles": 1, "": 1}) | {"megacycles": 1e6, "gigacycles": 1e9},
    "cycles/bit": {"cycles": 1.0} | _prefixed({f"cycles/{unit}": 1 / bits for unit, bits in _SIZES.items()}),
    "dB": {"dB": 1},
    "dBm/Hz": {"dBm/Hz": 1},
}
_POWER_LEVELS = {"dbm": 1e-3, "dbw": 1.0}
_EXAMPLES = {
    "": "none, as it is a plain number",
    "cycles/bit": "cycles/bit, cycles/byte, Mcycles/MB",
    "Hz": "Hz, kHz, MHz, GHz",
    "W": "W, mW, dBm, dBW",
    "bit": "bit, kbit, Mbit, B, KB, MB, GB, KiB, MiB",
    "cycles": "cycles, kcycles, Mcycles, Gcycles",
    "bps": "bps, kbps, Mbps, Gbps, MB/s",
}
_QUANTITY = re.compile(rf"({NUMBER})\s*([^\d\s.,]\S*)?")


def in_si(name: str, value: Any, kind: str) -> Any:
    """`value` with each string in it, at any depth of lists, turned into a number.

    `kind` is the unit of the result, a key of UNITS. `name` is the field's, for error messages.
    """
    if isinstance(value, list | tuple):
        return [in_si(name, entry, kind) for entry in value]
    if not isinstance(value, str):
        return value
    match = _QUANTITY.fullmatch(value.strip().replace("\u2212", "-"))
    if match is None:
        raise ValueError(
            f"{name} is {value!r}; it must be a number such as 2.5 (no decimal comma), and may have a unit"
        )
    amount, unit = float(match[1]), match[2]
    if unit is None:
        return amount
    if kind == "W" and unit.lower() in _POWER_LEVELS:
        return _POWER_LEVELS[unit.lower()] * 10 ** min(amount / 10, 300)
    return amount * factor_of(unit, kind, f"{name} is {value!r}, with an unknown or ambiguous unit")


def factor_of(unit: str, kind: str, message: str) -> float:
    """What one of `unit` is in SI. If it is unknown, the ValueError has `message` and the allowed units."""
    if unit in UNITS[kind]:
        return UNITS[kind][unit]
    factors = {factor for known, factor in UNITS[kind].items() if _may_mean(unit, known)}
    if len(factors) == 1:
        return factors.pop()
    raise ValueError(f"{message}; allowed: {_EXAMPLES.get(kind) or ', '.join(UNITS[kind])}")


def _may_mean(written: str, known: str) -> bool:
    """Whether `written` is `known` in a case that swaps neither mega and milli nor bits and bytes."""
    if written.lower() != known.lower():
        return False
    if re.search("bit|byte", known):
        return True  # spelt out, and nobody counts in millibits
    if written.islower() or written.isupper():
        # One case throughout tells nothing, so "mhz" is MHz and "mb" fits both Mb and MB.
        # By custom, though, "mbps" counts bits, and "MW" is megawatts.
        if written.endswith("bps"):
            return known.endswith("bps")
        return written != "MW"
    has_prefix_m = known.startswith("M") or known in ("mW", "ms")
    if has_prefix_m and written[0] != known[0]:
        return False
    return ("B" in written) == ("B" in known) or known.startswith("dB")
