"""What every method for tasks provides."""

import abc

from dpe_gym import Decision
from solvers.solution import OK, Status


class Rule(abc.ABC):
    """A policy for tasks. `status` tells how it has fared since the last `reset`."""

    status: Status = OK

    def reset(self) -> None:  # noqa: B027
        """Forget the tasks that were seen."""

    @abc.abstractmethod
    def dispatch(self, decision: Decision) -> int: ...
