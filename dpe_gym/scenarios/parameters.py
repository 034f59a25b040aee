"""The fields of a scenario."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpe_gym.model.episode import check_episode_size
from dpe_gym.model.migration import check_move_slots
from dpe_gym.model.network import Network, quantity
from dpe_gym.model.record import ADDED
from dpe_gym.model.workload import TaskNetwork, checked_units, count_actions, most_tasks
from dpe_gym.scenarios.models import ROLES, OwnModel
from dpe_gym.scenarios.outliers import outliers
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS, ProblemKind
from dpe_gym.scenarios.task_classes import TASK_CLASSES, checked_classes
from dpe_gym.scenarios.traces import Traces
from dpe_gym.scenarios.windows import Windows
from dpe_gym.support import checks
from dpe_gym.support.checks import DECIBELS, NON_NEGATIVE, POSITIVE, RATIO, Floats

STATE_BITS = 3.2e9  # 400 MB
MOBILITY_FIELDS = (
    "state_bits",
    "slot_s",
    "min_speed_mps",
    "max_speed_mps",
    "crowd_share",
    "venue_radius_m",
    "venue_slots",
    "active_share",
    "session_slots",
    "movement",
    "block_m",
    "max_stop_s",
    "memory_s",
    "max_gap_s",
    "traces",
)
# With the values that a task scenario has unless it states others.
TASK_FIELDS = {
    "task_rate_hz": 0.075,
    "task_classes": TASK_CLASSES,
    "server_units": TaskNetwork.server_units,
    "unit_sizes": TaskNetwork.unit_sizes,
}

_SPREAD_DB = checks.Range(0, 30, "from 0 to 30")
_BLOCK = checks.Range(1, 1e30, "at least 1")
_SLOTS = checks.Range(1, 1e9, "from 1 to 1e9")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Parameters(Network):
    """The checked fields of a Scenario, which adds the drawing."""

    name: str = "paper"
    problem: ProblemKind = STATIC
    n_users: int = 10
    n_servers: int = 2
    episode_length: int = 32
    fading: bool = True

    radius_m: float = quantity(1000.0, "one", POSITIVE, "m", "radius of the disc that sites are drawn in")
    hotspot_radius_m: float = quantity(
        0.0, "one", NON_NEGATIVE, "m", "users are drawn this close to server 0; 0 is the whole disc"
    )
    min_distance_m: float = quantity(10.0, "one", POSITIVE, "m", "shorter distances count as this")
    path_loss_db_at_1km: float = quantity(128.1, "one", DECIBELS, "dB", "path loss at 1 km")
    path_loss_db_per_decade: float = quantity(37.6, "one", DECIBELS, "dB", "added for ten times the distance")
    min_data_bits: Floats = quantity(4e6, "user", NON_NEGATIVE, "bit", "smallest task")
    max_data_bits: Floats = quantity(16e6, "user", NON_NEGATIVE, "bit", "largest task")
    data_bits: Floats | None = quantity(None, "user", NON_NEGATIVE, "bit", "a fixed task size, not drawn")
    gain: Floats | None = quantity(None, "link", NON_NEGATIVE, "", "linear gains, in place of path loss")

    # A built-in or registered name, or a function. None is path loss.
    channel: Any = dataclasses.field(default=None, metadata=ADDED)
    # The defaults are those of 3GPP TR 38.901 for urban macro cells without line of sight.
    shadowing_db: float = quantity(
        6.0, "one", _SPREAD_DB, "dB", "standard deviation of shadowing", added=True
    )
    shadowing_distance_m: float = quantity(
        50.0, "one", POSITIVE, "m", "its correlation falls to 1/e over this", added=True
    )
    # Any of these turns a static scenario into a mobility scenario, and state_bits=None turns it back.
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

    # As `channel`. None is random waypoints, or the traces.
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

    # Any of these turns a scenario into a task scenario, which has all four. The others have none.
    task_rate_hz: Floats | None = quantity(
        None, "user", NON_NEGATIVE, "Hz", "tasks a second from an active user", added=True
    )
    task_classes: Any = dataclasses.field(default=None, metadata=ADDED)  # a tuple of TaskClass
    server_units: Any = dataclasses.field(default=None, metadata=ADDED)  # an int
    unit_sizes: Any = dataclasses.field(default=None, metadata=ADDED)  # a tuple of ints

    @property
    def mobile(self) -> bool:
        """True for a scenario of DPEMobility-v0, false for one of DPE-v0 or DPETasks-v0."""
        return self.problem is MOBILITY

    @functools.cached_property
    def centre_m(self) -> Floats:
        """Of the disc, (2,): the middle of the traces, given servers or given users; else the origin."""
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

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and lists, ready for `json.dump`. Traces are in it whole, and functions by name."""
        document = super().to_dict() | {role: model.name for role, model in own_models(self).items()}
        if self.problem is TASKS:
            document["task_classes"] = [task_class._asdict() for task_class in self.task_classes]
        return document if self.traces is None else document | {"traces": self.traces.to_dict()}

    def _values(self) -> dict[str, Any]:
        """Format 1 stores no `problem`. There, `state_bits` marks mobility, and a task field tasks."""
        return {name: value for name, value in super()._values().items() if name != "problem"}

    def __eq__(self, other: object) -> bool:
        return (
            super().__eq__(other) and isinstance(other, Parameters) and own_models(self) == own_models(other)
        )

    __hash__ = Network.__hash__

    def __post_init__(self) -> None:
        self._convert_problem()
        self._check_models()
        if not isinstance(self.name, str):
            raise ValueError(f"name is {self.name!r}; it must be a string")
        for name in ("n_users", "n_servers", "episode_length"):
            self._set(name, checks.integer(name, getattr(self, name)))
        self._set("fading", checks.flag("fading", self.fading))
        for name in ("user_position_m", "server_position_m", "gain"):
            if getattr(self, name) is not None:
                self._set(name, checks.floats(name, getattr(self, name)))
        pool = pool_size(self)
        for name, available in zip(("n_users", "n_servers"), pool, strict=True):
            if getattr(self, name) > available:
                raise ValueError(
                    f"{name} is {getattr(self, name)}; it must be at most the {available} sites given"
                )
        self._check_fields(*pool, broadcast=False)
        self._check_optional("user_position_m", (pool[0], 2))
        self._check_mobility()
        self._check_traces()
        self._check_tasks()
        if np.any(self.min_data_bits > self.max_data_bits):
            raise ValueError(
                f"min_data_bits reaches {np.max(self.min_data_bits):g}; it must be at most max_data_bits "
                f"({np.min(self.max_data_bits):g})"
            )

    def _convert_problem(self) -> None:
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
        if self.movement is not None and (self.movement == "traces") != (self.traces is not None):
            cause = "there is no traces_file" if self.traces is None else "the traces give the movement"
            raise ValueError(
                f"movement is {getattr(self.movement, '__name__', self.movement)!r}, but {cause}"
            )
        for role in ROLES:
            self._set(role.name, role.model_of(getattr(self, role.name)))
        if self.channel is not None and self.gain is not None:
            raise ValueError(f"channel is {str(self.channel)!r}, but gain is given too; give one of them")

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
        if self.session_slots / (self.session_slots + 1) < self.active_share < 1:
            raise ValueError(
                f"active_share is {self.active_share:g}; with session_slots {self.session_slots:g} "
                f"it must be 1 or at most {self.session_slots / (self.session_slots + 1):.4g}"
            )
        check_episode_size(self.episode_length, self.n_users, self.n_servers)
        if self.state_bits is not None:
            check_move_slots(self.state_bits, self.link_bps, self.slot_s)

    def _check_tasks(self) -> None:
        if self.problem is not TASKS:
            return
        self._set("task_classes", checked_classes(self.task_classes))
        server_units, unit_sizes = checked_units(self.server_units, self.unit_sizes)
        self._set("server_units", server_units)
        self._set("unit_sizes", unit_sizes)
        n_actions = count_actions(self.n_servers, unit_sizes)
        if room_for_tasks(self) > most_tasks(n_actions):
            raise ValueError(
                f"task_rate_hz x n_users x episode_length x slot_s can give {room_for_tasks(self):,} tasks; "
                f"with {n_actions:,} actions the limit is {most_tasks(n_actions):,}"
            )

    def _check_traces(self) -> None:
        if self.traces is None:
            if self.max_gap_s != Parameters.max_gap_s:
                raise ValueError(f"max_gap_s is {self.max_gap_s:g}, but there is no traces_file")
            return
        if isinstance(self.traces, Mapping):
            self._set("traces", Traces.from_dict(self.traces))
        if not isinstance(self.traces, Traces):
            raise ValueError(f"traces is a {type(self.traces).__name__}; give the path as traces_file")
        for name in ("user_position_m", "user_names"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} is given, but the users come from the traces; leave it out")
        windows_of(self)  # refuses more users than the traces have


def state_bits_error(state_bits: Any) -> ValueError:
    return ValueError(f"state_bits is {state_bits}, but tasks have no state to migrate; leave it out")


def room_for_tasks(scenario: Parameters) -> int:
    """More than a workload will have: a Poisson count passes this with a chance below 1e-15."""
    top_hz = float(np.max(np.asarray(scenario.task_rate_hz)))
    mean = top_hz * scenario.n_users * scenario.episode_length * scenario.slot_s
    return math.ceil(mean + 8 * math.sqrt(mean) + 16)


def own_models(scenario: Parameters) -> dict[str, OwnModel]:
    """The user's functions in the scenario, by their field."""
    models = {role.name: getattr(scenario, role.name) for role in ROLES}
    return {name: model for name, model in models.items() if isinstance(model, OwnModel)}


def windows_of(scenario: Parameters) -> Windows | None:
    """The episodes that the scenario's traces hold, if it has any."""
    return scenario._windows


def pool_size(scenario: Parameters) -> tuple[int, int]:
    """How many users and servers there are to choose from."""
    pool = [scenario.n_users, scenario.n_servers]
    if scenario.gain is not None and np.ndim(scenario.gain) == 2:
        pool = list(scenario.gain.shape)
    for axis, position in enumerate((scenario.user_position_m, scenario.server_position_m)):
        if position is not None and position.ndim == 2:
            pool[axis] = len(position)
    return pool[0], pool[1]


def takes_subsets(scenario: Parameters) -> bool:
    """Whether episodes differ in which of the given sites take part."""
    return pool_size(scenario) != (scenario.n_users, scenario.n_servers)
