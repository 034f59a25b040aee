"""The one kind of object that plays: solvers, agents and users' policies all take this form."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

from dpe_gym import Allocation, Instance, load_scenario
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.scenario import require_mobile
from dpe_gym.support import checks
from dpe_gym.support.jit import interruptible
from solvers import methods
from solvers.planning.rules import RULES
from solvers.solution import Outcome


class Policy(Protocol):
    """It may also have `reset()`, which is then called before each episode."""

    def allocate(self, instance: Instance) -> Allocation: ...


class SolverPolicy:
    """A solver or rule of this package with its options."""

    def __init__(self, method: str, scenario: ScenarioLike | None, options: dict[str, Any]) -> None:
        if method == "hindsight":
            raise ValueError(
                "hindsight is no policy, as it reads the future; call solvers.hindsight(episode)"
            )
        checks.one_of("method", method, [*methods.METHODS, *RULES])
        checks.all_of(f"{method} option", options, option_names(method))
        self.method, self.options = method, options
        self.scenario = load_scenario("commute" if scenario is None else scenario)
        if method in RULES:
            require_mobile(self.scenario, method)

    def reset(self) -> None:
        """No method keeps anything from one slot to the next: the instance tells who is hosted where."""

    @interruptible()
    def decide(self, instance: Instance) -> Outcome:
        """The allocation with the method's status, and its bound if it has one."""
        if self.method not in RULES:
            return methods.answer(instance, self.method, self.options)
        if not isinstance(instance, Instance):
            raise ValueError(f"instance is a {type(instance).__name__}; it must be a dpe_gym.Instance")
        return RULES[self.method](instance, self.scenario, **self.options)

    def allocate(self, instance: Instance) -> Allocation:
        outcome = self.decide(instance)
        if outcome.status.startswith("failed"):
            warnings.warn(f"{self.method} {outcome.status}; it plays its best iterate", stacklevel=2)
        return outcome.allocation


def policy(method: str, scenario: ScenarioLike | None = None, **options: Any) -> SolverPolicy:
    """Any solver or rule as a policy, with `allocate(instance)` and `reset()`.

    A solver takes the options of `solve`. The rules for mobility read the slot length, the path loss and the
    users' habits from `scenario` ("commute" by default), and their options default to tuned values:

    - `stay`: none.
    - `a3`: `margin_db`.
    - `hysteresis`: `margin`.
    - `lookahead`: `margin`, `horizon`, `discount`.
    """
    return SolverPolicy(method, scenario, options)


def option_names(method: str) -> Sequence[str]:
    if method in RULES:
        return list(inspect.signature(RULES[method]).parameters)[2:]
    return methods.option_names(method)
