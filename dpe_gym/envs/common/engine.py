"""The state of B episodes that run side by side. The single env is the case B = 1."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from dpe_gym.envs.common import action_encoding, kernel, observations
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.model.episode import Episode
from dpe_gym.model.formulas import pack
from dpe_gym.model.instance import Instance
from dpe_gym.model.network import with_implied_mean_gain
from dpe_gym.model.record import with_arrays
from dpe_gym.readers.loading import ScenarioLike, load_scenario
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.mean_gains import implied_mean_gain
from dpe_gym.scenarios.parameters import takes_subsets
from dpe_gym.scenarios.placement import Placement, place
from dpe_gym.scenarios.problems import ProblemKind
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import bind
from dpe_gym.support.threads import shares_of, together

MAX_BATCH_LINKS = 100_000_000


class BaseEngine(abc.ABC):
    """What the single and the batched face need of an engine."""

    problem: ClassVar[ProblemKind]
    option: ClassVar[str]  # the reset option that replaces the draw
    info_keys: ClassVar[tuple[str, ...]]  # the rows of the terms that `step` returns
    threads = 1  # that share a step; set before the first

    def __init__(self, scenario: Scenario, count: int) -> None:
        if scenario.problem is not self.problem:
            raise ValueError(
                f"scenario {scenario.name!r} {scenario.problem.trait}, one for {scenario.problem.env_id}; "
                f"use {scenario.problem.env_id}, or a {self.problem} scenario such as {self.problem.preset}"
            )
        n_users, n_servers = scenario.n_users, scenario.n_servers
        if count * n_users * n_servers > MAX_BATCH_LINKS:
            raise ValueError(
                f"num_envs x n_users x n_servers is {count:,} x {n_users:,} x {n_servers:,}; "
                f"the limit is {MAX_BATCH_LINKS:,}"
            )
        self.scenario = scenario
        self.keys = np.zeros(count, np.uint64)
        self.steps = np.zeros(count, np.int64)
        self.lengths = np.full(count, scenario.episode_length)
        self._bound_kernel: Callable[..., bool] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound_kernel": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _bound_kernel=None)

    @abc.abstractmethod
    def begin(self, rows: Ints, keys: Keys) -> None:
        """Start the episodes of `keys` in `rows`."""

    @abc.abstractmethod
    def check_fits(self, given: Any) -> None:
        """Refuse a reset option that this engine cannot play."""

    @abc.abstractmethod
    def start_from(self, row: int, given: Any) -> None:
        """Put the reset option in place of an episode that has just begun."""

    @abc.abstractmethod
    def observe(self) -> Floats32:
        """(B, ...)."""

    def refresh(self, observed: Floats32, rows: Ints) -> Floats32:
        """`observe`, if only `rows` have changed since `observed`, which may be written to."""
        return self.observe()


class Engine(BaseEngine):
    """What DPE-v0 and DPEMobility-v0 share. A subclass says where the next state comes from."""

    option_type: ClassVar[type[Instance | Episode]]
    _kernel: ClassVar[Any]

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        n_users, n_servers = scenario.n_users, scenario.n_servers
        self.gain = np.zeros((count, n_users, n_servers))
        self.data_bits = np.zeros((count, n_users))
        self.tables = pack(place(scenario, self.keys[:1]).fields, count, n_users, n_servers)
        # These three have no rows, and so cost a step nothing, until they are needed.
        self.host = np.empty((0, n_users), np.int64)
        self.migration_delay_s = np.empty((0, n_users, n_servers))
        self._by_user = np.empty((0, count * n_users))
        self._sampled = takes_subsets(scenario)
        self._given: set[int] = set()
        # An instance with a row's fixed fields, once it has been given or asked for.
        self._templates: dict[int, Instance] = {}
        self._observation_shape = count, *observations.observation_space(scenario).shape
        self._terms_shape = len(self.info_keys), count

    def begin(self, rows: Ints, keys: Keys) -> None:
        self.keys[rows], self.steps[rows] = keys, 0
        placement = place(self.scenario, keys)
        if self._given or self._sampled:
            self._set_tables(rows, placement.fields)
            self._given.difference_update(rows.tolist())
            self.lengths[rows] = self.scenario.episode_length
        for row in rows.tolist() if self._templates else ():
            self._templates.pop(row, None)
        self._draw(rows, keys, placement)

    def check_fits(self, given: Any) -> None:
        name, wanted = f"options[{self.option!r}]", self.option_type.__name__
        if not isinstance(given, self.option_type):
            raise ValueError(f"{name} is a {type(given).__name__}; it must be an {wanted}")
        if given.gain.shape[-2:] != self.gain.shape[1:]:
            raise ValueError(
                f"{name} has {given.n_users} users and {given.n_servers} servers; "
                f"this env has n_users={self.scenario.n_users} and n_servers={self.scenario.n_servers}"
            )

    def start_from(self, row: int, given: Any) -> None:
        self._given.add(row)
        self._set_tables(np.array([row]), vars(given))
        self._templates[row] = self._take(row, given)

    def keep_user_terms(self) -> None:
        """From now on, `user_terms` holds those of the latest step."""
        self._by_user, self._bound_kernel = np.zeros((2, self.data_bits.size)), None

    @property
    def user_terms(self) -> Floats:
        """Each user's local and server term, (2, B, N)."""
        return self._by_user.reshape(2, *self.data_bits.shape).copy()

    def step(self, actions: Floats32) -> tuple[Floats32, Floats]:
        """New observations (B, ...), and a row of B numbers for each of `info_keys`."""
        observed, terms = np.empty(self._observation_shape, np.float32), np.empty(self._terms_shape)
        if self._bound_kernel is None:
            self._bound_kernel = self._bind(actions, terms, observed)
        if not self._bound_kernel(actions, terms, observed):
            raise action_encoding.not_finite(actions[0] if len(actions) == 1 else actions)
        return observed, terms

    def snapshot(self, row: int) -> dict[str, Any]:
        """The instance fields that change with each step."""
        return {"gain": self.gain[row].copy(), "data_bits": self.data_bits[row].copy()}

    def instance(self, row: int) -> Instance:
        if row not in self._templates:
            fields = place(self.scenario, self.keys[row : row + 1]).network(0)
            template = Instance(**fields, gain=self.gain[row], data_bits=self.data_bits[row])
            self._templates[row] = with_implied_mean_gain(template, implied_mean_gain(self.scenario))
        return with_arrays(self._templates[row], self.snapshot(row))

    def _bind(self, *arguments: Any) -> Callable[..., bool]:
        state, next_states, size = self._state(), self._next_states(), self.gain.shape[1:]
        shares = [kernel.new_share(*rows, *size) for rows in shares_of(len(self.keys), self.threads)]
        calls = [bind(self._kernel, arguments, (self.tables, state, share, next_states)) for share in shares]
        return together(calls)

    def _state(self) -> kernel.State:
        return kernel.State(
            gain=self.gain,
            data_bits=self.data_bits,
            host=self.host,
            delay=self.migration_delay_s,
            steps=self.steps,
            by_user=self._by_user,
            alike=not (self._given or self._sampled),
        )

    def _set_tables(self, rows: Ints, fields: dict[str, Any]) -> None:
        new, tables = pack(fields, len(rows), *self.gain.shape[1:]), self.tables
        tables.users[:, rows], tables.servers[:, rows] = new.users, new.servers
        tables.preference[rows], tables.max_offload[rows] = new.preference, new.max_offload
        self._bound_kernel = None

    def _add_hosts(self) -> None:
        self.host, self.migration_delay_s = np.full(self.data_bits.shape, -1), np.zeros(self.gain.shape)

    @abc.abstractmethod
    def _draw(self, rows: Ints, keys: Keys, placement: Placement) -> None:
        """Set the first state of new episodes."""

    @abc.abstractmethod
    def _take(self, row: int, given: Any) -> Instance:
        """Set the first state from the reset option, and return it."""

    @abc.abstractmethod
    def _next_states(self) -> kernel.Draws | kernel.Moves:
        """The kernel's last argument."""


def env_arguments(
    kind: ProblemKind, scenario: ScenarioLike, render_mode: str | None, fields: dict[str, Any]
) -> tuple[Scenario, str | None]:
    """The scenario and the render mode that the arguments of a single or batched env stand for.

    A dict that names no preset holds keywords, and so starts from the env's own preset. That is also how
    RLlib hands over the keywords of `gym.make`.
    """
    if isinstance(scenario, Mapping) and not scenario.keys() & {"preset", "format"}:
        keywords = dict(scenario)
        scenario = keywords.pop("scenario", kind.preset)
        render_mode = keywords.pop("render_mode", render_mode)
        fields = keywords | fields
    return load_scenario(scenario, **fields), render_mode
