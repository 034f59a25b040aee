"""A solver or rule as a policy: the one kind of object that plays."""

import warnings
from typing import Any

from dpe_gym import Allocation, Instance, load_scenario
from dpe_gym.model.rollout import Policy as Policy
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.scenario import require_problem
from dpe_gym.support import checks
from solvers import methods
from solvers.solution import Outcome
from solvers.table import TABLE


class SolverPolicy:
    """A solver or rule of this package with its options."""

    def __init__(self, method: str, scenario: ScenarioLike | None, options: dict[str, Any]) -> None:
        if method == "hindsight":
            raise ValueError(
                "hindsight is no policy, as it reads the future; call solvers.hindsight(episode)"
            )
        checks.all_of(f"{method} option", options, methods.option_names(method))
        self.method, self.options = method, options
        self.scenario = load_scenario("commute" if scenario is None else scenario)
        require_problem(self.scenario, TABLE[method].problems, method)

    def reset(self) -> None:
        """No method keeps anything from one slot to the next: the instance tells who is hosted where."""

    def decide(self, instance: Instance) -> Outcome:
        """The allocation with the method's status, and its bound if it has one."""
        return methods.answer(instance, self.scenario, self.method, self.options)

    def allocate(self, instance: Instance) -> Allocation:
        outcome = self.decide(instance)
        if outcome.status.failed:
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
