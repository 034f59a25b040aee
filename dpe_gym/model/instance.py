"""One allocation problem."""

import dataclasses
from typing import Any

from dpe_gym.model.network import Network, quantity, specs
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, Floats


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Instance(Network):
    """N users and M servers at one moment: the channel, the tasks and the hardware.

    `gain` (N, M) and `data_bits` are required; the other fields default to the paper's setting.
    A per-user, per-server or per-link field takes one number or one value each, and is stored as a
    read-only array of shape (N,), (M,) or (N, M).
    """

    gain: Floats = quantity(dataclasses.MISSING, "link", NON_NEGATIVE, "", "linear power gain; 0 is no link")
    data_bits: Floats = quantity(dataclasses.MISSING, "user", NON_NEGATIVE, "bit", "size of the task")

    def __post_init__(self) -> None:
        shape = checks.floats("gain", self.gain, NON_NEGATIVE).shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"gain has shape {shape}; it must be a users x servers matrix, at least 1 x 1")
        self._check_fields(shape[0], shape[1], broadcast=True)

    @property
    def n_users(self) -> int:
        return self.gain.shape[0]

    @property
    def n_servers(self) -> int:
        return self.gain.shape[1]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`. A uniform setting is one number."""
        document = super().to_dict()
        for name, spec in specs(Network).items():
            value = getattr(self, name)
            if spec.per != "one" and value.min() == value.max():
                document[name] = float(value.min())
        return document
