"""The points of a sweep: a scenario for each value of the field that is varied."""

import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dpe_gym import Scenario, load_scenario
from dpe_gym.model.network import specs
from dpe_gym.model.record import portable_digest
from dpe_gym.readers.cells import units
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.support import files

Vary = Mapping[str, Iterable[Any]]
MAX_POINTS = 1_000
_SAFE_IN_A_PATH = re.compile(r"[\w.+-]{1,40}", re.ASCII)


class Point(NamedTuple):
    """One point of a sweep. `values` has each varied field, in SI units or as text; the first is the axis."""

    values: dict[str, Any]
    scenario: Scenario

    @property
    def value(self) -> Any:
        return next(iter(self.values.values()))

    @property
    def name(self) -> str:
        return f"{next(iter(self.values))}={text_of(self.value)}"

    @property
    def folder_name(self) -> str:
        field, text = next(iter(self.values)), text_of(self.value)
        return f"{field}={text if _SAFE_IN_A_PATH.fullmatch(text) else files.digest(text)[:12]}"


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def text_of(value: Any) -> str:
    return f"{value:.12g}" if is_number(value) else str(value)


def unit_of(field: str) -> str:
    """The field's SI unit, which is a key of `units.UNITS`, or empty if it has none."""
    spec = specs(Scenario).get(field)
    return "" if spec is None else spec.unit


def points_of(scenario: ScenarioLike, vary: Vary) -> list[Point]:
    """A checked point for each value. Where several fields are varied, they move together."""
    columns = _columns(vary)
    points: list[Point] = []
    seen: dict[str, str] = {}
    for values in zip(*columns.values(), strict=True):
        fields = dict(zip(columns, values, strict=True))
        with files.located(", ".join(f"{field}={_shown(value)}" for field, value in fields.items())):
            changed = load_scenario(scenario, **fields)
        point = Point({field: _number_or_text(field, value) for field, value in fields.items()}, changed)
        for key in (point.folder_name.lower(), portable_digest(changed)):
            if key in seen:
                raise ValueError(f"{seen[key]} and {point.name} are the same value; give each once")
            seen[key] = point.name
        points.append(point)
        if changed.problem != points[0].scenario.problem:
            raise ValueError(
                f"{points[0].name} makes a {points[0].scenario.problem} scenario, and {point.name} "
                f"a {changed.problem} one; a sweep stays within one problem"
            )
    return points


def _columns(vary: Vary) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise ValueError(
            f"vary is {vary!r}; it must name a field and its values, as in {{'n_users': [10, 20]}}"
        )
    columns = {}
    for field, values in vary.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise ValueError(f"the values of {field} are {values!r}; they must be a list")
        columns[field] = [one.tolist() if isinstance(one, np.generic | np.ndarray) else one for one in values]
        if not 1 <= len(columns[field]) <= MAX_POINTS:
            raise ValueError(f"{field} has {len(columns[field]):,} values; it must have 1 to {MAX_POINTS:,}")
    if len({len(values) for values in columns.values()}) > 1:
        counts = " and ".join(f"{field} has {len(values)}" for field, values in columns.items())
        raise ValueError(f"varied fields move together, so each needs as many values; {counts}")
    return columns


def _shown(value: Any) -> str:
    return getattr(value, "__name__", None) or text_of(value)


def _number_or_text(field: str, value: Any) -> Any:
    if field in specs(Scenario):
        value = units.in_si(field, value, unit_of(field))
    return value if is_number(value) or isinstance(value, bool) else _shown(value)
