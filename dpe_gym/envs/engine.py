"""The state of B episodes that run side by side. The single env is the case B = 1."""

import dataclasses
from typing import Any

import numpy as np

from dpe_gym.envs import coding, kernel
from dpe_gym.envs.coding import Floats32
from dpe_gym.model.formulas import pack
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios import draws
from dpe_gym.scenarios.parameters import takes_subsets
from dpe_gym.scenarios.placement import path_gain, place
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Floats, Ints

MAX_BATCH_LINKS = 100_000_000


class Engine:
    def __init__(self, scenario: Scenario, count: int) -> None:
        n_users, n_servers = scenario.n_users, scenario.n_servers
        if count * n_users * n_servers > MAX_BATCH_LINKS:
            raise ValueError(
                f"num_envs x n_users x n_servers is {count:,} x {n_users:,} x {n_servers:,}; "
                f"the limit is {MAX_BATCH_LINKS:,}"
            )
        self.scenario = scenario
        self.sampled = takes_subsets(scenario)
        self.scale_bits = coding.data_scale_bits(scenario)
        self.keys = np.zeros(count, np.uint64)
        self.steps = np.zeros(count, np.int64)
        self.mean_gain = np.empty((count, n_users, n_servers))
        self.data_range = np.empty((count, n_users, 2))
        self.gain = np.empty((count, n_users, n_servers))
        self.data_bits = np.empty((count, n_users))
        self.tables = pack(place(scenario, self.keys[:1]).fields, count, n_users, n_servers)
        self.scratch = kernel.scratch(count, n_users, n_servers)
        # Rows that started from a user's instance, which then stands in for the scenario's fields.
        self.given: dict[int, Instance] = {}

    def begin(self, rows: Ints, rng: np.random.Generator) -> None:
        """Start new episodes in `rows`."""
        scenario = self.scenario
        self.keys[rows], self.steps[rows] = draws.episode_keys(rng, len(rows)), 0
        placement = place(scenario, self.keys[rows])
        self.mean_gain[rows], self.data_range[rows] = placement.mean_gain, placement.data_range
        if self.given or self.sampled:
            self._set_tables(rows, placement.fields)
            for row in rows.tolist():
                self.given.pop(row, None)
        self.gain[rows], self.data_bits[rows] = placement.first_state(self.keys[rows], scenario.fading)

    def check_fits(self, instance: object) -> None:
        if not isinstance(instance, Instance):
            raise ValueError(f"options['instance'] is a {type(instance).__name__}; it must be an Instance")
        if instance.gain.shape != self.gain.shape[1:]:
            raise ValueError(
                f"options['instance'] has {instance.n_users} users and {instance.n_servers} servers; "
                f"this env has n_users={self.scenario.n_users} and n_servers={self.scenario.n_servers}"
            )

    def start_from(self, row: int, instance: Instance) -> None:
        """Replace the first state of an episode that has just begun."""
        self.given[row] = instance
        self._set_tables(np.array([row]), vars(instance))
        self.mean_gain[row] = self.gain[row] = instance.gain
        self.data_bits[row] = instance.data_bits
        users, servers = instance.user_position_m, instance.server_position_m
        if users is not None and servers is not None and self.scenario.gain is None:
            self.mean_gain[row] = path_gain(self.scenario, users[None], servers[None])[0] * (
                instance.gain > 0
            )

    def step(self, actions: Floats32) -> tuple[Floats32, Floats]:
        """New observations (B, N * M + N) and the two DPE terms (2, B)."""
        count, n_users, n_servers = self.gain.shape
        observations, terms = np.empty((count, n_users * (n_servers + 1)), np.float32), np.empty((2, count))
        state = (self.mean_gain, self.data_range, self.gain, self.data_bits, self.keys, self.steps)
        settings = (not (self.given or self.sampled), self.scenario.fading, self.scale_bits)
        if not kernel.step(actions, terms, observations, *self.tables, *state, *self.scratch, *settings):
            raise coding.not_finite(actions[0] if count == 1 else actions)
        return observations, terms

    def observe(self) -> Floats32:
        return coding.observe_batch(self.gain, self.data_bits, self.scale_bits)

    def snapshot(self, row: int) -> dict[str, Any]:
        """The instance fields that change with each step."""
        return {"gain": self.gain[row].copy(), "data_bits": self.data_bits[row].copy()}

    def instance(self, row: int) -> Instance:
        if row in self.given:
            return dataclasses.replace(self.given[row], **self.snapshot(row))
        return Instance(**place(self.scenario, self.keys[row : row + 1]).network(0), **self.snapshot(row))

    def _set_tables(self, rows: Ints, fields: dict[str, Any]) -> None:
        new, tables = pack(fields, len(rows), *self.gain.shape[1:]), self.tables
        tables.users[:, rows], tables.servers[:, rows] = new.users, new.servers
        tables.preference[rows], tables.max_offload[rows] = new.preference, new.max_offload
