"""Playing an episode: a policy gets one slot at a time, and so cannot see the future."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, overload, runtime_checkable

from dpe_gym.model.allocation import Allocation
from dpe_gym.model.dispatching import Dispatcher, WorkloadEvaluation, dispatch_all
from dpe_gym.model.episode import Episode, Playback
from dpe_gym.model.formulas import Evaluation, evaluate
from dpe_gym.model.instance import Instance
from dpe_gym.model.workload import Workload
from dpe_gym.support import files


@runtime_checkable
class Policy(Protocol):
    """Anything with `allocate`. It may also have `reset()`, which is then called before each episode."""

    def allocate(self, instance: Instance) -> Allocation: ...


class Slot(NamedTuple):
    """One decision of a policy, with what it was shown and what it earned."""

    instance: Instance
    allocation: Allocation
    evaluation: Evaluation


class Replay:
    """A plan that was made beforehand, as a policy for one episode."""

    def __init__(self, allocations: Iterable[Allocation]) -> None:
        self._allocations = iter(allocations)

    def allocate(self, instance: Instance) -> Allocation:
        for allocation in self._allocations:
            return allocation
        raise ValueError("the plan has fewer slots than the episode")


@overload
def rollout(policy: Policy, episode: Episode | Instance) -> list[Evaluation]: ...
@overload
def rollout(policy: Dispatcher, episode: Workload) -> WorkloadEvaluation: ...
def rollout(policy: Any, episode: Episode | Instance | Workload) -> list[Evaluation] | WorkloadEvaluation:
    """Reset the policy, play it on the episode, and return an Evaluation for each slot.

    An instance counts as an episode of one slot. An infeasible allocation raises a ValueError.
    On a workload, the policy needs `dispatch(decision)`, and the result is that of `evaluate_workload`.
    If the workload has a `status_interval_s`, each device plays its own deep copy of the policy, or what the
    policy's `for_device(user)` returns. Memory in a closure or a global is not copied, so keep none there.
    """
    if isinstance(episode, Workload):
        _prepare(policy, "dispatch", "decision")
        return dispatch_all(policy, episode)
    return [slot.evaluation for slot in slots_of(policy, episode)]


def slots_of(policy: Policy, episode: Episode | Instance) -> Iterator[Slot]:
    """`rollout`, slot by slot, for callers that also need the instances or the allocations."""
    _prepare(policy, "allocate", "instance")
    if isinstance(episode, Instance):
        yield _decide(policy, episode)
        return
    playback = Playback(episode)
    while not playback.done:
        slot = _decide(policy, playback.instance)
        playback.advance(slot.allocation.server)
        yield slot


def evaluate_episode(episode: Episode, allocations: Iterable[Allocation]) -> list[Evaluation]:
    """Score a plan: an Evaluation for each slot. An infeasible allocation raises a ValueError."""
    if not isinstance(episode, Episode):
        raise ValueError(f"episode is a {type(episode).__name__}; it must be a dpe_gym.Episode")
    if not isinstance(allocations, Iterable) or isinstance(allocations, Mapping):
        raise ValueError(
            f"allocations is a {type(allocations).__name__}; it must be a list, one for each slot"
        )
    plan, results = list(allocations), []
    if len(plan) != episode.n_slots:
        raise ValueError(f"allocations has {len(plan)} entries; the episode has {episode.n_slots} slots")
    slots = slots_of(Replay(plan), episode)
    for number, allocation in enumerate(plan):
        with files.located(f"allocations[{number}]"):
            if not isinstance(allocation, Allocation):
                raise ValueError(f"it is a {type(allocation).__name__}; it must be a dpe_gym.Allocation")
            results.append(next(slots).evaluation)
    return results


def reset_if_able(policy: Any) -> None:
    """`reset()` is optional. A `reset` that needs arguments is there for something else."""
    reset = getattr(policy, "reset", None)
    if not callable(reset):
        return
    try:
        inspect.signature(reset).bind()
    except TypeError:
        return
    reset()


def _prepare(policy: Any, method: str, argument: str) -> None:
    if not callable(getattr(policy, method, None)):
        raise ValueError(
            f"policy is a {type(policy).__name__}; it must have {method}({argument}), "
            "as what solvers.policy and agents.load return does"
        )
    reset_if_able(policy)


def _decide(policy: Policy, instance: Instance) -> Slot:
    allocation = policy.allocate(instance)
    if not isinstance(allocation, Allocation):
        raise ValueError(f"allocate gave a {type(allocation).__name__}; it must give a dpe_gym.Allocation")
    return Slot(instance, allocation, evaluate(instance, allocation))
