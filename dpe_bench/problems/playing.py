"""Playing a test, with each decision timed. An instance is an episode of one slot."""

import collections
import inspect
import time
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from dpe_gym import Allocation, Episode, Evaluation, Instance, Scenario, Workload, rollout
from dpe_gym.envs.common.action_encoding import action_space
from dpe_gym.model.allocation import RATIOS, stacked_ratios
from dpe_gym.model.rollout import Replay, reset_if_able
from dpe_gym.support import checks
from solvers import Policy, Solution, hindsight
from solvers.methods import warm_up
from solvers.mobility.hindsight import ServerPlan
from solvers.policies import SolverPolicy
from solvers.solution import Outcome, Status, solution_of

Test = Instance | Episode | Workload
# A method's decisions on a test, as arrays to store.
Plan = dict[str, Any]
TERMS = ("dpe", "local_dpe", "server_dpe")


class PlayResult(NamedTuple):
    """How a method did on a test.

    Attributes:
        terms: a value for each of TERMS. Like `upper_bound`, it is the mean slot's or the workload's.
        seconds: the mean for a decision.
        record: each slot's Solution, or a workload's evaluation.
    """

    terms: dict[str, float]
    status: Status
    seconds: float
    upper_bound: float | None
    n_decisions: int
    record: Any


def result_of_slots(slots: list[Solution]) -> PlayResult:
    """The means over the slots, with the commonest bad status if there is one, and the first slot's bound."""
    statuses = collections.Counter(slot.status for slot in slots)
    troubles = [status for status, _ in statuses.most_common() if not status.good]
    terms = {term: fmean(getattr(slot, term) for slot in slots) for term in TERMS}
    status = troubles[0] if troubles else slots[0].status
    seconds = fmean(slot.seconds for slot in slots)
    return PlayResult(terms, status, seconds, slots[0].upper_bound, len(slots), slots)


def allocations_of(played: PlayResult) -> list[Allocation]:
    return [slot.allocation for slot in played.record]


def plan_of(played: PlayResult) -> Plan:
    allocations = allocations_of(played)
    return {
        "server": np.array([allocation.server for allocation in allocations], np.uint16),
        "ratios": np.array([stacked_ratios(allocation) for allocation in allocations]),
    }


def replay(plan: Plan, test: Instance | Episode) -> PlayResult:
    """Play stored decisions. Where only the servers are stored, resources are shared optimally."""
    servers = plan["server"].astype(np.int64)
    if "ratios" not in plan:
        return play(ServerPlan(servers), test)
    slots = zip(servers, plan["ratios"], strict=True)
    return play(Replay(Allocation(server, *ratios) for server, ratios in slots), test)


class _Timed:
    """Plays a policy, and keeps the time and the outcome of each decision."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.decisions: list[tuple[Outcome, float]] = []

    def reset(self) -> None:
        reset_if_able(self._policy)

    def allocate(self, instance: Instance) -> Allocation:
        if isinstance(self._policy, SolverPolicy):
            warm_up(instance, self._policy.method, **self._policy.options)
            began = time.perf_counter()
            outcome = self._policy.decide(instance)
        else:
            began = time.perf_counter()
            outcome = Outcome(self._policy.allocate(instance))
        self.decisions.append((outcome, time.perf_counter() - began))
        return outcome.allocation


def play(policy: Policy, test: Instance | Episode) -> PlayResult:
    timed = _Timed(policy)
    results = rollout(timed, test)
    decisions = zip(timed.decisions, results, strict=True)
    return result_of_slots(
        [solution_of(outcome, result, seconds) for (outcome, seconds), result in decisions]
    )


def action_spaces(scenario: Scenario, per_user: bool) -> list[spaces.Space[Any]]:
    """The env's own actions, or else the choice of servers alone."""
    n_users, n_servers = scenario.n_users, scenario.n_servers
    if per_user:
        return [action_space(1, n_servers), spaces.Discrete(n_servers)]
    return [action_space(n_users, n_servers), spaces.MultiDiscrete([n_servers] * n_users)]


def check_hindsight_options(options: dict[str, Any]) -> None:
    _test, *names = inspect.signature(hindsight).parameters
    checks.all_of("hindsight option", options, names)


def user_rows(test: Instance | Episode, allocation: Allocation, result: Evaluation) -> list[dict[str, Any]]:
    server = allocation.server.tolist()
    columns: dict[str, Any] = {"user": range(test.n_users), "server": server}
    if test.user_names:
        columns["user_name"] = test.user_names
    if test.server_names:
        columns["server_name"] = [test.server_names[index] for index in server]
    columns |= {name: getattr(allocation, name).tolist() for name in RATIOS}
    columns |= {"local_dpe": result.local_terms.tolist(), "server_dpe": result.server_terms.tolist()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
