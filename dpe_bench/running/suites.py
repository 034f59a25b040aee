"""The fixed test instances and episodes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpe_bench.methods.lineup import SMALL_LINKS
from dpe_bench.running.shipped import DATA
from dpe_gym import Scenario, load_scenario
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.support import checks


class _Suite(Sequence[Any]):
    def __init__(self, scenario: Scenario, count: int) -> None:
        self._scenario, self._count, self._stored = scenario, count, {}
        if not scenario.mobile and (preset := preset_of(scenario)):
            with np.load(DATA / f"{preset}.npz", allow_pickle=False) as arrays:
                self._stored = dict(arrays)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(self._count)[index]]
        index = range(self._count)[index]
        if self._scenario.mobile:
            return self._scenario.sample_episode(TEST_SEED + index)
        instance = self._scenario.sample(TEST_SEED + index)
        # Stored, because the last bit of a drawn gain can differ between processors.
        stored = {name: values[index] for name, values in self._stored.items() if index < len(values)}
        return dataclasses.replace(instance, **stored) if stored else instance


def suite(scenario: ScenarioLike = "paper", instances: int | None = None) -> Sequence[Any]:
    """The first test instances of a scenario, or the first test episodes of a mobility scenario.

    By default there are 200 instances or 20 episodes; above 1,000 links, 20 instances or 5 episodes.
    Number i is drawn with the seed 2**41 + i, which no env ever draws. Never train or tune on these.
    """
    scenario = load_scenario(scenario)
    if instances is None:
        usual, when_large = (20, 5) if scenario.mobile else (200, 20)
        instances = usual if scenario.n_users * scenario.n_servers <= SMALL_LINKS else when_large
    tests = _Suite(scenario, checks.integer("instances", instances, high=1_000_000))
    # A trace can be too short to hold any out. That should show now, and not in the middle of a run.
    if scenario.mobile:
        scenario.sample_episode(TEST_SEED)
    return tests
