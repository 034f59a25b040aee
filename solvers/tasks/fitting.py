"""The coefficients of the bid price for a scenario, by evolution strategies on its training workloads."""

import functools
from collections.abc import Sequence

import numpy as np

from dpe_gym import Scenario
from dpe_gym.scenarios.fields.tasks import room_for_tasks
from dpe_gym.scenarios.parameters import windows_of
from dpe_gym.support.checks import Floats
from solvers.tasks.prices import COEFFICIENTS
from solvers.tasks.simulation import Case, case_of, earned

_ROUNDS = 60
# A round plays about this many tasks x actions twice, in at most _MAX_CASES workloads.
_ROUND_WORK = 600_000
_MAX_CASES = 64
# In the logarithms of the coefficients.
_SPREAD, _RATE, _LONGEST_STEP = 0.3, 20.0, 0.2


@functools.lru_cache(maxsize=32)
def fitted_coefficients(scenario: Scenario) -> Floats:
    """The general ones where traces are too short to keep training apart from play."""
    windows = windows_of(scenario)
    if windows is not None and windows.stretches is None:
        return COEFFICIENTS
    n_actions = scenario.n_servers * len(scenario.unit_sizes) + 2
    count = min(_ROUND_WORK // (room_for_tasks(scenario) * n_actions) + 2, _MAX_CASES)
    cases = [case_of(scenario.sample_workload(seed), _ROUND_WORK // n_actions + 1) for seed in range(count)]
    return fit(cases, COEFFICIENTS, _ROUNDS)


def fit(cases: Sequence[Case], start: Floats, rounds: int) -> Floats:
    """Gradient ascent on the mean logarithm of the DPE. The result is the mean of the later half of the path.

    With d = spread * random signs, the gradient at x is signs * (DPE(x + d) - DPE(x - d)) / (2 * spread),
    as a part of the case's DPE.
    """
    # Raw bits, as NumPy does not promise to keep the streams of its distributions.
    stream, point, path = np.random.PCG64(0), np.log(start), []
    for _ in range(rounds):
        gradient = np.zeros(point.shape)
        for case in cases:
            signs = np.where(stream.random_raw(point.shape) % 2, 1.0, -1.0)
            up, down = (earned(case, np.exp(point + step * signs)) for step in (_SPREAD, -_SPREAD))
            if up + down > 0:
                gradient += signs * (up - down) / (_SPREAD * (up + down) * len(cases))
        point = point + np.clip(_RATE * gradient, -_LONGEST_STEP, _LONGEST_STEP)
        path.append(point)
    return np.exp(np.mean(path[rounds // 2 :], axis=0))
