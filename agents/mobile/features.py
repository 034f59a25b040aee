"""What gnn_mobile is told about each link. It comes from the current slot, and the memory of earlier ones."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from agents.mobile.memory import Memory
from agents.mobile.slots import Slots, as_complex
from dpe_gym import Scenario
from dpe_gym.model.formulas import Tables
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


class _Worth:
    """What links earn at full power when `load` users share each server evenly. Costs are for one bit."""

    def __init__(self, tables: Tables, load: Floats) -> None:
        _, power_w, _, _, _, delay, energy, noise = tables.users[..., None]
        cpu_hz, bandwidth_hz, data_cycles, block_cycles, capacitance, consensus_s = tables.servers[:, :, None]
        heat = energy * capacitance * cpu_hz**3 / delay
        self._preference, self._delay_weight, self._consensus_s = tables.preference, delay, consensus_s
        self._snr_per_gain = power_w * load / (noise * bandwidth_hz)
        self._radio = (delay + energy * power_w) * math.log(2) * load / bandwidth_hz
        self.compute = delay * (data_cycles + block_cycles) / cpu_hz * (2 * load + np.cbrt(heat))
        self.shared_compute = delay * (data_cycles + block_cycles) / cpu_hz * 2 * load

    def upload(self, gain: Floats) -> Floats:
        return self._radio / np.log1p(gain * self._snr_per_gain + 1e-30)

    def cost(self, upload: Floats, bits: Floats, migration_s: Floats | float = 0.0) -> Floats:
        return upload + self.compute + self._delay_weight * (self._consensus_s + migration_s) / bits

    def __call__(self, gain: Floats, bits: Floats, migration_s: Floats | float = 0.0) -> Floats:
        return self._preference / self.cost(self.upload(gain), bits, migration_s)

    def slots_lost(self, cost: Floats, bits: Floats, delay_slots: Floats, slot_s: float) -> Floats:
        """How many slots' earnings a migration delay takes in all, as it falls by one slot in each."""
        task_slots = cost * bits / (self._delay_weight * slot_s)
        ratio = delay_slots / task_slots
        return delay_slots - task_slots * np.log1p(ratio) + ratio / (1 + ratio) / 2


def link_features(slots: Slots, scenario: Scenario, memory: Memory | None = None) -> tuple[Tensor, Floats]:
    """Inputs (B, M, N, N_FEATURES), and the DPE (B,) that a typical user earns, which is their unit.

    `scenario` gives the path loss and the length of a slot. `memory` is shown the slot. Without one,
    the inputs are those of revision 1.
    """
    count, n_users, n_servers = slots.gain.shape
    is_host = slots.host[..., None] == np.arange(n_servers)
    bits = slots.data_bits[..., None]
    active = bits > 0
    n_active = np.maximum(active.sum(axis=1, keepdims=True), 1)
    typical_bits = np.maximum(bits.sum(axis=1, keepdims=True) / n_active, 1.0)
    active_share, even_load = n_active / n_users, np.maximum(n_active / n_servers, 1.0)

    def on_host(values: Floats) -> Floats:
        return values[is_host].reshape(count, n_users, 1)

    # A link's load counts its own user. Later on, some active users will be idle, and some idle ones active.
    working = is_host & active
    load_now = 1.0 + working.sum(axis=1, keepdims=True) - working
    load_later = (load_now + 1 + active_share * (is_host.sum(axis=1, keepdims=True) - is_host)) / 2
    now, later = _Worth(slots.tables, load_now), _Worth(slots.tables, load_later)

    delay_slots = slots.migration_delay_s / scenario.slot_s
    move_slots = _largest(delay_slots)
    if memory is None:
        arrival = np.minimum(move_slots, _LONGEST_MOVE_SLOTS)
        ahead_s = [(arrival + after) * scenario.slot_s for after in _SLOTS_AFTER_A_MOVE]
        mean_gain, *ahead = _mean_gains(slots, scenario, ahead_s)
    else:
        memory.see(slots)
        mean_move = (delay_slots * ~is_host).sum(axis=2, keepdims=True) / max(n_servers - 1, 1)
        arrival = np.minimum(mean_move, _LONGEST_MOVE_SLOTS)
        levels = [memory.level, *(memory.straight_on(arrival + after) for after in _SLOTS_AFTER_A_MOVE)]
        mean_gain, *ahead = (_gain(level, slots) for level in levels)
    gain_after = dict(zip(_SLOTS_AFTER_A_MOVE, ahead, strict=True))
    unit = _largest(_Worth(slots.tables, even_load)(mean_gain, typical_bits)).mean(axis=(1, 2))
    unit[unit == 0] = 1.0

    worths = {
        "this_slot": active * now(slots.gain, np.maximum(bits, 1.0), slots.migration_delay_s),
        "here": later(mean_gain, typical_bits),
        **{f"{after}_after_a_move": later(gain, typical_bits) for after, gain in gain_after.items()},
    }
    upload = later.upload(gain_after[0])
    cost = later.cost(upload, typical_bits)
    if memory is not None:
        lost = later.slots_lost(cost, typical_bits, delay_slots, scenario.slot_s)
        worths["expected"] = later(_gain(memory.expected(arrival + 5), slots), typical_bits)
        worths["net_of_the_move"] = worths["expected"] * np.exp(-lost / _PLANNED_SLOTS)
        worths["usual"] = later(_gain(memory.usual(), slots), typical_bits)
    # Trained weights depend on the order of the columns.
    columns: dict[str, np.ndarray | float] = {"is_host": is_host, "is_active": active - 0.5}
    for when, worth in worths.items():
        relative = np.minimum(worth / unit[:, None, None], _LIMIT)
        columns[f"worth_{when}"] = 2 * relative - 1
        columns[f"worth_{when}_less_hosts"] = 3 * (relative - on_host(relative))
        columns[f"worth_{when}_less_best"] = 3 * (relative - _largest(relative)) + 1

    columns |= {
        "upload_share": 3 * upload / cost - 1,
        "compute_share": 3 * later.compute / cost - 1,
        "worth_kept_while_moving": 3 * cost / later.cost(upload, typical_bits, slots.migration_delay_s) - 1,
        "delay": np.log1p(delay_slots) - 1,
        "delay_on_host": np.log1p(on_host(delay_slots)),
        "longest_move": np.log1p(move_slots) - 2,
        "load_now": 2 * np.log(load_now / even_load),
        "load_later": 2 * np.log(load_later / even_load),
        "even_load": np.log(even_load / 6),
        "active_share": 2 * active_share - 1.5,
        "n_servers": math.log(n_servers / 4),
        **_geometry(slots, scenario.slot_s)._asdict(),
    }
    if memory is not None:
        here = np.minimum(worths["here"] / unit[:, None, None], _LIMIT)
        # What one more user takes from a server's others: the part of their cost that grows with the load.
        harm = working * here * (0.8 * upload + later.shared_compute) / cost
        crowding = (harm.sum(axis=1, keepdims=True) - harm) / load_now
        to_anyone = (active * here).sum(axis=1, keepdims=True) / n_active
        columns |= {
            "crowding": 3 * crowding - 1,
            "crowding_less_hosts": 3 * (crowding - on_host(crowding)),
            "worth_to_anyone": 3 * to_anyone - 1,
            "worth_to_anyone_less_hosts": 3 * (to_anyone - on_host(to_anyone + np.zeros(here.shape))),
            "slots_lost": np.log1p(lost) - 1,
            **memory.columns(),
        }
    table = np.empty((len(columns), count, n_users, n_servers), np.float32)
    for row, column in zip(table, columns.values(), strict=True):
        row[:] = column
    return torch.from_numpy(table).clamp_(-_LIMIT, _LIMIT).permute(1, 3, 2, 0).contiguous(), unit


def host_mask(features: Tensor) -> Tensor:
    """(B, M, N), 1 on each user's host and 0 elsewhere."""
    return features[..., _IS_HOST]


def active_worth(features: Tensor) -> Tensor:
    """(..., M, N), what each link earns on its mean gain, in the unit; 0 for an idle user."""
    return (features[..., _WORTH_HERE] + 1) / 2 * (features[..., _IS_ACTIVE] + 0.5)


def _gain(level: Floats, slots: Slots) -> Floats:
    return np.exp(np.minimum(level, 60.0)) * (slots.gain > 0)


def _largest(per_link: Floats) -> Floats:
    """For each user, (B, N, 1). NumPy's own `max` is far slower along a short last axis."""
    return functools.reduce(np.maximum, per_link.transpose(2, 0, 1))[..., None]


def _mean_gains(slots: Slots, scenario: Scenario, ahead_s: list[Floats]) -> list[Floats]:
    """Now, and after each of the times (B, N, 1), if users go straight on. Without positions, they stay."""
    users, servers = slots.user_position_m, slots.server_position_m
    if users is None or servers is None:
        gains = [slots.gain if slots.mean_gain is None else slots.mean_gain] * (1 + len(ahead_s))
    else:
        velocity = np.zeros(users.shape) if slots.user_velocity_mps is None else slots.user_velocity_mps
        steps_m = [velocity * seconds for seconds in ahead_s]
        gains = mean_gains_ahead(scenario, slots.mean_gain, users, servers, steps_m)
    return [gain * (slots.gain > 0) for gain in gains]


class _Geometry(NamedTuple):
    user_from_centre: Floats | float = 0.0
    heading_outwards: Floats | float = 0.0
    speed: Floats | float = 0.0
    slots_to_the_edge: Floats | float = 0.0
    server_from_centre: Floats | float = 0.0


def _geometry(slots: Slots, slot_s: float) -> _Geometry:
    """The inputs that tell how long a heading may last: users turn before they leave the area.

    The area is the disc that has the centre and spread of all sites, so no coordinate frame is assumed.
    """
    if slots.user_position_m is None or slots.server_position_m is None:
        return _Geometry()
    n_users = slots.gain.shape[1]
    sites = as_complex(np.concatenate([slots.user_position_m, slots.server_position_m], axis=1))
    sites -= sites.mean(axis=1, keepdims=True)
    radius_m = np.sqrt(2 * np.mean(np.abs(sites) ** 2, axis=1, keepdims=True)) + 1.0
    users, servers = sites[:, :n_users] / radius_m, sites[:, n_users:].swapaxes(1, 2) / radius_m
    velocity = (
        np.zeros_like(users) if slots.user_velocity_mps is None else as_complex(slots.user_velocity_mps)
    )
    step = np.abs(velocity) * slot_s / radius_m + 1e-3
    outwards = (users * velocity.conj()).real / (np.abs(velocity) + 1e-9)
    to_the_edge = np.sqrt(np.maximum(1.4 - np.abs(users) ** 2, 0.0) + outwards**2) - outwards
    return _Geometry(
        user_from_centre=3 * np.abs(users) - 2,
        heading_outwards=2 * outwards,
        speed=np.log(step / 0.08),
        slots_to_the_edge=np.log1p(np.maximum(to_the_edge, 0.0) / step) - 2.5,
        server_from_centre=3 * np.abs(servers) - 2,
    )
