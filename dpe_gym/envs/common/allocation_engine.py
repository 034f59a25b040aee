"""The engine of the problems whose action is an allocation: DPE-v0 and DPEMobility-v0."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from dpe_gym.envs.common import action_encoding, scoring
from dpe_gym.envs.common.action_encoding import Floats32
from dpe_gym.envs.common.engine import BaseEngine
from dpe_gym.model.episode import Episode
from dpe_gym.model.formulas import pack
from dpe_gym.model.instance import Instance
from dpe_gym.model.network import with_implied_mean_gain
from dpe_gym.model.record import with_arrays
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.mean_gains import implied_mean_gain
from dpe_gym.scenarios.parameters import takes_subsets
from dpe_gym.scenarios.placement import Placement, place
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import bind
from dpe_gym.support.threads import shares_of, together

_NO_ACTIONS = np.empty((0, 0), np.float32)


class AllocationEngine(BaseEngine):
    """Holds the present gains, data sizes and hardware. A subclass supplies the next state."""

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
        self._sampled = takes_subsets(scenario)  # if so, each episode has hardware of its own
        self._given: set[int] = set()  # the rows that play a reset option
        # By row, an Instance with the fields that do not change. It is built when first asked for.
        self._templates: dict[int, Instance] = {}
        self._observation_shape = count, *self.observation_space().shape
        self._terms_shape = len(self.info_keys), count

    def begin(self, rows: Ints, keys: Keys) -> None:
        self.keys[rows], self.steps[rows] = keys, 0
        placement = place(self.scenario, keys)
        if self._given or self._sampled:
            self._set_tables(rows, placement.fields)
            self._given.difference_update(rows.tolist())
            self.lengths[rows] = self.scenario.episode_length
        if self._templates:
            for row in rows.tolist():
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
        self._templates[row] = self._load_given(row, given)

    def keep_user_terms(self) -> None:
        """Make each later step record `user_terms`."""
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

    def observe(self) -> Floats32:
        """Without actions the kernel only observes, which saves compiling the observation a second time."""
        return self.step(_NO_ACTIONS)[0]

    def snapshot(self, row: int) -> dict[str, Any]:
        """The instance fields that change with each step."""
        return {"gain": self.gain[row].copy(), "data_bits": self.data_bits[row].copy()}

    def instance(self, row: int) -> Instance:
        """The present state of one env."""
        if row not in self._templates:
            fields = place(self.scenario, self.keys[row : row + 1]).network(0)
            template = Instance(**fields, gain=self.gain[row], data_bits=self.data_bits[row])
            self._templates[row] = with_implied_mean_gain(template, implied_mean_gain(self.scenario))
        return with_arrays(self._templates[row], self.snapshot(row))

    def _bind(self, *arguments: Any) -> Callable[..., bool]:
        """The kernel as a function of its first `arguments`, with the envs divided among the threads."""
        state, calls = self._scoring_state(), []
        for first, end in shares_of(len(self.keys), self.threads):
            work = scoring.new_workspace(first, end, self.scenario.n_users, self.scenario.n_servers)
            inputs = self._kernel_inputs(group_size=len(work.server))
            calls.append(bind(self._kernel, arguments, (self.tables, state, work, inputs)))
        return together(calls)

    def _scoring_state(self) -> scoring.State:
        return scoring.State(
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
    def observation_space(self) -> "spaces.Box[Any]":
        """The space of one env's observations."""

    @abc.abstractmethod
    def _draw(self, rows: Ints, keys: Keys, placement: Placement) -> None:
        """Set the first state of new episodes."""

    @abc.abstractmethod
    def _load_given(self, row: int, given: Any) -> Instance:
        """Set the first state from the reset option, and return that state as an Instance."""

    @abc.abstractmethod
    def _kernel_inputs(self, group_size: int) -> tuple[Any, ...]:
        """The kernel's last argument, for one thread that steps `group_size` envs at a time."""
