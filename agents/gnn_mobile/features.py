"""gnn_mobile's input features for each link, from the current slot and the memory of earlier ones."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from agents import legacy
from agents.gnn_mobile.geometry import geometry_of
from agents.gnn_mobile.link_value import LinkValue
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.slots import Slots
from dpe_gym import Scenario
from dpe_gym.support.checks import Floats

N_FEATURES = {1: legacy.MOBILE_FEATURES, 2: 64}  # by revision
_IS_HOST, _IS_ACTIVE, _VALUE_NOW = 0, 1, 5  # their places among the columns of `link_features`
# Users are projected along their headings to this many slots after a move would be complete.
_SLOTS_AFTER_A_MOVE = (0, 5, 12)
_LONGEST_MOVE_SLOTS = 15
# A move is weighed against about this many slots on the new server.
_PLANNED_SLOTS = 12
_LIMIT = 8.0


Columns = dict[str, np.ndarray | float]


def link_features(slots: Slots, scenario: Scenario, memory: Memory | None = None) -> tuple[Tensor, Floats]:
    """Inputs (B, M, N, N_FEATURES), and the DPE (B,) that a typical user earns, which is their unit.

    `scenario` gives the path loss and the length of a slot. `memory` is shown the slot. Without one,
    the inputs are those of revision 1.
    """
    if memory is not None:
        memory.see(slots)
    links = _Links(slots, scenario, memory)
    # Trained weights depend on the order of the columns.
    columns: Columns = {"is_host": links.is_host, "is_active": links.active - 0.5}
    columns |= links.value_columns(links.link_values)
    if memory is not None:
        columns |= links.value_columns(links.forecast_values(memory))
    columns |= links.costs_and_loads() | geometry_of(slots, scenario.slot_s)._asdict()
    if memory is not None:
        columns |= links.externalities() | memory.columns()
    table = np.empty((len(columns), *slots.gain.shape), np.float32)
    for row, column in enumerate(columns.values()):
        table[row] = column
    return torch.from_numpy(table).clamp_(-_LIMIT, _LIMIT).permute(1, 3, 2, 0).contiguous(), links.unit


class _Links:
    """One slot's links. Arrays broadcast to (B, N, M), and each method gives some of the columns."""

    def __init__(self, slots: Slots, scenario: Scenario, memory: Memory | None) -> None:
        self.slots, self.slot_s = slots, scenario.slot_s
        _, n_users, self.n_servers = slots.gain.shape
        self.is_host = is_host = slots.host[..., None] == np.arange(self.n_servers)
        self._host_links = np.flatnonzero(is_host).reshape(*slots.host.shape, 1)
        bits = slots.data_bits[..., None]
        self.active = bits > 0
        self.n_active = np.maximum(self.active.sum(axis=1, keepdims=True), 1)
        self.typical_bits = np.maximum(bits.sum(axis=1, keepdims=True) / self.n_active, 1.0)
        self.active_share = self.n_active / n_users
        self.even_load = np.maximum(self.n_active / self.n_servers, 1.0)

        # A link's load counts its own user. Later, some active users will be idle, and some idle ones active.
        self.working = is_host & self.active
        self.load_now = 1.0 + self.working.sum(axis=1, keepdims=True) - self.working
        others = is_host.sum(axis=1, keepdims=True) - is_host
        self.load_later = (self.load_now + 1 + self.active_share * others) / 2
        now, self.later = LinkValue(slots.tables, self.load_now), LinkValue(slots.tables, self.load_later)

        self.delay_slots = slots.migration_delay_s / self.slot_s
        mean_gain, ahead = self._mean_gains(scenario, memory)
        evenly_loaded = LinkValue(slots.tables, self.even_load)(mean_gain, self.typical_bits)
        self.unit = _max_over_servers(evenly_loaded).mean(axis=(1, 2))
        self.unit[self.unit == 0] = 1.0
        gain_on_arrival, *_ = ahead
        self.upload = self.later.upload(gain_on_arrival)
        self.cost = self.later.cost(self.upload, self.typical_bits)
        self.link_values = {
            "this_slot": self.active * now(slots.gain, np.maximum(bits, 1.0), slots.migration_delay_s),
            "now": self.later(mean_gain, self.typical_bits),
        }
        for after, link_value in zip(_SLOTS_AFTER_A_MOVE, self.later(ahead, self.typical_bits), strict=True):
            self.link_values[f"{after}_after_a_move"] = link_value

    def value_columns(self, link_values: dict[str, Floats]) -> Columns:
        """Normalised link values, and their differences from the user's current server and from its best."""
        relative = self._normalised(np.array(list(link_values.values())))
        plain = 2 * relative - 1
        minus_host = 3 * (relative - self._on_host(relative))
        minus_best = 3 * (relative - _max_over_servers(relative)) + 1
        columns: Columns = {}
        for index, when in enumerate(link_values):
            columns[f"value_{when}"] = plain[index]
            columns[f"value_{when}_minus_host"] = minus_host[index]
            columns[f"value_{when}_minus_best"] = minus_best[index]
        return columns

    def forecast_values(self, memory: Memory) -> dict[str, Floats]:
        expected = self.later(
            self._gain(memory.expected_levels(self._mean_move_slots + 5)), self.typical_bits
        )
        return {
            "expected": expected,
            "net_of_the_move": expected * np.exp(-self._slots_lost / _PLANNED_SLOTS),
            "usual": self.later(self._gain(memory.usual_levels()), self.typical_bits),
        }

    def costs_and_loads(self) -> Columns:
        cost_while_moving = self.later.cost(self.upload, self.typical_bits, self.slots.migration_delay_s)
        return {
            "upload_share": 3 * self.upload / self.cost - 1,
            "compute_share": 3 * self.later.compute / self.cost - 1,
            "value_kept_while_moving": 3 * self.cost / cost_while_moving - 1,
            "delay": np.log1p(self.delay_slots) - 1,
            "delay_on_host": np.log1p(self._on_host(self.delay_slots)),
            "longest_move": np.log1p(_max_over_servers(self.delay_slots)) - 2,
            "load_now": 2 * np.log(self.load_now / self.even_load),
            "load_later": 2 * np.log(self.load_later / self.even_load),
            "even_load": np.log(self.even_load / 6),
            "active_share": 2 * self.active_share - 1.5,
            "n_servers": math.log(self.n_servers / 4),
        }

    def externalities(self) -> Columns:
        """A link's harm to its server's other users, that server's mean link value, and a move's cost."""
        value_now = self._normalised(self.link_values["now"])
        # One more user harms the others by the part of their cost that grows with the load.
        harm = self.working * value_now * (0.8 * self.upload + self.later.shared_compute) / self.cost
        crowding = (harm.sum(axis=1, keepdims=True) - harm) / self.load_now
        mean_value = (self.active * value_now).sum(axis=1, keepdims=True) / self.n_active
        server_value = np.broadcast_to(mean_value, value_now.shape)
        return {
            "crowding": 3 * crowding - 1,
            "crowding_minus_host": 3 * (crowding - self._on_host(crowding)),
            "server_value": 3 * server_value - 1,
            "server_value_minus_host": 3 * (server_value - self._on_host(server_value)),
            "slots_lost": np.log1p(self._slots_lost) - 1,
        }

    @functools.cached_property
    def _mean_move_slots(self) -> Floats:
        total = (self.delay_slots * ~self.is_host).sum(axis=2, keepdims=True)
        return np.minimum(total / max(self.n_servers - 1, 1), _LONGEST_MOVE_SLOTS)

    @functools.cached_property
    def _slots_lost(self) -> Floats:
        return self.later.slots_lost(self.cost, self.typical_bits, self.delay_slots, self.slot_s)

    def _mean_gains(self, scenario: Scenario, memory: Memory | None) -> tuple[Floats, Floats]:
        """The mean gains now, and their forecasts, stacked for each of _SLOTS_AFTER_A_MOVE."""
        if memory is None:
            arrival = np.minimum(_max_over_servers(self.delay_slots), _LONGEST_MOVE_SLOTS)
            ahead_s = [(arrival + after) * self.slot_s for after in _SLOTS_AFTER_A_MOVE]
            now, *later = legacy.gains_by_path_loss(self.slots, scenario, ahead_s)
            return now, np.array(later)
        ahead = memory.levels_if_straight(np.add.outer(_SLOTS_AFTER_A_MOVE, self._mean_move_slots))
        return self._gain(memory.level), self._gain(ahead)

    def _gain(self, level: Floats) -> Floats:
        return np.exp(np.minimum(level, 60.0)) * (self.slots.gain > 0)

    def _normalised(self, link_value: Floats) -> Floats:
        return np.minimum(link_value / self.unit[:, None, None], _LIMIT)

    def _on_host(self, values: Floats) -> Floats:
        """The entry of each user's current server, (..., B, N, 1), from (..., B, N, M)."""
        leading = values.shape[:-3]
        return values.reshape(*leading, -1).take(self._host_links, axis=-1)


def host_mask(features: Tensor) -> Tensor:
    """(B, M, N), 1 on each user's host and 0 elsewhere."""
    return features[..., _IS_HOST]


def active_link_values(features: Tensor) -> Tensor:
    """(..., M, N), each link's normalised value at its mean gain; 0 for an idle user."""
    return (features[..., _VALUE_NOW] + 1) / 2 * (features[..., _IS_ACTIVE] + 0.5)


def _max_over_servers(per_link: Floats) -> Floats:
    """Each user's largest entry, (..., N, 1). NumPy's own `max` is far slower along a short last axis."""
    return functools.reduce(np.maximum, per_link.T).T[..., None]
