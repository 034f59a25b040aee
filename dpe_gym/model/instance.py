"""An instance: the allocation problem of one slot."""

import dataclasses
from typing import Any

from dpe_gym.model.network import ORIGINAL, Network, quantity
from dpe_gym.model.record import ADDED
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, Floats, Ints


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Instance(Network):
    """N users and M servers at one moment: the channel, the tasks and the hardware.

    `gain` (N, M) and `data_bits` are required; the other fields default to the paper's setting.
    A per-user, per-server or per-link field takes one number or one value each, and is stored as a
    read-only array of shape (N,), (M,) or (N, M).

    `mean_gain` (N, M) is optional: the gain without fading, which a device can measure.
    A slot of an episode also has `host` (N,), the server that each user chose last, `migration_delay_s`
    (N, M), and perhaps `user_velocity_mps` (N, 2).
    """

    gain: Floats = quantity(dataclasses.MISSING, "link", NON_NEGATIVE, "", "linear power gain; 0 is no link")
    data_bits: Floats = quantity(dataclasses.MISSING, "user", NON_NEGATIVE, "bit", "size of the task")
    migration_delay_s: Floats = quantity(
        0.0, "link", NON_NEGATIVE, "s", "until the user's state is whole on that server", added=True
    )
    host: Ints | None = dataclasses.field(default=None, metadata=ADDED)
    user_velocity_mps: Floats | None = dataclasses.field(default=None, metadata=ADDED)
    mean_gain: Floats | None = dataclasses.field(default=None, metadata=ADDED)
    _original: dataclasses.InitVar[Any] = ORIGINAL

    def __post_init__(self, _original: Any) -> None:
        shape = checks.floats("gain", self.gain, NON_NEGATIVE).shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"gain has shape {shape}; it must be a users x servers matrix, at least 1 x 1")
        self._check_fields(shape[0], shape[1], broadcast=True)
        for name in ("user_position_m", "user_velocity_mps"):
            self._check_optional(name, (shape[0], 2))
        self._check_mean_gain(_original)
        if self.host is not None:
            self._set("host", checks.shaped("host", checks.indices("host", self.host, shape[1]), shape[:1]))

    @property
    def n_users(self) -> int:
        return self.gain.shape[0]

    @property
    def n_servers(self) -> int:
        return self.gain.shape[1]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`. A uniform setting is one number."""
        return self._compact(super().to_dict())


def check_instance(instance: Any) -> None:
    if not isinstance(instance, Instance):
        raise ValueError(f"instance is a {type(instance).__name__}; it must be a dpe_gym.Instance")
