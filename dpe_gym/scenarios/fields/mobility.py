"""The fields of moving users: migration, movement, sessions and recorded traces."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from dpe_gym.model.episode import check_episode_size
from dpe_gym.model.migration import check_move_slots
from dpe_gym.model.network import quantity
from dpe_gym.model.record import ADDED
from dpe_gym.scenarios.fields.static import StaticFields
from dpe_gym.scenarios.outliers import outliers
from dpe_gym.scenarios.problems import STATIC
from dpe_gym.scenarios.traces import Traces
from dpe_gym.scenarios.windows import Windows
from dpe_gym.support import checks
from dpe_gym.support.checks import NON_NEGATIVE, POSITIVE, RATIO, Floats

STATE_BITS = 3.2e9  # 400 MB

_BLOCK = checks.Range(1, 1e30, "at least 1")
_SLOTS = checks.Range(1, 1e9, "from 1 to 1e9")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MobilityFields(StaticFields):
    """Setting any of these makes a static scenario one of mobility, and state_bits=None turns it back."""

    state_bits: Floats | None = quantity(
        None, "user", NON_NEGATIVE, "bit", "what follows a user to a new server", added=True
    )
    slot_s: float = quantity(30.0, "one", POSITIVE, "s", "length of a slot", added=True)
    min_speed_mps: float = quantity(2.5, "one", NON_NEGATIVE, "m/s", "the slowest user", added=True)
    max_speed_mps: float = quantity(7.5, "one", NON_NEGATIVE, "m/s", "the fastest user", added=True)
    crowd_share: float = quantity(
        0.0, "one", RATIO, "", "chance that a waypoint is near the venue", added=True
    )
    venue_radius_m: float = quantity(100.0, "one", NON_NEGATIVE, "m", "how near that is", added=True)
    venue_slots: int = quantity(24, "one", _SLOTS, "", "the venue moves after this many slots", added=True)
    active_share: float = quantity(1.0, "one", RATIO, "", "the part of the users who have a task", added=True)
    session_slots: float = quantity(
        16.0, "one", _SLOTS, "", "mean length of a user's active spells", added=True
    )

    # A built-in or registered name, or a function. None is random waypoints, or the traces.
    movement: Any = dataclasses.field(default=None, metadata=ADDED)
    block_m: float = quantity(
        250.0, "one", _BLOCK, "m", "street_grid: from one street to the next", added=True
    )
    max_stop_s: float = quantity(
        60.0, "one", NON_NEGATIVE, "s", "street_grid: the longest stop at a junction", added=True
    )
    memory_s: float = quantity(
        120.0, "one", POSITIVE, "s", "gauss_markov: correlation time of speed and heading", added=True
    )
    # Recorded movement, from load_scenario's traces_file, in place of the waypoints.
    traces: Traces | None = dataclasses.field(default=None, metadata=ADDED)
    max_gap_s: float = quantity(
        300.0, "one", NON_NEGATIVE, "s", "in a longer gap of its trace, a user is idle", added=True
    )

    @functools.cached_property
    def centre_m(self) -> Floats:
        """The disc's centre, (2,): the middle of the traces, servers or users given; else the origin."""
        if self.traces is not None:
            return checks.floats("centre", self.traces.centre_m)
        for sites in (self.server_position_m, self.user_position_m):
            if sites is not None:
                return checks.floats("centre", sites[~outliers(sites)].mean(axis=0))
        return checks.floats("centre", [0, 0])

    @functools.cached_property
    def _windows(self) -> Windows | None:
        if self.traces is None:
            return None
        return Windows(self.traces, self.slot_s, self.max_gap_s, self.episode_length, self.n_users)

    def _check_mobility(self) -> None:
        if self.venue_slots % 1:
            raise ValueError(f"venue_slots is {self.venue_slots:g}; it must be a whole number")
        self._set("venue_slots", int(self.venue_slots))
        if self.problem is STATIC:
            return
        if self.gain is not None:
            raise ValueError("gain is given, but moving users get theirs from the channel; leave it out")
        if self.min_speed_mps > self.max_speed_mps:
            raise ValueError(
                f"min_speed_mps is {self.min_speed_mps:g}; "
                f"it must be at most max_speed_mps ({self.max_speed_mps:g})"
            )
        # An idle spell lasts at least one slot.
        most_active = self.session_slots / (self.session_slots + 1)
        if most_active < self.active_share < 1:
            raise ValueError(
                f"active_share is {self.active_share:g}; with session_slots {self.session_slots:g} "
                f"it must be 1 or at most {most_active:.4g}"
            )
        check_episode_size(self.episode_length, self.n_users, self.n_servers)
        if self.state_bits is not None:
            check_move_slots(self.state_bits, self.link_bps, self.slot_s)

    def _check_traces(self) -> None:
        if self.traces is None:
            if self.max_gap_s != MobilityFields.max_gap_s:
                raise ValueError(f"max_gap_s is {self.max_gap_s:g}, but there is no traces_file")
            return
        if isinstance(self.traces, Mapping):
            self._set("traces", Traces.from_dict(self.traces))
        if not isinstance(self.traces, Traces):
            raise ValueError(f"traces is a {type(self.traces).__name__}; give the path as traces_file")
        for name in ("user_position_m", "user_names"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} is given, but the users come from the traces; leave it out")
        _ = self._windows  # refuses more users than the traces have


MOBILITY_FIELDS = tuple(MobilityFields.__annotations__)
