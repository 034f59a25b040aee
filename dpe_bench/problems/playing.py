"""Playing a test, with each decision timed. An instance is an episode of one slot."""

import collections
import time
from typing import Any, NamedTuple

from dpe_gym import Allocation, Episode, Evaluation, Instance, rollout
from dpe_gym.model.allocation import RATIOS
from dpe_gym.model.rollout import reset_if_able
from dpe_gym.support.jit import interruptible
from solvers import Policy, Solution
from solvers.methods import warm_up
from solvers.policies import SolverPolicy
from solvers.solution import Outcome, Status, solution_of

Test = Instance | Episode
TERMS = ("dpe", "local_dpe", "server_dpe")


class Played(NamedTuple):
    """Each slot's scored allocation. `seconds` and `upper_bound` are means for a slot."""

    slots: list[Solution]
    status: Status
    seconds: float
    upper_bound: float | None

    @property
    def allocations(self) -> list[Allocation]:
        return [slot.allocation for slot in self.slots]


class _Timed:
    """Plays a policy, and keeps the time and the outcome of each decision."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.decisions: list[tuple[Outcome, float]] = []

    def reset(self) -> None:
        reset_if_able(self._policy)

    def allocate(self, instance: Instance) -> Allocation:
        policy = self._policy
        if isinstance(policy, SolverPolicy):
            warm_up(instance, policy.method, **policy.options)
        began = time.perf_counter()
        outcome = (
            policy.decide(instance)
            if isinstance(policy, SolverPolicy)
            else Outcome(policy.allocate(instance))
        )
        self.decisions.append((outcome, time.perf_counter() - began))
        return outcome.allocation


@interruptible()
def play(policy: Policy, test: Test) -> Played:
    """The status is the commonest bad one, if any slot has one. The bound is the first slot's."""
    timed = _Timed(policy)
    results = rollout(timed, test)
    slots = [
        solution_of(outcome, result, seconds)
        for (outcome, seconds), result in zip(timed.decisions, results, strict=True)
    ]
    statuses = collections.Counter(slot.status for slot in slots)
    troubles = [status for status, _ in statuses.most_common() if not status.good]
    seconds = sum(slot.seconds for slot in slots) / len(slots)
    return Played(slots, troubles[0] if troubles else slots[0].status, seconds, slots[0].upper_bound)


def user_rows(test: Test, allocation: Allocation, result: Evaluation) -> list[dict[str, Any]]:
    server = allocation.server.tolist()
    columns: dict[str, Any] = {"user": range(test.n_users), "server": server}
    if test.user_names:
        columns["user_name"] = test.user_names
    if test.server_names:
        columns["server_name"] = [test.server_names[index] for index in server]
    columns |= {name: getattr(allocation, name).tolist() for name in RATIOS}
    columns |= {"local_dpe": result.local_terms.tolist(), "server_dpe": result.server_terms.tolist()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
