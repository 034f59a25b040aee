"""The fixed test instances and episodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.problem import is_large
from dpe_bench.running.shipped import DATA
from dpe_gym import Scenario, load_scenario
from dpe_gym.model.record import with_arrays
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.draws import TEST_SEED
from dpe_gym.scenarios.presets import preset_of
from dpe_gym.support import checks


class _Suite(Sequence[Any]):
    def __init__(self, scenario: Scenario, count: int) -> None:
        self._scenario, self._count, self._stored = scenario, count, {}
        if (preset := preset_of(scenario)) and (path := DATA / f"{preset}.npz").exists():
            with np.load(path, allow_pickle=False) as arrays:
                self._stored = dict(arrays)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(self._count)[index]]
        index = range(self._count)[index]
        test = PROBLEMS[self._scenario.problem].draw(self._scenario, TEST_SEED + index)
        # Stored, because the last bit of a drawn gain can differ between processors.
        stored = {name: values[index] for name, values in self._stored.items() if index < len(values)}
        return with_arrays(test, stored) if stored else test


def suite(scenario: ScenarioLike = "paper", instances: int | None = None) -> Sequence[Any]:
    """The first test instances, episodes or workloads of a scenario.

    By default there are 200 instances or 20 of the others; above 1,000 links, 20 or 5.
    Number i is drawn with the seed 2**41 + i, which no env ever draws. Never train or tune on these.
    """
    scenario = load_scenario(scenario)
    if instances is None:
        usual, when_large = PROBLEMS[scenario.problem].suite_sizes
        instances = when_large if is_large(scenario) else usual
    tests = _Suite(scenario, checks.integer("instances", instances, high=1_000_000))
    # A trace can be too short to hold any out. That should show now, and not in the middle of a run.
    PROBLEMS[scenario.problem].draw(scenario, TEST_SEED)
    return tests
