"""The coefficients of the bid price for a scenario, by evolution strategies on its training workloads."""

import functools
from collections.abc import Sequence

import numpy as np

from dpe_gym import Scenario
from dpe_gym.model.workload import count_actions
from dpe_gym.scenarios.fields.tasks import room_for_tasks
from dpe_gym.scenarios.parameters import is_too_short_to_split
from dpe_gym.support.checks import Floats
from solvers.tasks.rules.prices import COEFFICIENTS
from solvers.tasks.rules.simulation import PreparedWorkload, prepare, simulate

_ROUNDS = 60
# A round plays about this many tasks x actions twice, in at most _MAX_WORKLOADS workloads.
_ROUND_WORK = 600_000
_MAX_WORKLOADS = 64
# These apply to the logarithms of the coefficients.
_SPREAD, _LEARNING_RATE, _LONGEST_STEP = 0.3, 20.0, 0.2


@functools.lru_cache(maxsize=32)
def fitted_coefficients(scenario: Scenario) -> Floats:
    """The fit to the scenario, or the general coefficients if its traces have no stretch for training."""
    if is_too_short_to_split(scenario):
        return COEFFICIENTS
    n_actions = count_actions(scenario.n_servers, scenario.unit_sizes)
    count = min(_ROUND_WORK // (room_for_tasks(scenario) * n_actions) + 2, _MAX_WORKLOADS)
    most_tasks = _ROUND_WORK // n_actions + 1
    workloads = [prepare(scenario.sample_workload(seed), most_tasks) for seed in range(count)]
    return fit(workloads, COEFFICIENTS, _ROUNDS)


def fit(workloads: Sequence[PreparedWorkload], start: Floats, rounds: int) -> Floats:
    """Gradient ascent on the mean logarithm of the total reward R. Returns the mean of the later iterates.

    With d = spread * random signs, the gradient at x is signs * (R(x + d) - R(x - d)) / (2 * spread * R).
    """
    # Raw bits, as NumPy does not promise to keep the streams of its distributions.
    stream, point, iterates = np.random.PCG64(0), np.log(start), []
    for _ in range(rounds):
        gradient = np.zeros(point.shape)
        for workload in workloads:
            signs = np.where(stream.random_raw(point.shape) % 2, 1.0, -1.0)
            up, _ = simulate(workload, np.exp(point + _SPREAD * signs))
            down, _ = simulate(workload, np.exp(point - _SPREAD * signs))
            if up + down > 0:
                gradient += signs * (up - down) / (_SPREAD * (up + down) * len(workloads))
        point = point + np.clip(_LEARNING_RATE * gradient, -_LONGEST_STEP, _LONGEST_STEP)
        iterates.append(point)
    return np.exp(np.mean(iterates[rounds // 2 :], axis=0))
