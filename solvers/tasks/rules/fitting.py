"""The coefficients of the bid price for a scenario, by evolution strategies on its training workloads."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from dpe_gym import Scenario, Workload
from dpe_gym.model.workload import count_actions
from dpe_gym.scenarios.fields.tasks import room_for_tasks
from dpe_gym.scenarios.parameters import is_too_short_to_split
from dpe_gym.support.checks import Floats
from solvers.tasks.rules import fluid
from solvers.tasks.rules.prices import PriceModel, general_prices
from solvers.tasks.rules.rule import options_in_use
from solvers.tasks.rules.simulation import PreparedWorkload, prepare, simulate

_ROUNDS, _ROUNDS_WITH_OPTIONS = 60, 100
# A round plays about this many tasks x actions twice, in at most _MAX_WORKLOADS workloads.
_ROUND_WORK = 600_000
_MAX_WORKLOADS = 64
# These apply to the logarithms of the coefficients.
_SPREAD, _LEARNING_RATE, _LONGEST_STEP, _NORMALISED_STEP = 0.3, 20.0, 0.2, 0.08


@functools.lru_cache(maxsize=32)
def fitted_prices(scenario: Scenario) -> PriceModel | None:
    """The fit to the scenario, or None if its traces or its log have no stretch for training."""
    if is_too_short_to_split(scenario):
        return None
    n_actions = count_actions(scenario.n_servers, scenario.unit_sizes)
    count = min(_ROUND_WORK // (room_for_tasks(scenario) * n_actions) + 2, _MAX_WORKLOADS)
    most_tasks, typical = _ROUND_WORK // n_actions + 1, None
    if scenario.status_interval_s:
        typical = _typical_estimates([scenario.sample_workload(seed) for seed in range(count)], most_tasks)
    workloads = [prepare(scenario.sample_workload(seed), most_tasks, typical) for seed in range(count)]
    rounds = _ROUNDS if options_in_use(scenario) == {"dpe"} else _ROUNDS_WITH_OPTIONS
    return PriceModel(fit(workloads, general_prices(scenario).coefficients, rounds), typical)


def _typical_estimates(workloads: Sequence[Workload], most_tasks: int) -> Floats:
    """(N_KINDS, N_ESTIMATES), the mean estimates of a dispatcher that sees all these training tasks."""
    live = [prepare(dataclasses.replace(workload, status_interval_s=0), most_tasks) for workload in workloads]
    estimates = np.concatenate([workload.estimates for workload in live])
    by_kind = {
        fluid.SERVERS: estimates[:, : fluid.RADIO_QUEUE],
        fluid.DEVICES: estimates[:, fluid.DEVICE_QUEUE],
        fluid.RADIOS: estimates[:, fluid.RADIO_QUEUE],
    }
    typical = np.zeros((fluid.N_KINDS, fluid.N_ESTIMATES))
    for kind, rows in by_kind.items():
        in_use = rows[rows[..., fluid.MEAN_HOLD_S] < fluid.ENDLESS_S]
        typical[kind] = in_use.sum(axis=0) / max(len(in_use), 1)
    return typical


def fit(workloads: Sequence[PreparedWorkload], start: Floats, rounds: int) -> Floats:
    """Ascend the total reward R in the logarithms of the positive coefficients, and average late iterates.

    With d = spread * random signs, the gradient of log R is signs * (R(x + d) - R(x - d)) / (2 * spread * R).
    With any option, the range of R varies widely, so the differences are divided by their norm instead, as in
    augmented random search.
    """
    in_use, is_normalised = start > 0, options_in_use(workloads[0].network) != {"dpe"}

    def coefficients_at(point: Floats) -> Floats:
        coefficients = np.zeros(start.shape)
        coefficients[in_use] = np.exp(point)
        return coefficients

    # Raw bits, as NumPy does not promise to keep the streams of its distributions.
    stream, point, iterates = np.random.PCG64(0), np.log(start[in_use]), []
    for _ in range(rounds):
        gradient, squares = np.zeros(point.shape), 0.0
        for workload in workloads:
            signs = np.where(stream.random_raw(point.shape) % 2, 1.0, -1.0)
            up, _ = simulate(workload, coefficients_at(point + _SPREAD * signs))
            down, _ = simulate(workload, coefficients_at(point - _SPREAD * signs))
            if is_normalised:
                gradient += signs * (up - down)
                squares += (up - down) ** 2
            elif up + down > 0:
                gradient += signs * (up - down) / (_SPREAD * (up + down) * len(workloads))
        rate = _NORMALISED_STEP / np.sqrt(squares) if squares else _LEARNING_RATE
        point = point + np.clip(rate * gradient, -_LONGEST_STEP, _LONGEST_STEP)
        iterates.append(point)
    return coefficients_at(np.mean(iterates[rounds // 2 :], axis=0))
