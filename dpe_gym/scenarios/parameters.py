"""A scenario's fields put together: which problem they pose, and their stored form."""

import dataclasses
from typing import Any

from dpe_gym.model.network import Network
from dpe_gym.scenarios.fields.mobility import MOBILITY_FIELDS, STATE_BITS
from dpe_gym.scenarios.fields.static import pool_size
from dpe_gym.scenarios.fields.tasks import TASK_FIELDS, TaskFields
from dpe_gym.scenarios.models import MODEL_KINDS, OwnModel
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS, ProblemKind
from dpe_gym.scenarios.task_log import TaskLog
from dpe_gym.scenarios.traces import Traces
from dpe_gym.scenarios.windows import Windows
from dpe_gym.support import checks


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Parameters(TaskFields):
    """The checked fields of all three problems. `Scenario` adds the methods that draw from them."""

    @property
    def mobile(self) -> bool:
        """True for a scenario of DPEMobility-v0, false for one of DPE-v0 or DPETasks-v0."""
        return self.problem is MOBILITY

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`. Traces and logs are whole, functions by name."""
        document = super().to_dict() | {field: model.name for field, model in own_models(self).items()}
        if self.problem is TASKS:
            document["task_classes"] = [task_class._asdict() for task_class in self.task_classes]
        return document | {field: recording.to_dict() for field, recording in recordings(self).items()}

    def _values(self) -> dict[str, Any]:
        """`problem` is not stored. It follows from `state_bits` for mobility, and from the task fields."""
        return {name: value for name, value in super()._values().items() if name != "problem"}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Parameters):
            return False
        return super().__eq__(other) and own_models(self) == own_models(other)

    __hash__ = Network.__hash__

    def __post_init__(self) -> None:
        self._convert_problem()
        self._check_models()
        self._check_static()
        self._check_mobility()
        self._check_traces()
        self._check_tasks()

    def _convert_problem(self) -> None:
        """Set `problem` to the one that the given fields belong to, and fill in or clear its own fields."""
        checks.one_of("problem", self.problem, [kind.value for kind in ProblemKind])
        self._set("problem", ProblemKind(self.problem))
        if self.problem is TASKS or self._values().keys() & TASK_FIELDS.keys():
            if self.problem is not MOBILITY and self.state_bits is not None:
                raise state_bits_error(self.state_bits)
            self._set("problem", TASKS)
            self._set("state_bits", None)
            for name in TASK_FIELDS.keys() - self._values().keys():
                self._set(name, TASK_FIELDS[name])
        elif self.problem is STATIC and self._values().keys() & MOBILITY_FIELDS:
            self._set("problem", MOBILITY)
            self._set("state_bits", STATE_BITS if self.state_bits is None else self.state_bits)
        elif self.problem is MOBILITY and self.state_bits is None:
            if self.traces is not None:
                raise ValueError("state_bits is None, which makes the scenario static, but it has traces")
            self._set("problem", STATIC)
            for name in MOBILITY_FIELDS:
                self._set(name, getattr(Parameters, name))

    def _check_models(self) -> None:
        """Look up the movement, the channel and the arrivals by name, or wrap the user's functions."""
        if self.movement is not None and (self.movement == "traces") != (self.traces is not None):
            cause = "there is no traces_file" if self.traces is None else "the traces give the movement"
            raise ValueError(
                f"movement is {getattr(self.movement, '__name__', self.movement)!r}, but {cause}"
            )
        if self.arrivals is not None and self.task_log is not None:
            name = getattr(self.arrivals, "__name__", self.arrivals)
            raise ValueError(f"arrivals is {name!r}, but the task log gives the tasks; give one of them")
        for kind in MODEL_KINDS:
            self._set(kind.name, kind.model_of(getattr(self, kind.name)))
        if self.channel is not None and self.gain is not None:
            raise ValueError(f"channel is {str(self.channel)!r}, but gain is given too; give one of them")


def state_bits_error(state_bits: Any) -> ValueError:
    return ValueError(f"state_bits is {state_bits}, but tasks have no state to migrate; leave it out")


def own_models(scenario: Parameters) -> dict[str, OwnModel]:
    """The user's functions in the scenario, by their field."""
    models = {kind.name: getattr(scenario, kind.name) for kind in MODEL_KINDS}
    return {name: model for name, model in models.items() if isinstance(model, OwnModel)}


def recordings(scenario: Parameters) -> dict[str, Traces | TaskLog]:
    """The scenario's traces and task log, if it has them, by their field."""
    fields = {"traces": scenario.traces, "task_log": scenario.task_log}
    return {name: recording for name, recording in fields.items() if recording is not None}


def is_too_short_to_split(scenario: Parameters) -> bool:
    """Whether the traces or the task log have no room to keep training apart from tests."""
    windows = scenario._windows, scenario._log_windows
    return any(one is not None and one.stretches is None for one in windows)


def windows_of(scenario: Parameters) -> Windows | None:
    """The time windows of the scenario's traces that can be episodes; None without traces."""
    return scenario._windows


def takes_subsets(scenario: Parameters) -> bool:
    """Whether episodes differ in which of the given sites take part."""
    return pool_size(scenario) != (scenario.n_users, scenario.n_servers)
