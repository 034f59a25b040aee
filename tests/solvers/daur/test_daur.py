import dataclasses
import itertools
import signal
import subprocess
import sys
import time

import cvxpy as cp
import numpy as np
import pytest

import solvers
from dpe_gym import evaluate
from solvers.baselines import average_allocation
from solvers.daur import conic, resources, starts
from solvers.daur.association import association_weights, relax
from solvers.daur.options import Options
from solvers.daur.relaxation import Relaxed, Weights
from solvers.daur.rounding import ROUNDINGS
from tests.helpers import needs_posix, random_allocation, sample, wide_instance


def crowded(seed):
    """Weights at a random start, where the capacities bind."""
    instance = sample(seed=seed, n_users=6, n_servers=3)
    start = starts.random(instance, np.random.default_rng(seed))
    return instance, association_weights(instance, *start, printed=False)


def test_means_on_the_papers_setting():
    instances = [sample(seed=seed) for seed in range(100)]
    means = {"rucaa": 79.8, "gucaa": 81.8, "aauco": 83.3, "gucro": 86.6, "daur": 88.3}
    found = {
        method: [solvers.solve(instance, method) for instance in instances]
        for method in [*means, "heuristic", "optimal"]
    }
    for method, mean in means.items():
        assert np.mean([solution.dpe for solution in found[method]]) == pytest.approx(mean, rel=0.01)
        assert {solution.status for solution in found[method]} == {"ok"}
    server = {
        method: sum(solution.server_dpe for solution in solutions) for method, solutions in found.items()
    }
    assert 0.99 < server["daur"] / server["optimal"] <= 1
    assert server["heuristic"] / server["optimal"] == pytest.approx(0.996, abs=0.002)


@pytest.mark.parametrize("seed", range(4))
def test_blocks_and_dense_have_one_relaxed_optimum_above_every_association(seed):
    instance, weights = crowded(seed)
    blocks, dense = (next(relax(instance, weights, Options(matrix=matrix))) for matrix in ("blocks", "dense"))
    assert blocks.objective == pytest.approx(dense.objective, rel=1e-3)
    total = weights.constant + weights.slope * instance.max_offload
    for x in np.eye(3)[list(itertools.product(range(3), repeat=6))]:
        if max((x * weights.bandwidth).sum(0).max(), (x * weights.server_cpu).sum(0).max()) <= 1:
            assert (x * total).sum() <= blocks.objective * (1 + 1e-3)


def test_the_penalty_lowers_the_rank_residual():
    steps = [list(relax(*crowded(seed), Options())) for seed in range(8)]
    assert sum(own[-1].rank_residual for own in steps) < 0.7 * sum(own[0].rank_residual for own in steps)
    assert all(len(list(relax(*crowded(seed), Options(rank_constraint=False)))) == 1 for seed in range(8))


@pytest.mark.parametrize("seed", range(8))
def test_association_weights_are_the_evaluators_value_and_slope(seed):
    instance, rng = wide_instance(seed), np.random.default_rng(seed)
    instance = dataclasses.replace(instance, migration_delay_s=rng.uniform(0, 20, instance.gain.shape))
    allocation = random_allocation(instance, rng)
    weights, used = (
        association_weights(instance, allocation, np.ones(instance.n_servers), printed=False),
        (np.arange(instance.n_users), allocation.server),
    )
    for factor in (1, 1 + 1e-4):
        offload = allocation.offload * factor
        expected = evaluate(instance, dataclasses.replace(allocation, offload=offload)).server_terms
        np.testing.assert_allclose(
            weights.constant[used] + weights.slope[used] * offload, expected, rtol=1e-8
        )


@pytest.mark.parametrize("radius_m", [1000, 15_000])
def test_the_resource_problem_has_the_evaluators_cost(radius_m):
    instance = dataclasses.replace(sample("mixed", n_users=6, radius_m=radius_m), migration_delay_s=3.0)
    start = average_allocation(instance, np.arange(6) % 4)
    start = dataclasses.replace(start, power=np.full(6, 0.9))
    before, weight = evaluate(instance, start), np.linspace(0.5, 2, 6)
    weight /= before.server_delay_s
    problem, parameters = resources._problem(6, 4), resources.resource_parameters(instance, start, weight)
    for name, value in parameters.items():
        problem.param_dict[name].value = value

    def excess(**factors):
        """The problem's least cost with the ratios fixed at these multiples, less the true cost."""
        fixed = [
            problem.var_dict[name] == factors.get(name, 1) * parameters[f"{name}_size"]
            for name in ("bandwidth", "power", "server_cpu", "user_cpu")
        ]
        least = cp.Problem(problem.objective, problem.constraints + fixed).solve(cp.CLARABEL, ignore_dpp=True)
        moved = {name: getattr(start, name) * factor for name, factor in factors.items()}
        result = evaluate(instance, dataclasses.replace(start, **moved))
        server_cost = weight @ (result.server_delay_s + result.server_energy_j) / 2
        return least - server_cost - (before.local_terms / result.local_terms).sum()

    assert excess(server_cpu=0.7, user_cpu=0.6) == pytest.approx(excess(), abs=1e-6)
    # The bounds on the energy and on a weak link's slowness touch the true cost, and lie above it.
    assert excess(power=1 - 1e-3, bandwidth=1 + 1e-3) == pytest.approx(excess(), abs=1e-5)
    assert excess(power=0.5, bandwidth=1.5) > excess()
    assert excess(bandwidth=0.1) > excess()


@pytest.mark.parametrize("seed", range(4))
def test_scs_only_has_to_confirm_the_linear_start(seed):
    assert next(relax(*crowded(seed), Options())).run.iterations == 0


@pytest.mark.parametrize("scenario", ["paper", "mixed"])
def test_weak_links_are_solved_accurately(scenario):
    instances = [sample(scenario, seed, radius_m=15_000, n_users=10) for seed in range(10)]
    found, best = ([solvers.solve(one, method) for one in instances] for method in ("daur", "optimal"))
    assert {solution.status for solution in found} == {"ok"}
    lost = sum(optimum.dpe - solution.dpe for optimum, solution in zip(best, found, strict=True))
    assert lost < 0.04 * sum(optimum.server_dpe for optimum in best)


@pytest.mark.parametrize("scenario", ["hotspot", "mixed"])
def test_the_tuned_starts_close_most_of_the_gap(scenario):
    for seed in range(2):
        plain, tuned, best = (
            solvers.solve(sample(scenario, seed), method) for method in ("daur", "daur_tuned", "optimal")
        )
        assert tuned.status == "ok" and tuned.dpe == max(step.dpe for step in tuned.history)
        assert plain.dpe <= tuned.dpe >= best.dpe - 0.05 * best.server_dpe
        assert [step.dpe for step in plain.history] == [step.dpe for step in tuned.history][
            : len(plain.history)
        ]


def test_the_balanced_start_has_the_share_of_an_even_spread():
    allocation, offer = starts.balanced(sample("hotspot"), None)
    assert set(allocation.bandwidth) == set(allocation.server_cpu) == set(offer) == {1 / 8}


@pytest.mark.parametrize("name", ROUNDINGS)
def test_roundings(name):
    rng, weights = np.random.default_rng(0), Weights(*np.full((4, 9, 3), 1 / 9))
    server = np.array([0, 0, 0, 0, 0, 0, 2, 2, 0])
    whole, fractional = np.eye(3)[server], rng.dirichlet(np.ones(3), 9)
    assert (ROUNDINGS[name](Relaxed(whole, None, whole, None, 0, 0, None), weights, rng) == server).all()
    found = ROUNDINGS[name](Relaxed(fractional, None, fractional, None, 0, 0, None), weights, rng)
    assert found.shape == (9,) and set(found) <= {0, 1, 2}
    solution = solvers.solve(sample(), "daur", rounding=name)
    assert solution.server_dpe > 0.99 * solvers.solve(sample()).server_dpe


def test_the_printed_weights_do_worse():
    printed, corrected = (
        sum(solvers.solve(sample(seed=seed), "daur", weights=form).server_dpe for seed in range(8))
        for form in ("printed", "corrected")
    )
    assert printed < 0.95 * corrected


def test_a_problem_too_large_to_keep_compiled_gives_the_same_answer(monkeypatch):
    kept = solvers.solve(sample(), "gucro")
    monkeypatch.setattr(resources, "_MAX_REUSED", 0)
    assert solvers.solve(sample(), "gucro").dpe == pytest.approx(kept.dpe, rel=1e-6)


def test_an_answer_does_not_depend_on_earlier_ones():
    first, _, again = (solvers.solve(sample(seed=seed), "daur") for seed in (0, 1, 0))
    assert first.allocation == again.allocation


def test_the_history_holds_true_values_and_the_best_is_returned():
    solution = solvers.solve(sample("mixed", n_users=8), "daur")
    start, association, *_ = history = solution.history
    assert (start.name, association.name, history[-1].name) == ("start", "association", "resources")
    assert solution.dpe == max(step.dpe for step in history) and association.rank_residual < 0.01
    assert [step.seconds for step in history] == sorted(step.seconds for step in history)


@pytest.mark.parametrize(
    "fields",
    [
        {"n_users": 1},
        {"n_servers": 1},
        {"n_users": 2, "n_servers": 5},
        {"energy_weight": 0},
        {"max_offload": 0},
        {"gain": 0},
    ],
    ids=str,
)
def test_corner_cases_come_near_the_optimum(fields):
    instance = sample(**fields)
    solution, best = solvers.solve(instance, "daur"), solvers.solve(instance)
    assert solution.status == "ok" and solution.dpe >= best.dpe - 0.1 * best.server_dpe - 1e-3


def test_trouble_in_scs_shows_in_the_status(monkeypatch):
    assert solvers.solve(sample(), "daur", max_scs_iterations=30).status == "inaccurate"

    def fail(*_, **__):
        raise conic.Failure("SCS reports infeasible")

    monkeypatch.setattr(resources, "run_scs", fail)
    solution = solvers.solve(sample(), "daur")
    assert solution.status == "failed in round 1: SCS reports infeasible"
    assert solution.dpe == pytest.approx(solvers.solve(sample(), "aauco").dpe, rel=1e-5)


@pytest.mark.parametrize(
    ("method", "options"), [("daur", "matrix='dense'"), ("optimal", "gap=0, work_limit=1e13")]
)
@needs_posix
def test_ctrl_c_stops_a_solver(method, options):
    code = f"""
import dpe_gym, solvers
instance = dpe_gym.load_scenario("city", n_users=40, n_servers=8, server_cpu_hz=2e9).sample(0)
solvers.methods.warm_up(dpe_gym.load_scenario().sample(0), "{method}")
print(flush=True)
while True:
    solvers.solve(instance, "{method}", {options})
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            process.stdout.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1].splitlines()[-1] == "KeyboardInterrupt"
        finally:
            process.kill()


@needs_posix
def test_ctrl_c_during_the_set_up_of_scs_is_not_lost():
    """The signal comes from a thread that waits until SCS has put its own handler in place of Python's."""
    code = """
import ctypes, os, signal, threading
import dpe_gym, solvers

def handler():
    action = (ctypes.c_void_p * 64)()
    ctypes.CDLL(None).sigaction(signal.SIGINT, None, action)
    return action[0]

def interrupt(pythons):
    while handler() == pythons:
        pass
    os.kill(os.getpid(), signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt, args=[handler()], daemon=True).start()
instance = dpe_gym.load_scenario(n_users=30, n_servers=6).sample(0)
solvers.solve(instance, "aauco", matrix="dense", max_rounds=1, max_scs_iterations=1)
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert ended.stderr.splitlines()[-1] == "KeyboardInterrupt"


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"n_users": 200, "n_servers": 16}, {"matrix": "dense"}, "limit is 400"),
        ({"n_users": 816, "n_servers": 125}, {}, "limit is 500,000"),
        ({}, {"rounding": "hungary"}, "did you mean 'hungarian'"),
        ({}, {"penalty": -1}, "penalty is -1"),
        ({}, {"gap": 0.1}, "unknown daur option 'gap'"),
    ],
)
def test_refusals(fields, options, message):
    with pytest.raises(ValueError, match=message):
        solvers.solve(sample(**fields), "daur", **options)
