"""What every method for tasks provides."""

import abc

from dpe_gym import Decision
from dpe_gym.model.offloading import OffloadingOptions
from solvers.solution import OK, Status


class Rule(abc.ABC):
    """A policy for tasks. `status` tells how it has fared since the last `reset`."""

    status: Status = OK

    def reset(self) -> None:  # noqa: B027
        """Forget the tasks that were seen."""

    @abc.abstractmethod
    def dispatch(self, decision: Decision) -> int: ...


def options_in_use(options: OffloadingOptions) -> frozenset[str]:
    """The objective's name, and those of "cloud", "serial_uploads" and "status_interval" that are on."""
    switches = {
        "cloud": options.cloud_bps,
        "serial_uploads": options.serial_uploads,
        "status_interval": options.status_interval_s,
    }
    return frozenset([options.objective, *(name for name, value in switches.items() if value)])


def require_live_status(method: str, options: OffloadingOptions) -> None:
    """Refuse a scenario or a workload with a status interval, on behalf of a centralised method."""
    if options.status_interval_s:
        raise ValueError(
            f"status_interval_s is {options.status_interval_s:g}, but {method} is centralised: it needs "
            "every device's tasks and the live queues; set status_interval_s to 0, or use bid_price"
        )
