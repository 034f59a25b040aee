"""The one kind of object that plays: solvers, agents and users' policies all take this form."""

import warnings
from typing import Any, Protocol

from dpe_gym import Allocation, Instance, Scenario, load_scenario
from dpe_gym.support import checks
from dpe_gym.support.files import PathLike
from solvers.methods import answer, option_names
from solvers.solution import Outcome


class Policy(Protocol):
    """It may also have `reset()`, which is then called before each episode."""

    def allocate(self, instance: Instance) -> Allocation: ...


class SolverPolicy:
    """A solver or rule of this package with its options."""

    def __init__(self, method: str, scenario: Scenario | None, options: dict[str, Any]) -> None:
        checks.all_of(f"{method} option", options, option_names(method))
        self.method, self.scenario, self.options = method, scenario, options

    def reset(self) -> None:
        """No method keeps anything from one slot to the next: the instance tells who is hosted where."""

    def decide(self, instance: Instance) -> Outcome:
        """The allocation with the method's status, and its bound if it has one."""
        return answer(instance, self.method, self.options)

    def allocate(self, instance: Instance) -> Allocation:
        outcome = self.decide(instance)
        if outcome.status.startswith("failed"):
            warnings.warn(f"{self.method} {outcome.status}; it plays its best iterate", stacklevel=2)
        return outcome.allocation


def policy(method: str, scenario: Scenario | PathLike | None = None, **options: Any) -> SolverPolicy:
    """Any solver or rule as a policy, with `allocate(instance)` and `reset()`.

    `options` are those of `solve`.
    """
    return SolverPolicy(method, None if scenario is None else load_scenario(scenario), options)
