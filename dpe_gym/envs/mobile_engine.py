"""Where the states of DPEMobility-v0 come from."""

from typing import Any

import numpy as np

from dpe_gym.envs import kernel, observations
from dpe_gym.envs.coding import Floats32
from dpe_gym.envs.engine import Engine
from dpe_gym.model import migration
from dpe_gym.model.episode import PER_SLOT, Episode, Playback
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.placement import Placement
from dpe_gym.scenarios.problems import MOBILITY
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.scenarios.timeline import Timeline, draw_timeline, empty_timeline
from dpe_gym.support.checks import Floats, Ints

MAX_TIMELINE_NUMBERS = 300_000_000


class MobileEngine(Engine):
    """Plays timelines that are drawn at the reset. Its public arrays hold the current slot only."""

    problem = MOBILITY
    option, option_type, info_keys = "episode", Episode, ("local_dpe", "server_dpe", "migrations")
    _kernel = staticmethod(kernel.mobile_step)

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        self._add_hosts()
        self.transfer_s = np.empty(self.gain.shape)
        # NaN stands for a position that a given episode does not have.
        self.position = np.empty((count, scenario.n_users, 2))
        self.velocity = np.empty(self.position.shape)
        self.servers = np.empty((count, scenario.n_servers, 2))
        self._slot_s = np.empty(count)
        self._scales = np.array(observations.scales_of(scenario))
        self._links = observations.slot_scratch(scenario.n_users, scenario.n_servers)
        # One slot more than is played, so that the last observation is a true next state.
        self._timeline = self._new_timeline(scenario.episode_length + 1)

    def observe(self) -> Floats32:
        observed = np.empty(self._observation_shape, np.float32)
        state = self.gain, self.data_bits, self.host, self.migration_delay_s
        observations.write_slot_observations(*state, *self._observed(), observed)
        return observed

    def snapshot(self, row: int) -> dict[str, Any]:
        arrays = {"host": self.host, "migration_delay_s": self.migration_delay_s}
        for name, array in (("user_position_m", self.position), ("user_velocity_mps", self.velocity)):
            if row not in self._given or getattr(self._templates[row], name) is not None:
                arrays[name] = array
        return super().snapshot(row) | {name: array[row].copy() for name, array in arrays.items()}

    def _draw(self, rows: Ints, keys: Keys, placement: Placement) -> None:
        first_server = draw_timeline(self.scenario, keys, placement, self._timeline, rows)
        state_bits = np.broadcast_to(placement.state_bits, first_server.shape)
        link_bps = np.broadcast_to(placement.fields["link_bps"], (len(rows), self.scenario.n_servers))
        self.servers[rows], self._slot_s[rows] = placement.fields["server_position_m"], self.scenario.slot_s
        self._show_first_slot(rows, first_server, migration.transfer_s(state_bits, link_bps))

    def _take(self, row: int, given: Episode) -> Instance:
        if given.n_slots > (held := self._timeline.gain.shape[1]):
            shorter, self._timeline = self._timeline, self._new_timeline(given.n_slots)
            for old, new in zip(shorter, self._timeline, strict=True):
                new[:, :held] = old
        for name in PER_SLOT:
            slots, target = getattr(given, name), getattr(self._timeline, name)[row]
            if slots is None:
                target[:] = np.nan if name == "user_position_m" else 0.0
            else:
                target[: len(slots)], target[len(slots) :] = slots, slots[-1]
        self.servers[row] = np.nan if given.server_position_m is None else given.server_position_m
        self.lengths[row], self._slot_s[row] = given.n_slots, given.slot_s
        self._show_first_slot(row, given.first_server, migration.transfer_s(given.state_bits, given.link_bps))
        return Playback(given).instance

    def _show_first_slot(self, rows: Ints | int, host: Ints, transfer_s: Floats) -> None:
        self.host[rows], self.transfer_s[rows] = host, transfer_s
        self.migration_delay_s[rows] = migration.first_delay_s(transfer_s, host)
        current = self.gain, self.data_bits, self.position, self.velocity
        for array, slots in zip(current, self._timeline, strict=True):
            array[rows] = slots[rows, 0]

    def _new_timeline(self, n_slots: int) -> Timeline:
        count, n_users, n_servers = self.gain.shape
        if count * n_slots * n_users * (n_servers + 5) > MAX_TIMELINE_NUMBERS:
            raise ValueError(
                f"num_envs x slots x n_users x (n_servers + 5) is {count:,} x {n_slots:,} x {n_users:,} x "
                f"{n_servers + 5:,}; the limit is {MAX_TIMELINE_NUMBERS:,}"
            )
        return empty_timeline(count, n_slots, n_users, n_servers)

    def _observed(self) -> tuple[Any, ...]:
        return self.transfer_s, self.position, self.velocity, self.servers, self._scales, self._links

    def _own_arguments(self) -> tuple[Any, ...]:
        return *self._observed(), self._slot_s, *self._timeline
