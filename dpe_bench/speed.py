"""`python -m dpe_bench.speed [PART...]`: the speed and memory targets, as ratios measured side by side."""

import itertools
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

import solvers
from dpe_bench.reports.tables import Table, duration
from dpe_bench.runner import benchmark
from dpe_bench.running.suites import suite
from dpe_gym import Scenario, load_scenario
from dpe_gym.support import checks
from dpe_gym.support.threads import one_thread
from solvers.methods import warm_up


class Line(NamedTuple):
    what: str
    measured: str
    value: float
    target: float
    at_least: bool = True


def _medians(*functions: Callable[[int], object], repeats: int) -> list[float]:
    """The functions take turns, so that a change in the machine's load reaches all of them."""
    times: list[list[float]] = [[] for _ in functions]
    for repeat in range(repeats):
        for function, own in zip(functions, times, strict=True):
            began = time.perf_counter()
            function(repeat)
            own.append(time.perf_counter() - began)
    return [statistics.median(own) for own in times]


def _stepper(env: Any, steps: int) -> Callable[[int], None]:
    """Resets are included; the actions are drawn beforehand."""
    env.reset(seed=0)
    env.action_space.seed(0)
    single = isinstance(env, gym.Env)
    actions = itertools.cycle([env.action_space.sample() for _ in range(512 if single else 16)])

    def run(repeat: int) -> None:
        for action in itertools.islice(actions, steps):
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    run(0)
    return run


def envs() -> Iterator[Line]:
    steps = 6_400
    ours, theirs = _medians(
        *(_stepper(gym.make(name), steps) for name in ("DPE-v0", "Pendulum-v1")), repeats=21
    )
    yield Line(
        "steps/s, gym.make over Pendulum-v1",
        f"{steps / ours:,.0f} and {steps / theirs:,.0f}",
        theirs / ours,
        0.7,
    )
    batches = (
        gym.make_vec(name, 1024, vectorization_mode="vector_entry_point")
        for name in ("DPE-v0", "CartPole-v1")
    )
    steps = 330
    ours, theirs = _medians(*(_stepper(batch, steps) for batch in batches), repeats=21)
    rates = f"{1024 * steps / ours:,.0f} and {1024 * steps / theirs:,.0f}"
    yield Line("steps/s, 1,024 envs over CartPole-v1's", rates, theirs / ours, 0.25)


def _race(
    what: str,
    scenario: Scenario | str,
    slow: Callable[..., object],
    fast: Callable[..., object],
    count: int,
    target: float,
) -> Line:
    instances = list(suite(scenario, count))
    for method in (slow, fast):
        method(instances[0])
    first, second = _medians(
        lambda index: slow(instances[index]), lambda index: fast(instances[index]), repeats=count
    )
    return Line(what, f"{duration(first)} and {duration(second)}", first / second, target)


_daur = partial(solvers.solve, method="daur")
_PAPER_30_4 = load_scenario(n_users=30, n_servers=4)


def daur() -> Iterator[Line]:
    dense = partial(_daur, matrix="dense")
    yield _race("time, DAUR dense over blocks, paper at 30 x 4", _PAPER_30_4, dense, _daur, 5, 10)


def optimal() -> Iterator[Line]:
    warm_up(suite()[0], "optimal")
    yield _race("time, DAUR over optimal, paper", "paper", _daur, solvers.solve, 51, 20)
    yield _race("time, DAUR over optimal, hotspot", "hotspot", _daur, solvers.solve, 11, 1)


def gnn() -> Iterator[Line]:
    import agents

    allocate = agents.load("gnn").allocate
    with one_thread():
        yield _race("time, DAUR over gnn, hotspot", "hotspot", _daur, allocate, 11, 50)
        yield _race("time, DAUR over gnn, paper at 30 x 4", _PAPER_30_4, _daur, allocate, 21, 50)


def _solve_large(n_users: int) -> float:
    instances = [load_scenario("city", n_users=n_users, n_servers=100).sample(seed) for seed in range(3)]
    warm_up(instances[0], "optimal")
    solutions = [solvers.solve(instance, gap=1e-2) for instance in instances]
    if any(solution.status != "optimal" for solution in solutions):
        raise RuntimeError(f"the gap was not reached at {n_users:,} x 100")
    return statistics.median(solution.seconds for solution in solutions)


def _bench(instances: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["DPE_CACHE_DIR"] = f"{folder}/cache"
        benchmark("heuristic", instances=2, daur=False, out=f"{folder}/warm", progress=False)
        began = time.perf_counter()
        benchmark(
            "random,gucaa,heuristic,optimal", instances=instances, daur=False, out=folder, progress=False
        )
        return time.perf_counter() - began


def _with_peak(function: Callable[[int], float], size: int) -> tuple[float, float]:
    with one_thread():
        seconds = function(size)
    return seconds, _peak_bytes() / 1e9


def _peak_bytes() -> int:
    # On Linux, getrusage starts a new process at its parent's peak.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _grown(function: Callable[[int], float], size: int) -> list[tuple[float, float]]:
    """Seconds and peak GB at `size` and at ten times that, each in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(partial(_with_peak, function), (size, 10 * size)))


def scaling() -> Iterator[Line]:
    (small, _), (large, peak) = _grown(_solve_large, 1_000)
    yield Line(
        "time, optimal at 10,000 x 100 over 1,000 x 100",
        f"{duration(large)} and {duration(small)}",
        large / small,
        15,
        False,
    )
    yield Line("peak GB, optimal at 10,000 x 100", "", peak, 2, False)
    (small, small_peak), (large, peak) = _grown(_bench, 200)
    yield Line(
        "time, bench on 2,000 over 200 instances",
        f"{duration(large)} and {duration(small)}",
        large / small,
        10,
        False,
    )
    yield Line(
        "peak memory, the same", f"{peak:.2f} GB and {small_peak:.2f} GB", peak / small_peak, 10, False
    )


PARTS = {part.__name__: part for part in (envs, daur, optimal, gnn, scaling)}


def main(names: list[str]) -> None:
    try:
        checks.all_of("part", names, PARTS)
    except ValueError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    rows = []
    for name in names or PARTS:
        print(f"measuring {name}", file=sys.stderr)
        with one_thread():
            for what, measured, value, target, at_least in PARTS[name]():
                met = value >= target if at_least else value <= target
                rows.append(
                    [
                        what,
                        measured,
                        f"{value:,.2f}",
                        f"{'at least' if at_least else 'at most'} {target:g}",
                        "met" if met else "missed",
                    ]
                )
    Table(["ratio", "measured", "value", "target", ""], rows, [], text_columns=2).show()


if __name__ == "__main__":
    main(sys.argv[1:])
