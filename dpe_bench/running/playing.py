"""Playing a test slot by slot. An instance is the case of one slot."""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import solvers
from dpe_bench.methods.actors import reset_if_able
from dpe_bench.methods.entrants import HINDSIGHT
from dpe_gym import Allocation, Episode, Instance, load_scenario
from dpe_gym.model.episode import Playback
from solvers import Solution
from solvers.methods import timed_and_scored, warm_up
from solvers.planning.rules import RULES
from solvers.policies import Policy, SolverPolicy
from solvers.solution import Outcome

Test = Instance | Episode
GOOD_STATUSES = ("ok", "optimal")


class Played(NamedTuple):
    """Each slot's scored allocation. `seconds` and `upper_bound` are means for a slot."""

    slots: list[Solution]
    status: str
    seconds: float
    upper_bound: float | None


class Replay:
    """A plan that was made beforehand, as a policy for one episode."""

    def __init__(self, allocations: Sequence[Allocation]) -> None:
        self._allocations = iter(allocations)

    def allocate(self, instance: Instance) -> Allocation:
        return next(self._allocations)


def play(policy: Policy, test: Test) -> Played:
    """The policy is given one slot at a time, and never the test."""
    reset_if_able(policy)
    return played_as(list(_walk(policy, test)), test)


def played_as(slots: list[Solution], test: Test) -> Played:
    """Its status is the commonest bad one, if any slot has one."""
    statuses = collections.Counter(slot.status for slot in slots)
    troubles = [status for status, _ in statuses.most_common() if status not in GOOD_STATUSES]
    seconds = sum(slot.seconds for slot in slots) / len(slots)
    # A bound on each slot of this plan says nothing of other plans.
    upper_bound = None if isinstance(test, Episode) else slots[0].upper_bound
    return Played(slots, troubles[0] if troubles else slots[0].status, seconds, upper_bound)


def play_in_hindsight(episode: Test, **options: Any) -> Played:
    if not isinstance(episode, Episode):
        raise ValueError("hindsight needs a whole episode, and this is one instance")
    _warm_up_planner(HINDSIGHT)
    best = solvers.hindsight(episode, **options)
    slots = play(Replay(best.allocations), episode).slots
    return Played(slots, best.status, best.seconds / len(slots), best.upper_bound / len(slots))


def migrations(episode: Episode, slots: Sequence[Solution]) -> int:
    servers = [episode.first_server, *(slot.allocation.server for slot in slots)]
    return sum(int((before != after).sum()) for before, after in itertools.pairwise(servers))


def _walk(policy: Policy, test: Test) -> Iterator[Solution]:
    if isinstance(test, Instance):
        yield _decide(policy, test)
        return
    playback = Playback(test)
    while not playback.done:
        solution = _decide(policy, playback.instance)
        playback.advance(solution.allocation.server)
        yield solution


def _decide(policy: Policy, instance: Instance) -> Solution:
    if not isinstance(policy, SolverPolicy):
        return timed_and_scored(instance, lambda: Outcome(_checked(policy.allocate(instance))))
    if policy.method in RULES:
        _warm_up_planner(policy.method)
    else:
        warm_up(instance, policy.method, **policy.options)
    return timed_and_scored(instance, lambda: policy.decide(instance))


@functools.cache
def _warm_up_planner(method: str) -> None:
    """Load and compile its code, so that times leave that out."""
    episode = load_scenario("commute", episode_length=2).sample_episode(0)
    if method == HINDSIGHT:
        solvers.hindsight(episode)
    else:
        solvers.policy(method).decide(Playback(episode).instance)


def _checked(allocation: Any) -> Allocation:
    if not isinstance(allocation, Allocation):
        raise ValueError(f"allocate gave a {type(allocation).__name__}; it must give a dpe_gym.Allocation")
    return allocation
