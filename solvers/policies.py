"""Any solver or rule as a policy, which envs and the benchmark can run."""

import copy
import warnings
from typing import Any

from dpe_gym import Allocation, Decision, Instance, Scenario, load_scenario
from dpe_gym.model.instance import check_instance
from dpe_gym.model.rollout import Policy as Policy
from dpe_gym.readers.loading import ScenarioLike
from dpe_gym.scenarios.problems import MOBILITY, TASKS
from dpe_gym.scenarios.scenario import require_problem
from dpe_gym.support import checks
from solvers import methods
from solvers.cache import fit_cached
from solvers.solution import Outcome, Status
from solvers.table import TABLE, first_problem
from solvers.tasks.rules.rule import require_live_status


class NamedPolicy:
    """A solver or rule of this package with its options."""

    def __init__(self, method: str, scenario: Scenario, options: dict[str, Any]) -> None:
        require_problem(scenario, TABLE[method], method)
        checks.all_of(f"{method} option", options, methods.option_names(method, scenario.problem))
        self.method, self.options, self.scenario = method, options, scenario


class SolverPolicy(NamedPolicy):
    """A policy for static instances and the slots of episodes."""

    def reset(self) -> None:
        """These methods keep nothing from one slot to the next: the instance tells who is hosted where."""

    def decide(self, instance: Instance) -> Outcome:
        """The allocation with the method's status, and its bound if it has one."""
        return methods.answer(instance, self.scenario, self.method, self.options)

    def allocate(self, instance: Instance) -> Allocation:
        outcome = self.decide(instance)
        if outcome.status.failed:
            warnings.warn(f"{self.method} {outcome.status}; it plays its best iterate", stacklevel=2)
        return outcome.allocation


class LearningPolicy(SolverPolicy):
    """A policy for episodes that fits itself to the scenario, and remembers the slots that it has seen."""

    def __init__(self, method: str, scenario: Scenario, options: dict[str, Any]) -> None:
        super().__init__(method, scenario, options)
        self._rule = methods.fitted_rule(method, scenario, fit_cached(method, scenario))

    def reset(self) -> None:
        """Call before each episode."""
        self._rule.reset()

    def decide(self, instance: Instance) -> Outcome:
        check_instance(instance)
        return self._rule.decide(instance)


class TaskPolicy(NamedPolicy):
    """A policy that dispatches the tasks of workloads."""

    def __init__(self, method: str, scenario: Scenario, options: dict[str, Any]) -> None:
        super().__init__(method, scenario, options)
        if TABLE[method][TASKS].centralised:
            require_live_status(method, scenario)
        self._rule = methods.rule_for_tasks(method, scenario, options)

    @property
    def status(self) -> Status:
        """The method's status, over all decisions since the last `reset`."""
        return self._rule.status

    def reset(self) -> None:
        """Call before each workload, as some rules learn from the tasks that they have seen."""
        self._rule.reset()

    def for_device(self, user: int) -> "TaskPolicy":
        """A copy with a memory of its own, for one device. It shares the scenario, which may be large."""
        return copy.deepcopy(self, {id(self.scenario): self.scenario})

    def dispatch(self, decision: Decision) -> int:
        if not isinstance(decision, Decision):
            raise ValueError(
                f"decision is a {type(decision).__name__}; "
                "it must be a dpe_gym.Decision, such as env.unwrapped.decision"
            )
        if decision.network.status_interval_s and TABLE[self.method][TASKS].centralised:
            require_live_status(self.method, decision.network)
        before = self._rule.status
        action = self._rule.dispatch(decision)
        if self._rule.status != before and self._rule.status.failed:
            warnings.warn(f"{self.method} {self.status}; it plays its best iterate", stacklevel=2)
        return action


def policy(method: str, scenario: ScenarioLike | None = None, **options: Any) -> Any:
    """Any solver or rule as a policy, with `allocate(instance)` and `reset()`.

    A solver takes the options of `solve`. The rules for mobility read the slot length, the path loss and the
    users' movement from `scenario` ("commute" by default), and their options default to tuned values:

    - `stay`: none.
    - `a3`: `margin_db`.
    - `hysteresis`: `margin`.
    - `lookahead`: `margin`, `horizon`, `discount`.
    - `learned_mpc`: none. It fits itself to the scenario here, which takes up to a minute the first time.

    On a task scenario, the policy has `dispatch(decision)`, `reset()` and `status`. The rules that are only
    for tasks take "sensors" by default.

    - `local`, `least_delay`, `greedy`: none.
    - `random`, `power_of_two`: `seed`.
    - `daur`: those of `solve`.
    - `bid_price`: `fit`.
    - `lookahead`: `fit`, `futures`, `seed`.

    `daur` and `lookahead` need all devices' tasks, so they refuse a `status_interval_s`.
    """
    if method == "hindsight":
        raise ValueError("hindsight is no policy, as it reads the future; call solvers.hindsight(episode)")
    checks.one_of("method", method, TABLE)
    if scenario is None:
        scenario = MOBILITY.preset if MOBILITY in TABLE[method] else first_problem(method).preset
    loaded = load_scenario(scenario)
    if loaded.problem is TASKS:
        return TaskPolicy(method, loaded, options)
    if TABLE[method][first_problem(method)].learns:
        return LearningPolicy(method, loaded, options)
    return SolverPolicy(method, loaded, options)
