"""The engine of DPEMobility-v0."""

import functools
import math
from typing import Any

import numpy as np
from gymnasium import spaces

from dpe_gym.envs.common.allocation_engine import AllocationEngine
from dpe_gym.envs.mobility import kernel, observation
from dpe_gym.model import migration
from dpe_gym.model.episode import PER_SLOT, Episode, Playback
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.mean_gains import beyond_path_loss
from dpe_gym.scenarios.placement import Placement
from dpe_gym.scenarios.problems import MOBILITY
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.scenarios.timeline import Timeline, draw_timeline, empty_timeline, slots_drawn
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.worlds.path_loss import path_gain

MAX_TIMELINE_NUMBERS = 300_000_000


class MobilityEngine(AllocationEngine):
    """Plays timelines that are drawn at the reset. Its public arrays hold the current slot only."""

    problem = MOBILITY
    option, option_type, info_keys = "episode", Episode, ("local_dpe", "server_dpe", "migrations")
    _kernel = staticmethod(kernel.step)

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        self._add_hosts()
        self.transfer_s = np.empty(self.gain.shape)
        # NaN stands for a position that a given episode does not have.
        self.position = np.empty((count, scenario.n_users, 2))
        self.velocity = np.empty(self.position.shape)
        self.servers = np.empty((count, scenario.n_servers, 2))
        self._slot_s = np.empty(count)
        # This has no rows under plain path loss, where the positions give the mean gain. NaN is unknown.
        self.mean_gain = np.empty((0 if scenario.channel is None else count, *self.gain.shape[1:]))
        self._timeline = self._new_timeline(slots_drawn(scenario))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 1.1 kept no mean gain."""
        super().__setstate__({"mean_gain": np.empty((0, *state["gain"].shape[1:]))} | state)

    def observation_space(self) -> "spaces.Box[Any]":
        return observation.observation_space(self.scenario)

    def saturated_shares(self, given: Episode) -> dict[str, float]:
        return observation.saturated_shares(given, self.scenario)

    def drawn_saturated_shares(self, rows: Ints) -> dict[str, float]:
        drawn = Timeline(
            *(array[rows, : self.scenario.episode_length] for array in self._timeline if len(array))
        )
        return observation.saturated_slot_shares(drawn, self.transfer_s[rows], self.scenario)

    def snapshot(self, row: int) -> dict[str, Any]:
        arrays = {"host": self.host[row], "migration_delay_s": self.migration_delay_s[row]}
        optional = {
            "user_position_m": self.position[row],
            "user_velocity_mps": self.velocity[row],
            "mean_gain": self._mean_gain_of(row),
        }
        for name, array in optional.items():
            if row not in self._given or getattr(self._templates[row], name) is not None:
                arrays[name] = array
        return super().snapshot(row) | {name: array.copy() for name, array in arrays.items()}

    @functools.cached_property
    def _scales_of_scenario(self) -> observation.Scales:
        return observation.scales_of(self.scenario)

    def _mean_gain_of(self, row: int) -> Floats:
        if len(self.mean_gain) and not np.isnan(self.mean_gain[row, 0, 0]):
            return self.mean_gain[row]
        return path_gain(self.scenario, self.position[row : row + 1], self.servers[row : row + 1])[0]

    def _draw(self, rows: Ints, keys: Keys, placement: Placement) -> None:
        first_server = draw_timeline(self.scenario, keys, placement, self._timeline, rows)
        state_bits = np.broadcast_to(placement.state_bits, first_server.shape)
        link_bps = np.broadcast_to(placement.fields["link_bps"], (len(rows), self.scenario.n_servers))
        self.servers[rows], self._slot_s[rows] = placement.fields["server_position_m"], self.scenario.slot_s
        self._set_first_slot(rows, first_server, migration.transfer_s(state_bits, link_bps))

    def _load_given(self, row: int, given: Episode) -> Instance:
        per_slot = {name: getattr(given, name) for name in PER_SLOT}
        per_slot["mean_gain"] = beyond_path_loss(given, self.scenario)
        if per_slot["mean_gain"] is not None and not len(self.mean_gain):
            self.mean_gain = np.full(self.gain.shape, np.nan)
        self._make_room(given.n_slots)
        for name, array in self._timeline._asdict().items():
            if (slots := per_slot[name]) is not None:
                array[row, : len(slots)], array[row, len(slots) :] = slots, slots[-1]
            elif len(array):
                array[row] = 0.0 if name == "user_velocity_mps" else np.nan
        self.servers[row] = np.nan if given.server_position_m is None else given.server_position_m
        self.lengths[row], self._slot_s[row] = given.n_slots, given.slot_s
        self._set_first_slot(row, given.first_server, migration.transfer_s(given.state_bits, given.link_bps))
        return Playback(given).instance

    def _set_first_slot(self, rows: Ints | int, host: Ints, transfer_s: Floats) -> None:
        self.host[rows], self.transfer_s[rows] = host, transfer_s
        self.migration_delay_s[rows] = migration.first_delay_s(transfer_s, host)
        present = self.gain, self.data_bits, self.position, self.velocity, self.mean_gain
        for array, slots in zip(present, self._timeline, strict=True):
            if len(array):
                array[rows] = slots[rows, 0]

    def _make_room(self, n_slots: int) -> None:
        """Enlarge the timeline for a given episode that is longer, or is the first with a mean gain."""
        old, held = self._timeline, self._timeline.gain.shape[1]
        if n_slots > held or len(old.mean_gain) < len(self.mean_gain):
            self._timeline = self._new_timeline(max(n_slots, held))
            self._timeline.mean_gain[:] = np.nan
            for before, after in zip(old, self._timeline, strict=True):
                if len(before):
                    after[:, :held] = before

    def _new_timeline(self, n_slots: int) -> Timeline:
        count, n_users, n_servers = self.gain.shape
        with_mean_gain = len(self.mean_gain) > 0
        per_user = n_servers * (2 if with_mean_gain else 1) + 5
        if count * n_slots * n_users * per_user > MAX_TIMELINE_NUMBERS:
            raise ValueError(
                f"num_envs x slots x n_users x numbers for a user is {count:,} x {n_slots:,} x {n_users:,} x "
                f"{per_user:,}; the limit is {MAX_TIMELINE_NUMBERS:,}"
            )
        return empty_timeline(count, n_slots, n_users, n_servers, with_mean_gain)

    def _slots(self) -> observation.Slots:
        return observation.Slots(
            gain=self.gain,
            mean_gain=self.mean_gain,
            data_bits=self.data_bits,
            host=self.host,
            delay=self.migration_delay_s,
            transfer=self.transfer_s,
            position=self.position,
            velocity=self.velocity,
            servers=self.servers,
        )

    def _kernel_inputs(self, group_size: int) -> kernel.SlotInputs:
        timeline = tuple(
            slots.reshape(*slots.shape[:2], math.prod(slots.shape[2:])) for slots in self._timeline
        )
        scratch = observation.slot_scratch(self.scenario.n_users, self.scenario.n_servers)
        return kernel.SlotInputs(timeline, self._slots(), self._slot_s, self._scales_of_scenario, scratch)
