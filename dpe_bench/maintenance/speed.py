"""`python -m dpe_bench.speed [PART...]`: the speed and memory targets, as ratios of CPU times in one run."""

import itertools
import math
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import solvers
from dpe_bench.benchmarking import benchmark
from dpe_bench.reports.tables import Table, duration
from dpe_bench.running.suites import suite
from dpe_gym import Episode, Instance, Scenario, aec_env, load_scenario
from dpe_gym.model.rollout import slots_of
from dpe_gym.support import checks
from dpe_gym.support.threads import one_thread
from solvers.methods import warm_up
from solvers.policies import Policy


class Line(NamedTuple):
    """A row of the table: a ratio, the two figures that it comes from, and its target."""

    what: str
    measured: str
    value: float
    target: float | None
    at_least: bool = True


def _medians(
    *functions: Callable[[int], object], repeats: int, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """Each function's median time. They take turns, so that a change in the machine's load hits all."""
    times: list[list[float]] = [[] for _ in functions]
    for repeat in range(repeats):
        for function, samples in zip(functions, times, strict=True):
            began = clock()
            function(repeat)
            samples.append(clock() - began)
    return [statistics.median(samples) for samples in times]


def _stepper(env: Any, steps: int) -> Callable[[int], None]:
    """A function that steps the env so often, with resets, on actions that were drawn beforehand."""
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


def _step_ratio(
    what: str, ours: Any, theirs: Any, steps: int, target: float, repeats: int = 21, **clock: Any
) -> Line:
    first, second = _medians(_stepper(ours, steps), _stepper(theirs, steps), repeats=repeats, **clock)
    count = steps * getattr(ours, "num_envs", 1)
    return Line(f"steps/s, {what}", f"{count / first:,.0f} and {count / second:,.0f}", second / first, target)


def _time_ratio(what: str, first: float, second: float, target: float | None, at_least: bool = True) -> Line:
    return Line(
        f"time, {what}", f"{duration(first)} and {duration(second)}", first / second, target, at_least
    )


def _times(*runs: tuple[Callable[[Any], object], Sequence[Any]]) -> list[float]:
    """For each function and its inputs, the median time for one input."""

    def call(function: Callable[[Any], object], inputs: Sequence[Any], index: int) -> object:
        return function(inputs[index])

    return _medians(*(partial(call, *run) for run in runs), repeats=min(len(inputs) for _, inputs in runs))


def _time(function: Callable[[Any], object], inputs: Sequence[Any]) -> float:
    (seconds,) = _times((function, inputs))
    return seconds


_batch = partial(gym.make_vec, num_envs=1024, vectorization_mode="vector_entry_point")


def envs() -> Iterator[Line]:
    yield _step_ratio("gym.make over Pendulum-v1", gym.make("DPE-v0"), gym.make("Pendulum-v1"), 6_400, 0.7)
    yield _step_ratio("1,024 envs over CartPole-v1's", _batch("DPE-v0"), _batch("CartPole-v1"), 330, 0.25)


def mobility() -> Iterator[Line]:
    # A batched episode takes one step more, for its reset.
    for what, make, steps, target in (("gym.make", gym.make, 6_400, 0.4), ("1,024 envs", _batch, 130, 0.3)):
        pair = make("DPEMobility-v0"), make("DPE-v0", scenario="hotspot")
        yield _step_ratio(f"commute over hotspot, {what}", *pair, steps, target)
    for name, scenario in (("DPE-v0", "hotspot"), ("DPEMobility-v0", "commute")):
        yield _exact_resources(partial(gym.make, name, scenario=scenario), scenario, 12)


def worlds() -> Iterator[Line]:
    single = partial(gym.make, "DPEMobilityAssociation-v0")
    batch = partial(gym.make_vec, "DPEMobilityAssociation-v0", 64)
    for what, make, steps in (("gym.make", single, 640), ("64 envs", batch, 65)):
        pair = make(scenario="streets"), make(scenario="commute")
        yield _step_ratio(f"streets over commute, ExactResources, {what}", *pair, steps, 0.6, repeats=7)


def threads() -> Iterator[Line]:
    """Timed by the wall clock, so the machine needs two idle cores."""
    pair = _batch("DPE-v0", threads=2), _batch("CartPole-v1")
    yield _step_ratio("1,024 envs on 2 threads over CartPole-v1's", *pair, 330, 0.6, clock=time.perf_counter)
    yield _exact_resources(partial(gym.make, "DPEMobility-v0"), "commute, 64 envs on 2 threads", 25, count=64)


def _exact_resources(make: Callable[[], Any], what: str, target: float, count: int = 1) -> Line:
    """The step rate of ExactResources over that of solving each step. Both play the optimum's servers."""
    plain = make()
    wrapped: Any = solvers.ExactResources(
        make() if count == 1 else gym.make_vec(plain.spec.id, count, threads=2)
    )
    servers: list[checks.Ints] = []

    def solving(seed: int) -> None:
        plain.reset(seed=seed)
        servers.clear()
        for _ in range(32):
            allocation = solvers.solve(plain.unwrapped.instance).allocation
            plain.step(plain.unwrapped.encode(allocation))
            servers.append(allocation.server)

    def sharing(seed: int) -> None:
        wrapped.reset(seed=seed if count == 1 else [seed] * count)
        for server in servers:
            wrapped.step(server if count == 1 else np.tile(server, (count, 1)))

    clock = time.process_time if count == 1 else time.perf_counter
    slow, fast = _medians(solving, sharing, repeats=15, clock=clock)
    fast /= count
    rates = f"{32 / fast:,.0f} and {32 / slow:,.0f}"
    return Line(f"steps/s, ExactResources over optimal, {what}", rates, slow / fast, target)


def _solver_ratio(
    what: str, scenario: Scenario | str, slow: Any, fast: Any, count: int, target: float
) -> Line:
    instances = list(suite(scenario, count))
    for method in (slow, fast):
        method(instances[0])
    slow_s, fast_s = _times((slow, instances), (fast, instances))
    return _time_ratio(what, slow_s, fast_s, target)


_daur = partial(solvers.solve, method="daur")
_PAPER_30_4 = load_scenario(n_users=30, n_servers=4)


def daur() -> Iterator[Line]:
    dense = partial(_daur, matrix="dense")
    yield _solver_ratio("DAUR dense over blocks, paper at 30 x 4", _PAPER_30_4, dense, _daur, 5, 10)


def optimal() -> Iterator[Line]:
    warm_up(suite()[0], "optimal")
    yield _solver_ratio("DAUR over optimal, paper", "paper", _daur, solvers.solve, 51, 20)
    yield _solver_ratio("DAUR over optimal, hotspot", "hotspot", _daur, solvers.solve, 11, 1)


def gnn() -> Iterator[Line]:
    import agents

    allocate = agents.load("gnn").allocate
    with one_thread():
        yield _solver_ratio("DAUR over gnn, hotspot", "hotspot", _daur, allocate, 11, 50)
        yield _solver_ratio("DAUR over gnn, paper at 30 x 4", _PAPER_30_4, _daur, allocate, 21, 50)


def _slots(episode: Episode, policy: Policy) -> list[Instance]:
    return [slot.instance for slot in slots_of(policy, episode)]


def hindsight() -> Iterator[Line]:
    warm_up(suite()[0], "optimal")
    solvers.hindsight(load_scenario("commute").sample_episode(0))
    for name, count in (("commute", 5), ("festival", 5), ("metro", 1)):
        episodes = [load_scenario(name).sample_episode(seed) for seed in range(count)]
        slots = [_slots(episode, solvers.policy("optimal")) for episode in episodes]
        whole, each = _times(
            (solvers.hindsight, episodes), (lambda instances: list(map(solvers.solve, instances)), slots)
        )
        yield _time_ratio(f"hindsight over optimal on each slot, {name}", whole, each, 15, at_least=False)
    yield from _growth("hindsight on 640 over 64 slots of commute", _plan, 64, 12)


def _plan(n_slots: int) -> float:
    solvers.hindsight(load_scenario("commute").sample_episode(0))
    episodes = [load_scenario("commute", episode_length=n_slots).sample_episode(seed) for seed in range(3)]
    return _time(solvers.hindsight, episodes)


def tasks() -> Iterator[Line]:
    for what, make, steps, target in (("gym.make", gym.make, 6_400, 1), ("1,024 envs", _batch, 1_100, 0.15)):
        pair = make("DPETasks-v0"), make("CartPole-v1")
        yield _step_ratio(f"sensors over CartPole-v1, {what}", *pair, steps, target, repeats=7)
    episodes = [load_scenario("commute").sample_episode(seed) for seed in range(3)]
    solvers.hindsight(episodes[0])
    for name in ("sensors", "stadium"):
        workloads = [load_scenario(name).sample_workload(seed) for seed in range(len(episodes))]
        slow, fast = _times((solvers.hindsight, workloads), (solvers.hindsight, episodes))
        yield _time_ratio(f"hindsight on {name} over commute", slow, fast, 30, at_least=False)
    yield from _growth("hindsight on 160 over 16 slots of sensors", _plan_tasks, 16, 15)


def devices() -> Iterator[Line]:
    pair = gym.make("DPETasks-v0", status_interval_s=30), gym.make("DPETasks-v0")
    yield _step_ratio("sensors with a status interval over without", *pair, 6_400, 0.7, repeats=7)
    single = gym.make("DPETasks-v0", scenario="factory")
    yield _step_ratio(
        "aec_env over gym.make, factory", _InTurns(aec_env("factory")), single, 6_400, 0.3, repeats=7
    )


class _InTurns(gym.Env):
    """An AEC env behind Gymnasium's `step`, which acts and then reads the next agent's `last`."""

    def __init__(self, env: Any) -> None:
        self._env, self.action_space = env, env.action_space("user_0")

    def reset(self, **options: Any) -> Any:
        self._env.reset(**options)

    def step(self, action: Any) -> Any:
        self._env.step(action)
        return self._env.last()


def first_run() -> Iterator[Line]:
    """The time to solve one test of each problem with nothing compiled, over that of doing so again."""
    for preset in ("paper", "commute", "sensors"):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "dpe_bench", "solve", "--scenario", preset]
            variables = os.environ | {"NUMBA_CACHE_DIR": folder}
            solve = partial(subprocess.run, command, env=variables, check=True, capture_output=True)
            first, again = _medians(*[lambda _, solve=solve: solve()] * 2, repeats=1, clock=time.perf_counter)
        yield _time_ratio(f"first over second dpe solve, {preset}", first, again, None)


def _plan_tasks(n_slots: int) -> float:
    solvers.hindsight(load_scenario("sensors", episode_length=1).sample_workload(0))
    return _time(solvers.hindsight, [load_scenario("sensors", episode_length=n_slots).sample_workload(0)])


def learned_mpc() -> Iterator[Line]:
    slots = _slots(load_scenario("commute").sample_episode(0), solvers.policy("hysteresis"))
    slow, fast = _times(*((solvers.policy(name).allocate, slots) for name in ("lookahead", "learned_mpc")))
    yield _time_ratio("lookahead over learned_mpc, commute", slow, fast, 2)


def gnn_mobile() -> Iterator[Line]:
    import agents

    slots = _slots(load_scenario("commute").sample_episode(0), solvers.policy("hysteresis"))[::2]
    lookahead, agent = solvers.policy("lookahead"), agents.load("gnn_mobile", "commute")
    slow, fast = _times((lookahead.allocate, slots), (agent.allocate, slots))
    yield _time_ratio("lookahead over gnn_mobile, commute", slow, fast, 20)


def _solve_to_a_percent(n_users: int, n_servers: int = 100, count: int = 3) -> float:
    def solve(instance: Instance) -> None:
        if solvers.solve(instance, gap=1e-2).status != "optimal":
            raise RuntimeError(f"the gap was not reached at {instance.gain.shape}")

    scenario = load_scenario("city", n_users=n_users, n_servers=n_servers)
    instances = [scenario.sample(seed) for seed in range(count)]
    warm_up(instances[0], "optimal")
    return _time(solve, instances)


def _bench(instances: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["DPE_CACHE_DIR"] = f"{folder}/cache"
        benchmark("heuristic", instances=2, daur=False, out=f"{folder}/warm", progress=False)
        began = time.process_time()
        benchmark(
            "random,gucaa,heuristic,optimal", instances=instances, daur=False, out=folder, progress=False
        )
        return time.process_time() - began


def _with_peak(function: Callable[[int], float], size: int) -> tuple[float, float]:
    with one_thread():
        seconds = function(size)
    return seconds, _peak_bytes() / 1e9


def _peak_bytes() -> float:
    """This process's peak memory. NaN on Windows, which has no module `resource`."""
    # On Linux, getrusage starts a new process at its parent's peak.
    if (status := Path("/proc/self/status")).exists():
        _, _, from_peak = status.read_text().partition("VmHWM:")
        return 1024 * int(from_peak.split()[0])
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _in_new_processes(function: Callable[[int], float], *sizes: int) -> list[tuple[float, float]]:
    """Seconds and peak GB at each size, each in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(partial(_with_peak, function), sizes))


def _growth(what: str, function: Callable[[int], float], size: int, limit: float) -> Iterator[Line]:
    """How time and peak memory grow from `size` to ten times that."""
    (small, small_peak), (large, peak) = _in_new_processes(function, size, 10 * size)
    yield _time_ratio(what, large, small, limit, at_least=False)
    peaks = f"{peak:.2f} GB and {small_peak:.2f} GB"
    yield Line("peak memory, the same", peaks, peak / small_peak, limit, at_least=False)


def scaling() -> Iterator[Line]:
    (small, _), (large, peak) = _in_new_processes(_solve_to_a_percent, 1_000, 10_000)
    yield _time_ratio("optimal at 10,000 x 100 over 1,000 x 100", large, small, 15, at_least=False)
    yield Line("peak GB, optimal at 10,000 x 100", "", peak, 2, at_least=False)
    ((square, peak),) = _in_new_processes(partial(_solve_to_a_percent, n_servers=3_000, count=1), 3_000)
    what = "time for each link, optimal at 3,000 x 3,000 over 10,000 x 100"
    yield Line(what, f"{duration(square)} and {duration(large)}", square / 9 / large, 2, at_least=False)
    yield Line("peak GB, optimal at 3,000 x 3,000", "", peak, 4, at_least=False)
    yield from _growth("bench on 2,000 over 200 instances", _bench, 200, 10)


def _load_trace(points: int) -> float:
    """The time to load a trace of 200 users on a circle, each with a fix every 5 s."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.csv"
        with path.open("w") as file:
            file.write("user,time,lat,lon\n")
            for step in range(points // 200):
                position = f"{48 + math.sin(step / 180) / 100:.6f},{16 + math.cos(step / 180) / 100:.6f}"
                file.writelines(f"v{user},{1_709_622_000 + 5 * step},{position}\n" for user in range(200))
        return _time(lambda file: load_scenario("commute", traces_file=file), [path])


def _load_task_log(n_tasks: int) -> float:
    """The time to load a log of 200 users' tasks, of which two arrive each second."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tasks.csv"
        with path.open("w") as file:
            file.write("time,user,size (kbit),cycles_per_bit,deadline\n")
            file.writelines(f"{k / 2},n{k % 200},{10 + k % 91},{100 + k % 901},60\n" for k in range(n_tasks))
        return _time(lambda file: load_scenario("sensors", tasks_file=file), [path])


def traces() -> Iterator[Line]:
    yield from _growth("loading 10 million over 1 million trace points", _load_trace, 1_000_000, 12)
    yield from _growth("loading 1 million over 100,000 logged tasks", _load_task_log, 100_000, 12)


_PARTS = (
    envs,
    mobility,
    threads,
    worlds,
    daur,
    optimal,
    hindsight,
    tasks,
    learned_mpc,
    gnn,
    gnn_mobile,
    scaling,
    traces,
)
PARTS = {part.__name__: part for part in (*_PARTS, devices, first_run)}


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
                if target is None:
                    rows.append([what, measured, f"{value:,.2f}", "none", ""])
                    continue
                met = value >= target if at_least else value <= target
                verdict = "not measured" if math.isnan(value) else "met" if met else "missed"
                limit = f"{'at least' if at_least else 'at most'} {target:g}"
                rows.append([what, measured, f"{value:,.2f}", limit, verdict])
    Table(["ratio", "measured", "value", "target", ""], rows, [], text_columns=2).show()


if __name__ == "__main__":
    main(sys.argv[1:])
