"""An episode of moving users: the gains and tasks of every slot, which no action changes."""

import dataclasses
from typing import Any

from dpe_gym.model import migration
from dpe_gym.model.instance import Instance
from dpe_gym.model.network import ORIGINAL, Network, quantity, with_implied_mean_gain
from dpe_gym.model.record import ADDED, with_arrays
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE, Floats, Ints
from dpe_gym.support.moved import old_names

MAX_EPISODE_LINKS = 20_000_000
# The fields with a first axis of slots.
PER_SLOT = ("gain", "data_bits", "user_position_m", "user_velocity_mps", "mean_gain")


def check_episode_size(n_slots: int, n_users: int, n_servers: int) -> None:
    if n_slots * n_users * n_servers > MAX_EPISODE_LINKS:
        raise ValueError(
            f"episode_length x n_users x n_servers is {n_slots:,} x {n_users:,} x {n_servers:,}; "
            f"an episode's limit is {MAX_EPISODE_LINKS:,}"
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Episode(Network):
    """T slots of N users and M servers. It holds the future, so only `hindsight` may be given one.

    Attributes:
        gain: (T, N, M), linear.
        data_bits: (T, N); 0 for an idle user.
        first_server: (N,), where each user's state is at the start.
        state_bits: one number or (N,), what has to follow a user to a new server.
        slot_s: the length of a slot.
        user_position_m, user_velocity_mps: optional, (T, N, 2).
        mean_gain: optional, (T, N, M): the gain without fading, which a device can measure.

    The other fields are an Instance's, and hold in every slot.
    """

    gain: Floats
    data_bits: Floats
    first_server: Ints
    state_bits: Floats = quantity(dataclasses.MISSING, "user", NON_NEGATIVE, "bit", "size of a user's state")
    slot_s: float = quantity(dataclasses.MISSING, "one", POSITIVE, "s", "length of a slot")
    user_velocity_mps: Floats | None = None
    mean_gain: Floats | None = dataclasses.field(default=None, metadata=ADDED)
    _original: dataclasses.InitVar[Any] = ORIGINAL

    def __post_init__(self, _original: Any) -> None:
        gain = checks.floats("gain", self.gain, NON_NEGATIVE)
        if gain.ndim != 3 or not gain.size:
            raise ValueError(
                f"gain has shape {gain.shape}; it must be slots x users x servers, none of them 0"
            )
        n_slots, n_users, n_servers = gain.shape
        check_episode_size(n_slots, n_users, n_servers)
        self._set("gain", gain)
        data_bits = checks.floats("data_bits", self.data_bits, NON_NEGATIVE)
        self._set("data_bits", checks.shaped("data_bits", data_bits, (n_slots, n_users)))
        first_server = checks.indices("first_server", self.first_server, n_servers)
        self._set("first_server", checks.shaped("first_server", first_server, (n_users,)))
        self._check_fields(n_users, n_servers, broadcast=True)
        for name in ("user_position_m", "user_velocity_mps"):
            self._check_optional(name, (n_slots, n_users, 2))
        self._check_mean_gain(_original)
        migration.check_move_slots(self.state_bits, self.link_bps, self.slot_s)

    @property
    def n_slots(self) -> int:
        return self.gain.shape[0]

    @property
    def n_users(self) -> int:
        return self.gain.shape[1]

    @property
    def n_servers(self) -> int:
        return self.gain.shape[2]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`. A uniform setting is one number."""
        return self._compact(super().to_dict(), "state_bits")


class Playback:
    """Steps through an episode, and tracks each user's server and migration delays."""

    def __init__(self, episode: Episode) -> None:
        if not isinstance(episode, Episode):
            raise ValueError(f"episode is a {type(episode).__name__}; it must be a dpe_gym.Episode")
        self._episode, self.slot, self.migrations = episode, 0, 0
        self._transfer = migration.transfer_s(episode.state_bits, episode.link_bps)
        self._host = episode.first_server.copy()
        self._delay = migration.first_delay_s(self._transfer, self._host)
        fixed = {field.name: getattr(episode, field.name) for field in dataclasses.fields(Network)}
        implied = getattr(episode, "_implied_mean_gain", None)
        self._first = with_implied_mean_gain(Instance(**fixed | self._changing()), implied)

    @property
    def done(self) -> bool:
        return self.slot == self._episode.n_slots

    @property
    def instance(self) -> Instance:
        """The current slot, in arrays of its own."""
        return with_arrays(self._first, self._changing())

    def advance(self, server: Ints) -> None:
        """Go to the next slot, after this one was played on the servers (N,) of a feasible allocation."""
        episode = self._episode
        server = checks.shaped(
            "server", checks.indices("server", server, episode.n_servers), self._host.shape
        )
        self.migrations += migration.migrate(server, self._transfer, episode.slot_s, self._host, self._delay)
        self.slot += 1

    def _changing(self) -> dict[str, Any]:
        arrays = {name: getattr(self._episode, name) for name in PER_SLOT}
        current = {name: array[self.slot] for name, array in arrays.items() if array is not None}
        return current | {"host": self._host, "migration_delay_s": self._delay}


__getattr__ = old_names(__name__)
