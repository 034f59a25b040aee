"""The fixed test instances."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dpe_gym import Instance, Scenario, load_scenario
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.support import checks
from dpe_gym.support.files import PathLike

_DATA = Path(__file__).parent / "data"
_SMALL_LINKS = 1_000


class _Suite(Sequence[Instance]):
    def __init__(self, scenario: Scenario, count: int) -> None:
        self._scenario, self._count, self._stored = scenario, count, {}
        if preset := preset_of(scenario):
            with np.load(_DATA / f"{preset}.npz", allow_pickle=False) as arrays:
                self._stored = dict(arrays)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(self._count)[index]]
        index = range(self._count)[index]
        instance = self._scenario.sample(TEST_SEED + index)
        # Stored, because the last bit of a drawn gain can differ between processors.
        stored = {name: values[index] for name, values in self._stored.items() if index < len(values)}
        return dataclasses.replace(instance, **stored) if stored else instance


def suite(scenario: Scenario | PathLike = "paper", instances: int | None = None) -> Sequence[Instance]:
    """The first test instances of a scenario: by default 200, or 20 above 1,000 links.

    Instance i is `scenario.sample(2**41 + i)`, which no env ever draws. Never train or tune on these.
    """
    scenario = load_scenario(scenario)
    if instances is None:
        instances = 200 if scenario.n_users * scenario.n_servers <= _SMALL_LINKS else 20
    return _Suite(scenario, checks.integer("instances", instances, high=1_000_000))
