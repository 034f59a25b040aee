import dataclasses
import itertools

import numpy as np
import pytest
from scipy import optimize

import solvers
from dpe_gym import Allocation, Instance, evaluate
from dpe_gym.model.allocation import stacked_ratios, within_capacity
from dpe_gym.model.formulas import evaluate_unchecked
from solvers.optimal import links as link_model
from tests.helpers import REFERENCE_CASES, random_allocation, sample, wide_instance


def polished(instance, allocation):
    """A general-purpose optimiser on all the ratios, which knows nothing of the problem's structure."""
    server, n = allocation.server, instance.n_users
    member = (server == np.unique(server)[:, None]).astype(float)
    unit = evaluate(instance, allocation).server_dpe or 1.0
    found = optimize.minimize(
        lambda x: -evaluate_unchecked(instance, server, x.reshape(6, n).copy()).dpe / unit,
        stacked_ratios(allocation).ravel(),
        method="SLSQP",
        bounds=[(0, instance.max_offload)] * n + [(1e-9, 1 - 1e-9)] * (5 * n),
        constraints=[
            {"type": "ineq", "fun": lambda x, row=row: 1 - member @ x.reshape(6, n)[row]} for row in (2, 4)
        ],
        options={"maxiter": 60, "ftol": 1e-12},
    )
    ratios = found.x.reshape(6, n).clip(0, 1)
    ratios[2], ratios[4] = within_capacity(server, ratios[2]), within_capacity(server, ratios[4])
    return evaluate(instance, Allocation(server, *ratios)).dpe


@pytest.mark.parametrize("case", REFERENCE_CASES, ids=lambda case: case["kind"])
def test_reference_cases(case):
    best, gap = case["best"], 1e-6 if case["exhaustive"] else 1e-3
    known = best["local_dpe"] + best["server_dpe"]
    solution = solvers.solve(Instance.from_dict(case["instance"]), "optimal", gap=gap)
    assert solution.status == "optimal" and 0 <= solution.gap <= gap
    assert solution.upper_bound >= known
    assert solution.dpe >= known - gap * best["server_dpe"]
    if case["exhaustive"]:
        assert solution.dpe <= known + gap * best["server_dpe"]


@pytest.mark.parametrize("seed", range(60))
def test_nothing_exceeds_the_bound(seed):
    instance, rng = wide_instance(seed), np.random.default_rng(seed)
    solution = solvers.solve(instance, "optimal", gap=1e-7)
    assert solution.status == "optimal"
    rivals = [solvers.solve(instance, method).dpe for method in ("random", "rucaa", "gucaa", "heuristic")]
    rivals += [evaluate(instance, random_allocation(instance, rng)).dpe for _ in range(20)]
    rivals += [polished(instance, start) for start in (solution.allocation, random_allocation(instance, rng))]
    if seed < 12:
        rivals += [solvers.solve(instance, method, max_rounds=3).dpe for method in ("aauco", "gucro", "daur")]
    assert max(rivals) <= solution.upper_bound


@pytest.mark.parametrize("seed", range(100, 125))
def test_search_agrees_with_trying_every_association(seed):
    instance = wide_instance(seed, max_users=5, max_servers=3)
    values = []
    for server in itertools.product(range(instance.n_servers), repeat=instance.n_users):
        forced = np.arange(instance.n_servers) == np.array(server)[:, None]
        values.append(solvers.solve(dataclasses.replace(instance, gain=instance.gain * forced), gap=1e-9).dpe)
    for options in ({"gap": 1e-7}, {"gap": 0.05}, {"work_limit": 0}, {"work_limit": 150}):
        solution = solvers.solve(instance, **options)
        assert solution.upper_bound >= max(values) >= solution.dpe - 1e-8 * solution.server_dpe


@pytest.mark.parametrize("seed", range(40))
def test_a_links_profit_caps_what_the_evaluator_gives(seed):
    instance, rng = wide_instance(seed, max_users=1, max_servers=1), np.random.default_rng(seed)
    links, unit = link_model.link_tables(instance)
    prices, response = 10 ** rng.uniform(-3, 0.3, 2), np.zeros(link_model.RESPONSE_SIZE)
    link_model.respond(links.table[0], links.servers[0], *prices, response)

    def profit(split, bandwidth, power, cpu):
        ratios = np.array([[instance.max_offload, split, bandwidth, power, cpu, 1.0]]).T.copy()
        return evaluate_unchecked(instance, np.zeros(1, int), ratios).server_dpe / unit - prices @ (
            bandwidth,
            cpu,
        )

    claimed = response[link_model.PROFIT]
    point = response[[link_model.SPLIT, link_model.BANDWIDTH, link_model.POWER, link_model.CPU]]
    assert profit(*point) == pytest.approx(claimed, abs=1e-8)
    nearby = (point * np.exp(rng.normal(size=(200, 4)) * 10 ** rng.uniform(-3, 0.5, (200, 1)))).clip(0, 1)
    assert max(profit(*other) for other in nearby) <= claimed + 1e-12


@pytest.mark.parametrize("seed", range(60))
def test_extreme_settings_keep_a_finite_bound(seed):
    instance = wide_instance(seed, decades=6)
    solution = solvers.solve(instance, work_limit=200_000)
    assert solvers.solve(instance, "heuristic").dpe <= solution.upper_bound < np.inf
    assert solution.dpe <= solution.upper_bound


@pytest.mark.parametrize("scenario", ["paper", "hotspot", "mixed", "city"])
def test_presets_reach_the_default_gap_and_repeat(scenario):
    for seed in range(5):
        first, second = (solvers.solve(sample(scenario, seed)) for _ in range(2))
        assert first.status == "optimal" and first.gap <= 1e-3
        assert (first.allocation, first.upper_bound) == (second.allocation, second.upper_bound)


@pytest.mark.parametrize("limit", ["work_limit", "time_limit"])
def test_a_limit_says_so_and_keeps_a_bound(limit):
    instance = sample("mixed", 3)
    stopped = solvers.solve(instance, gap=1e-9, **{limit: 0})
    assert stopped.status == limit
    assert stopped.dpe <= solvers.solve(instance, gap=1e-5).dpe <= stopped.upper_bound


def test_identical_users_split_evenly_over_identical_servers():
    instance = Instance(gain=np.full((21, 4), 1e-11), data_bits=1e7, server_cpu_hz=4e9, bandwidth_hz=2e6)
    solution = solvers.solve(instance, gap=1e-6)
    assert solution.status == "optimal"
    assert sorted(np.bincount(solution.allocation.server)) == [5, 5, 5, 6]


def test_with_no_link_the_local_closed_form_is_optimal():
    solution = solvers.solve(Instance(gain=np.zeros((3, 2)), data_bits=1e7))
    assert (solution.status, solution.server_dpe) == ("optimal", 0)
    assert solution.upper_bound == pytest.approx(3 * 7.569, rel=1e-4)


def test_too_many_servers_are_refused():
    with pytest.raises(ValueError, match="n_servers is 5,001"):
        solvers.solve(Instance(gain=np.ones((1, 5001)), data_bits=1))
