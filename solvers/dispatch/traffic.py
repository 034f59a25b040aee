"""What each queue's time is worth, estimated from the tasks that have arrived so far.

The estimate follows a fluid model in which nothing waits. Each task picks the action with the largest reward
less `level` times its unit-seconds, and a queue's level is what a unit-second earns net of that price:

    level = (rewards - level * work) / (units * time),   so   level = rewards / (units * time + work)

The sums run over the tasks that picked the queue, and fade with age. No action changes them, and nothing in
them has a fixed scale, so the rules that use them suit any rates, sizes and weights.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym import Decision
from dpe_gym.model.task_tables import TaskTables
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import lean

# The columns of a summary, which has a row for each server and a last one for the present task's device.
# COMMON is the mean level and TYPICAL_S the mean hold of such queues. A LOAD of 1 is the queue's capacity.
LEVEL, COMMON, TYPICAL_S, LOAD = range(4)
N_COLUMNS = 4

_REWARDS, _WORK = range(2)
_NOW_S, _SPAN_S, _TASKS, _DEVICE_LEVELS, _SERVER_PICKS, _SERVER_HOLDS_S, _DEVICE_PICKS, _DEVICE_HOLDS_S = (
    range(8)
)
_MEMORY_HOLDS = 8.0
# Counted as already seen, so that the first few tasks do not pass for a high rate.
_PRIOR_HOLDS = 0.1


class Traffic(NamedTuple):
    queues: Floats  # (M + N, 2), the sums of each server and then each device
    totals: Floats  # (8,)
    server: Ints  # (A,)
    units: Ints  # (A,)
    n_servers: int
    server_units: int


def no_traffic(network: TaskNetwork) -> Traffic:
    queues = np.zeros((network.n_servers + network.n_users, 2))
    actions = network.action_server.copy(), network.action_units.copy()
    return Traffic(queues, np.zeros(8), *actions, network.n_servers, network.server_units)


class Watcher:
    """Follows one workload's traffic, decision by decision."""

    def __init__(self) -> None:
        self._traffic: Traffic | None = None
        self._network: TaskNetwork | None = None

    def see(self, decision: Decision) -> tuple[Floats, Floats]:
        """The summary (M + 1, 4) with this task counted, and its rewards (A,) if it did not have to wait."""
        network = decision.network
        if self._traffic is None:
            self._traffic, self._network = no_traffic(network), network
        same_network = network is self._network or network == self._network
        if decision.arrival_s < self._traffic.totals[_NOW_S] or not same_network:
            raise ValueError(
                f"the task at {decision.arrival_s:g} s belongs to another workload than the one before it; "
                "call reset() before each workload"
            )
        reward = _unqueued(network, worth_of(decision), decision.delay_s - decision.wait_s, decision)
        summary = np.empty((network.n_servers + 1, N_COLUMNS))
        observe(self._traffic, decision.arrival_s, decision.user, reward, decision.hold_s, summary)
        return summary, reward


def worth_of(decision: Decision) -> Floats:
    """(A,), the numerator of each action's reward: utility * preference * data_bits."""
    network = decision.network
    preference = network.server_preference[decision.user][network.action_server]
    preference[0], preference[-1] = network.user_preference[decision.user], 0.0
    return decision.utility * decision.data_bits * preference


def _unqueued(network: TaskNetwork, worth: Floats, delay_s: Floats, decision: Decision) -> Floats:
    cost = network.delay_weight * delay_s + network.energy_weight * decision.energy_j
    return np.divide(
        worth, cost, out=np.zeros(len(cost)), where=(delay_s <= decision.deadline_s) & (cost > 0)
    )


def traffic_of(network: TaskNetwork, tables: TaskTables) -> tuple[Floats, Floats]:
    """What a Watcher gives for each task of a workload: (K, M + 1, 4) and (K, A)."""
    cost = network.delay_weight * tables.delay_s + network.energy_weight * tables.energy_j
    rewards = np.where(tables.delay_s <= tables.deadline_s[:, None], tables.worth / cost, 0.0)
    summaries = np.empty((len(rewards), network.n_servers + 1, N_COLUMNS))
    _observe_all(no_traffic(network), tables, rewards, summaries)
    return summaries, rewards


@lean
def _observe_all(traffic: Traffic, tables: TaskTables, rewards: Floats, summaries: Floats) -> None:
    for task in range(len(rewards)):
        now_s, user = tables.arrival_s[task], tables.user[task]
        observe(traffic, now_s, user, rewards[task], tables.hold_s[task], summaries[task])


@lean
def observe(
    traffic: Traffic, now_s: float, user: int, reward: Floats, hold_s: Floats, summary: Floats
) -> None:
    """Count a task, whose actions have these rewards and holds (A,) with no wait, and fill `summary`."""
    queues, totals, device = traffic.queues, traffic.totals, traffic.n_servers + user
    _age(traffic, now_s)
    _summarise(traffic, device, summary)
    pick, best = -1, 0.0
    for action in range(len(reward) - 1):
        net = reward[action] - summary[traffic.server[action], LEVEL] * traffic.units[action] * hold_s[action]
        if net > best:
            pick, best = action, net
    if pick >= 0:
        queue, picks = (traffic.server[pick], _SERVER_PICKS) if pick else (device, _DEVICE_PICKS)
        queues[queue, _REWARDS] += reward[pick]
        queues[queue, _WORK] += traffic.units[pick] * hold_s[pick]
        totals[picks] += 1
        totals[picks + 1] += hold_s[pick]
    totals[_TASKS] += 1
    totals[_DEVICE_LEVELS] += summary[-1, LEVEL]
    _summarise(traffic, device, summary)


@lean
def _age(traffic: Traffic, now_s: float) -> None:
    """Every sum fades as exp(-age / memory). The span is the time so far, weighted likewise."""
    totals = traffic.totals
    elapsed_s, memory_s = now_s - totals[_NOW_S], _MEMORY_HOLDS * _mean_hold_s(totals)
    # After a long pause a little is kept, so that the means stay defined.
    kept = math.exp(-min(elapsed_s / memory_s, 20.0))
    for queue in range(len(traffic.queues)):
        traffic.queues[queue, _REWARDS] *= kept
        traffic.queues[queue, _WORK] *= kept
    for total in range(_SPAN_S, len(totals)):
        totals[total] *= kept
    totals[_NOW_S] = now_s
    totals[_SPAN_S] += memory_s * (1 - kept) if totals[_TASKS] else elapsed_s


@lean
def _mean_hold_s(totals: Floats) -> float:
    """Until a task has picked a queue all levels are 0, and any length serves."""
    picks = totals[_SERVER_PICKS] + totals[_DEVICE_PICKS]
    return (totals[_SERVER_HOLDS_S] + totals[_DEVICE_HOLDS_S]) / picks if picks > 1e-200 else 1e30


@lean
def _summarise(traffic: Traffic, device: int, summary: Floats) -> None:
    totals, n_servers, mean_hold_s = traffic.totals, traffic.n_servers, _mean_hold_s(traffic.totals)
    span_s, levels = totals[_SPAN_S] + _PRIOR_HOLDS * mean_hold_s, 0.0
    for row in range(n_servers + 1):
        queue, units, picks = row, traffic.server_units, _SERVER_PICKS
        if row == n_servers:
            queue, units, picks = device, 1, _DEVICE_PICKS
        work = traffic.queues[queue, _WORK]
        summary[row, LEVEL] = traffic.queues[queue, _REWARDS] / (units * span_s + work)
        summary[row, LOAD] = work / (units * span_s)
        summary[row, TYPICAL_S] = (totals[picks + 1] + mean_hold_s) / (totals[picks] + 1)
        levels += summary[row, LEVEL] if row < n_servers else 0.0
    for row in range(n_servers):
        summary[row, COMMON] = levels / n_servers
    summary[n_servers, COMMON] = totals[_DEVICE_LEVELS] / max(totals[_TASKS], 1.0)
