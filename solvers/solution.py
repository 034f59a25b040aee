"""What a solver returns."""

import dataclasses
import math
from typing import Any, NamedTuple

from dpe_gym import Allocation, Evaluation
from dpe_gym.support.files import FORMAT, without_format


class Status(str):
    """How a method ended. It is stored and shown as text, such as "ok", "time_limit" or "failed: ..."."""

    @classmethod
    def failure(cls, cause: str, round_: int | None = None) -> "Status":
        """The status of a failure: in a round, which leaves the best iterate, or else with no result."""
        return cls(f"failed: {cause}" if round_ is None else f"failed in round {round_}: {cause}")

    @property
    def good(self) -> bool:
        return self in (OK, OPTIMAL)

    @property
    def failed(self) -> bool:
        return self.startswith("failed")

    @property
    def undecided(self) -> bool:
        return self.startswith("failed:")


OK, OPTIMAL = Status("ok"), Status("optimal")


@dataclasses.dataclass(frozen=True)
class Step:
    """One entry of a solver's history.

    Attributes:
        name: "start", "association", "resources", "round" for `market`, or "result" for a method
            without steps.
        dpe: the true DPE after the step.
        server_dpe: its server term.
        seconds: the time since the solver began.
        rank_residual: trace minus largest eigenvalue of the latest lifted matrix; None before there is one.
        round: the outer round, from 1; 0 for the start.
        iterations: the iterations that SCS took in this step.
        messages: the messages that were sent in this round of `market`.
    """

    name: str
    dpe: float
    server_dpe: float
    seconds: float
    rank_residual: float | None = None
    round: int = 0
    iterations: int = 0
    messages: int = 0


class Outcome(NamedTuple):
    """A method's answer, before `solve` scores it."""

    allocation: Allocation
    status: Status = OK
    upper_bound: float | None = None
    history: tuple[Step, ...] = ()


@dataclasses.dataclass(frozen=True)
class Solution:
    """A feasible allocation, scored by `dpe_gym.evaluate`.

    Attributes:
        upper_bound: no allocation has a higher DPE. Only `optimal` gives one; otherwise None.
        status: "ok" or, from `optimal`, "optimal" if all went well. Anything else says what did not.
        history: the steps taken.
        seconds: wall-clock time. The first call of a method in a process includes loading its code.
    """

    allocation: Allocation
    dpe: float
    local_dpe: float
    server_dpe: float
    upper_bound: float | None
    status: Status
    history: tuple[Step, ...]
    seconds: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "status", Status(self.status))

    @property
    def gap(self) -> float | None:
        """(upper_bound - dpe) / server DPE; 0 where no allocation has any server DPE."""
        if self.upper_bound is None:
            return None
        if not self.server_dpe:
            return 0.0 if self.status == OPTIMAL else math.inf
        return (self.upper_bound - self.dpe) / self.server_dpe

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`."""
        history = [dataclasses.asdict(step) for step in self.history]
        return {
            "format": FORMAT,
            **vars(self),
            "status": str(self.status),
            "allocation": self.allocation.to_dict(),
            "history": history,
        }

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> "Solution":
        """The inverse of `to_dict`."""
        fields = without_format(document)
        fields["allocation"] = Allocation.from_dict(fields["allocation"])
        fields["history"] = tuple(Step(**step) for step in fields["history"])
        return cls(**fields)


def solution_of(outcome: Outcome, result: Evaluation, seconds: float) -> Solution:
    """A method's answer, together with its evaluation."""
    allocation, status, upper_bound, history = outcome
    history = history or (Step("result", result.dpe, result.server_dpe, seconds),)
    return Solution(
        allocation, result.dpe, result.local_dpe, result.server_dpe, upper_bound, status, history, seconds
    )
