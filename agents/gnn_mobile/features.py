"""What gnn_mobile is told about each link. It comes from the current slot, and the memory of earlier ones."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from agents.gnn_mobile.geometry import geometry_of
from agents.gnn_mobile.link_value import Worth
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.slots import Slots
from dpe_gym import Scenario
from dpe_gym.scenarios.mean_gains import mean_gains_ahead
from dpe_gym.support.checks import Floats

N_FEATURES = {1: 33, 2: 64}  # by revision; the first has no memory
_IS_HOST, _IS_ACTIVE, _WORTH_HERE = 0, 1, 5  # their places among the columns of `link_features`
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
    columns |= links.compared(links.worths)
    if memory is not None:
        columns |= links.compared(links.remembered_worths(memory))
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
        now, self.later = Worth(slots.tables, self.load_now), Worth(slots.tables, self.load_later)

        self.delay_slots = slots.migration_delay_s / self.slot_s
        mean_gain, ahead = self._mean_gains(scenario, memory)
        self.unit = _largest(Worth(slots.tables, self.even_load)(mean_gain, self.typical_bits)).mean(
            axis=(1, 2)
        )
        self.unit[self.unit == 0] = 1.0
        self.upload = self.later.upload(ahead[0])
        self.cost = self.later.cost(self.upload, self.typical_bits)
        self.worths = {
            "this_slot": self.active * now(slots.gain, np.maximum(bits, 1.0), slots.migration_delay_s),
            "here": self.later(mean_gain, self.typical_bits),
        }
        for after, worth in zip(_SLOTS_AFTER_A_MOVE, self.later(ahead, self.typical_bits), strict=True):
            self.worths[f"{after}_after_a_move"] = worth

    def compared(self, worths: dict[str, Floats]) -> Columns:
        """Each worth in the unit, less the host's, and less the user's best."""
        relative = self._in_the_unit(np.array(list(worths.values())))
        plain = 2 * relative - 1
        less_hosts = 3 * (relative - self._on_host(relative))
        less_best = 3 * (relative - _largest(relative)) + 1
        columns: Columns = {}
        for index, when in enumerate(worths):
            columns[f"worth_{when}"] = plain[index]
            columns[f"worth_{when}_less_hosts"] = less_hosts[index]
            columns[f"worth_{when}_less_best"] = less_best[index]
        return columns

    def remembered_worths(self, memory: Memory) -> dict[str, Floats]:
        expected = self.later(self._gain(memory.expected(self._mean_move_slots + 5)), self.typical_bits)
        return {
            "expected": expected,
            "net_of_the_move": expected * np.exp(-self._slots_lost / _PLANNED_SLOTS),
            "usual": self.later(self._gain(memory.usual()), self.typical_bits),
        }

    def costs_and_loads(self) -> Columns:
        cost_while_moving = self.later.cost(self.upload, self.typical_bits, self.slots.migration_delay_s)
        return {
            "upload_share": 3 * self.upload / self.cost - 1,
            "compute_share": 3 * self.later.compute / self.cost - 1,
            "worth_kept_while_moving": 3 * self.cost / cost_while_moving - 1,
            "delay": np.log1p(self.delay_slots) - 1,
            "delay_on_host": np.log1p(self._on_host(self.delay_slots)),
            "longest_move": np.log1p(_largest(self.delay_slots)) - 2,
            "load_now": 2 * np.log(self.load_now / self.even_load),
            "load_later": 2 * np.log(self.load_later / self.even_load),
            "even_load": np.log(self.even_load / 6),
            "active_share": 2 * self.active_share - 1.5,
            "n_servers": math.log(self.n_servers / 4),
        }

    def externalities(self) -> Columns:
        """What a link takes from others, what its server is worth to anyone, and what the move takes."""
        here = self._in_the_unit(self.worths["here"])
        # One more user harms the others by the part of their cost that grows with the load.
        harm = self.working * here * (0.8 * self.upload + self.later.shared_compute) / self.cost
        crowding = (harm.sum(axis=1, keepdims=True) - harm) / self.load_now
        to_anyone = np.broadcast_to(
            (self.active * here).sum(axis=1, keepdims=True) / self.n_active, here.shape
        )
        return {
            "crowding": 3 * crowding - 1,
            "crowding_less_hosts": 3 * (crowding - self._on_host(crowding)),
            "worth_to_anyone": 3 * to_anyone - 1,
            "worth_to_anyone_less_hosts": 3 * (to_anyone - self._on_host(to_anyone)),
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
        """Now, and stacked for each of _SLOTS_AFTER_A_MOVE."""
        if memory is None:
            arrival = np.minimum(_largest(self.delay_slots), _LONGEST_MOVE_SLOTS)
            ahead_s = [(arrival + after) * self.slot_s for after in _SLOTS_AFTER_A_MOVE]
            now, *later = _gains_by_path_loss(self.slots, scenario, ahead_s)
            return now, np.array(later)
        ahead = memory.straight_on(np.add.outer(_SLOTS_AFTER_A_MOVE, self._mean_move_slots))
        return self._gain(memory.level), self._gain(ahead)

    def _gain(self, level: Floats) -> Floats:
        return np.exp(np.minimum(level, 60.0)) * (self.slots.gain > 0)

    def _in_the_unit(self, worth: Floats) -> Floats:
        return np.minimum(worth / self.unit[:, None, None], _LIMIT)

    def _on_host(self, values: Floats) -> Floats:
        """(..., B, N, 1), from (..., B, N, M)."""
        leading = values.shape[:-3]
        return values.reshape(*leading, -1).take(self._host_links, axis=-1)


def host_mask(features: Tensor) -> Tensor:
    """(B, M, N), 1 on each user's host and 0 elsewhere."""
    return features[..., _IS_HOST]


def active_worth(features: Tensor) -> Tensor:
    """(..., M, N), what each link earns on its mean gain, in the unit; 0 for an idle user."""
    return (features[..., _WORTH_HERE] + 1) / 2 * (features[..., _IS_ACTIVE] + 0.5)


def _largest(per_link: Floats) -> Floats:
    """For each user, (..., N, 1). NumPy's own `max` is far slower along a short last axis."""
    return functools.reduce(np.maximum, per_link.T).T[..., None]


def _gains_by_path_loss(slots: Slots, scenario: Scenario, ahead_s: list[Floats]) -> list[Floats]:
    """Now, and after each of the times (B, N, 1), if users go straight on. Without positions, they stay."""
    users, servers = slots.user_position_m, slots.server_position_m
    if users is None or servers is None:
        gains = [slots.gain if slots.mean_gain is None else slots.mean_gain] * (1 + len(ahead_s))
    else:
        velocity = np.zeros(users.shape) if slots.user_velocity_mps is None else slots.user_velocity_mps
        steps_m = [velocity * seconds for seconds in ahead_s]
        gains = mean_gains_ahead(scenario, slots.mean_gain, users, servers, steps_m)
    return [gain * (slots.gain > 0) for gain in gains]
