"""A rollout rule: each action is priced by what it costs later tasks in sampled futures of its queue."""

import math

import numpy as np

from dpe_gym import Decision, Scenario
from dpe_gym.model.rewards import ActionTables
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from dpe_gym.support.streams import stream_of, uniform
from solvers.tasks.bid_price import coefficients_for, quote
from solvers.tasks.displacement import Future, add_displacement, empty_future, horizon_s, write_outside
from solvers.tasks.rule import Rule
from solvers.tasks.simple import largest_or_rejection
from solvers.tasks.traffic import DEVICES, MEMORY, SERVERS, TYPICAL_S
from solvers.tasks.traffic_estimate import Watcher

MAX_FUTURES = 100_000
_REMEMBERED_TASKS = 4096
_LONGEST_FUTURE = 512  # tasks
# An action is sampled if it would be the best were the bid prices wrong by this part.
_DOUBT = 0.25
# The bid price counts as this many futures, and as this many remembered tasks.
_PRIOR_FUTURES, _PRIOR_TASKS = 40.0, 20.0


def lookahead(scenario: Scenario, *, fit: bool = True, futures: int = 128, seed: int = 0) -> Rule:
    """Futures are Poisson arrivals of tasks like the recent ones, played from the present queues.

    Args:
        fit: as for `bid_price`, whose rule plays the futures.
        futures: how many to sample for each queue that a task might join.
        seed: for those samples.
    """
    futures, seed = checks.integer("futures", futures, high=MAX_FUTURES), checks.integer("seed", seed, low=0)
    return _Lookahead(coefficients_for(scenario, fit), futures, seed)


class _Lookahead(Rule):
    def __init__(self, coefficients: Floats, futures: int, seed: int) -> None:
        self._coefficients, self._futures, self._seed = coefficients, futures, seed
        self.reset()

    def reset(self) -> None:
        self._watcher: Watcher | None = None

    def dispatch(self, decision: Decision) -> int:
        if self._watcher is None:
            self._watcher = Watcher(decision, _REMEMBERED_TASKS)
            self._outside = np.empty((_REMEMBERED_TASKS, decision.network.n_servers + 1))
            self._future = empty_future(_LONGEST_FUTURE, decision.network.server_units)
        watcher, reward = self._watcher, decision.reward
        choice, charges = quote(decision, watcher, self._coefficients)
        pricing = watcher.tables, self._coefficients, watcher.summary
        write_outside(watcher.row, decision.outlook, charges, *pricing, self._outside[watcher.row])

        contending = reward - (1 - _DOUBT) * charges >= (reward - (1 + _DOUBT) * charges).max()
        contending &= decision.action_mask
        if contending.sum() == 1:
            return choice
        wanted = 1.0 * (contending & (charges > 0))
        for server in np.unique(decision.server[wanted > 0]).tolist():
            costs, trust = self._sampled_costs(decision, watcher, server, wanted)
            charges = np.where(
                decision.server == server, charges + trust * wanted * (costs - charges), charges
            )
        return largest_or_rejection(np.where(contending, reward - charges, 0.0))

    def _sampled_costs(
        self, decision: Decision, watcher: Watcher, server: int, wanted: Floats
    ) -> tuple[Floats, float]:
        """The mean displacement costs (A,) on one queue, and their weight against the bid prices."""
        tables, summary, now_s = watcher.tables, watcher.summary, decision.arrival_s
        seen_s, outside = tables.arrival_s[: watcher.count], self._outside[: watcher.count, server]
        memory_s = MEMORY[DEVICES if server < 0 else SERVERS] * summary[server, TYPICAL_S]
        since_s = max(now_s - memory_s, seen_s.min() if watcher.count > len(seen_s) else 0.0)
        comes = (seen_s >= since_s) & np.isfinite(outside)
        if server < 0:
            comes &= tables.user[: watcher.count] == decision.user
        # The present task is no sample of the rate: it is the reason for asking.
        comes[watcher.row] = False
        rows, costs = np.flatnonzero(comes), np.zeros(len(wanted))
        if not len(rows) or now_s == since_s:
            return costs, 0.0
        ahead_s = horizon_s(watcher.row, server, decision.outlook, wanted, tables, summary)
        stream = np.uint64(stream_of(np.uint64(self._seed), watcher.count))
        arrivals = rows, outside[rows], (now_s - since_s) / len(rows), stream, self._futures
        times_s = now_s + ahead_s, decision.network.duration_s
        _sample(
            watcher.row,
            server,
            wanted,
            np.array([decision.device_free_s]) if server < 0 else decision.server_free_s[server],
            self._future,
            *arrivals,
            *times_s,
            tables,
            self._coefficients,
            summary,
            costs,
        )
        return costs / self._futures, 1 / (1 + _PRIOR_FUTURES / self._futures + _PRIOR_TASKS / len(rows))


@compiled_no_refcount
def _sample(
    task: int,
    server: int,
    wanted: Floats,
    free_s: Floats,
    future: Future,
    rows: Ints,
    outside: Floats,
    mean_gap_s: float,
    stream: np.uint64,
    futures: int,
    horizon_end_s: float,
    duration_s: float,
    tables: ActionTables,
    coefficients: Floats,
    summary: Floats,
    costs: Floats,
) -> None:
    """Add to `costs` the displacement in each future. Its tasks are drawn from `rows`, with replacement."""
    pricing = tables, coefficients, summary
    for number in range(futures):
        now_s, end_s, count = tables.arrival_s[task], horizon_end_s, 0
        while True:
            draw = 2 * (number * (_LONGEST_FUTURE + 1) + count)
            now_s -= mean_gap_s * math.log(uniform(stream, draw))
            if now_s > min(end_s, duration_s):
                break
            if count == _LONGEST_FUTURE:
                end_s = now_s
                break
            pick = int(uniform(stream, draw + 1) * len(rows))
            future.rows[count], future.arrival_s[count], future.outside[count] = (
                rows[pick],
                now_s,
                outside[pick],
            )
            count += 1
        add_displacement(task, server, wanted, free_s, future, count, end_s, duration_s, *pricing, costs)
