"""The options of the task problem, which scenarios and workloads state under the same names."""

import dataclasses

from dpe_gym.model.network import quantity
from dpe_gym.model.record import ADDED, Record
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE

OBJECTIVES = ("dpe", "cost")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class OffloadingOptions(Record):
    """The objective, the cloud, and what devices can do and know. The options combine freely."""

    objective: str = dataclasses.field(default="dpe", metadata=ADDED)
    drop_penalty: float = quantity(
        2.0, "one", NON_NEGATIVE, "", "a drop costs as much as a delay of this many deadlines", added=True
    )
    cloud_bps: float | None = quantity(
        None, "one", POSITIVE, "bps", "the link to a cloud, which takes the place of rejection", added=True
    )
    cloud_cpu_hz: float = quantity(1e10, "one", POSITIVE, "Hz", "the cloud's speed for each task", added=True)
    cloud_latency_s: float = quantity(
        0.1, "one", NON_NEGATIVE, "s", "added to the delay of a task in the cloud", added=True
    )
    # Whether a device's uploads take turns on one radio.
    serial_uploads: bool = dataclasses.field(default=False, metadata=ADDED)
    status_interval_s: float = quantity(
        0.0, "one", NON_NEGATIVE, "s", "servers broadcast their state this often; 0 is live", added=True
    )

    def _check_options(self) -> None:
        """Check the options that are not numbers."""
        checks.one_of("objective", self.objective, OBJECTIVES)
        self._set("serial_uploads", checks.flag("serial_uploads", self.serial_uploads))


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(OffloadingOptions))
