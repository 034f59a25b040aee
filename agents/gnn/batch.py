"""A batch of instances as gnn reads it, and their DPE in torch, in dimensionless float32."""

import math
from collections.abc import Collection
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from dpe_gym.model.formulas import Tables
from dpe_gym.support.checks import Floats

# Quantities are capped at e**LOG_LIMIT, which keeps float32 finite for any instance.
LOG_LIMIT = 20.0
N_FEATURES = 19

Column = TypeVar("Column")


class Link(NamedTuple, Generic[Column]):
    """The columns of `Batch.links`. Costs are those at the whole of a server's bandwidth and CPU."""

    value: Column  # the preference, scaled so that value / cost is the server term
    fixed: Column  # the cost of the consensus and migration delays
    snr: Column  # at full power
    radio_energy: Column  # the energy cost of sending at full power, over its delay cost
    radio: Column  # the delay cost of sending at one nat a symbol
    data: Column  # the delay cost of processing
    block: Column  # the delay cost of making the block
    cpu_energy: Column  # the energy cost of a cycle, over its delay cost


class User(NamedTuple, Generic[Column]):
    """The columns of `Batch.users`, which mean for the user's own CPU what they mean in `Link`."""

    value: Column
    cpu_energy: Column


class Batch(NamedTuple):
    """B instances of one size. Costs are for one bit, in units of a typical cost of the instance."""

    features: Tensor  # (B, N, M, N_FEATURES), the network's input
    live: Tensor  # (B, N, M), true for a link that can earn, and for every link of a user who has none
    links: Tensor  # (B, N, M, the columns of Link)
    users: Tensor  # (B, N, the columns of User)
    max_offload: Tensor  # (B,)
    unit: Floats  # (B,), the DPE that a value of 1 stands for


class Ratios(NamedTuple):
    """An allocation's ratios, each (B, K, N) for K associations."""

    offload: Tensor
    split: Tensor
    bandwidth: Tensor
    power: Tensor
    server_cpu: Tensor
    user_cpu: Tensor


def make_batch(tables: Tables, gain: Floats, data_bits: Floats, migration_delay_s: Floats) -> Batch:
    """From the tables, gains (B, N, M), data sizes (B, N) and migration delays (B, N, M) of B instances."""
    users_table = tables.users[..., None]
    user_hz, power_w, user_cycles, user_capacitance, user_preference, delay, energy, noise = users_table
    server_hz, bandwidth_hz, data_cycles, block_cycles, capacitance, consensus_s = tables.servers[:, :, None]
    _, n_users, n_servers = gain.shape
    bits, load = data_bits[..., None], max(n_users / n_servers, 1.0)
    live = (gain > 0) & (tables.preference > 0) & (bits > 0)

    snr = np.maximum(gain * power_w / (noise * bandwidth_hz), 1e-30)
    radio_energy = energy * power_w / delay
    fixed = delay * (consensus_s + migration_delay_s) / np.maximum(bits, 1e-30)
    radio = delay * math.log(2) / bandwidth_hz
    data, block = delay * data_cycles / server_hz, delay * block_cycles / server_hz
    cpu_energy = energy * capacitance * server_hz**3 / delay
    user_cpu_energy = energy * user_capacitance * user_hz**3 / delay

    # A link's cost and value at an even share of its server set the units.
    upload = radio * load * (1 + radio_energy) / np.log1p(snr * load)
    compute = (data + block) * (2 * load + np.cbrt(cpu_energy))
    even_cost = fixed + upload + compute
    link_value = np.where(live, tables.preference / even_cost, 0.0)
    best_value = link_value.max(axis=2, keepdims=True)
    unit = best_value.mean(axis=1, keepdims=True)
    unit[unit == 0] = 1.0
    cost = 1 / (1 / even_cost).max(axis=2, keepdims=True).mean(axis=1, keepdims=True)
    value = live * tables.preference / (cost * unit)

    # Trained weights depend on this order.
    features = {
        "snr": _log(np.sqrt(snr * load / 30)),
        "radio_energy": _log(radio_energy * 5),
        "fixed_cost": _log(3 * fixed / cost),
        "upload_cost": _log(3 * upload / cost),
        "radio_cost": _log(10 * radio * load / cost),
        "compute_cost": _log(3 * (data + block) * load / cost),
        "block_over_data": _log(block / data),
        "server_cpu_energy": _log(np.cbrt(cpu_energy) / load),
        "user_cpu_energy": _log(np.cbrt(user_cpu_energy)),
        "value": _log(value),
        "users_per_server": _log(n_users / n_servers / 6),
        "n_servers": _log(n_servers / 4),
        "link_value": np.minimum(link_value / unit, 5.0) - 0.5,
        "link_value_minus_best": ((link_value - best_value) / unit).clip(-5.0) * 2,
        "upload_share": upload / even_cost * 2,
        "compute_share": compute / even_cost * 2,
        # On weak links, values span decades and a few users earn nearly everything.
        "log_link_value": _log(link_value / unit),
        "link_value_over_best": _log(link_value / np.maximum(best_value, 1e-300)),
        "root_link_value": np.minimum(np.sqrt(link_value / unit), 10.0) - 0.7,
    }
    links = Link(value, fixed / cost, snr, radio_energy, radio / cost, data / cost, block / cost, cpu_energy)
    users = User((bits > 0) * user_preference * user_hz / (delay * user_cycles * unit), user_cpu_energy)
    return Batch(
        _stacked(features.values(), gain.shape),
        torch.from_numpy(live | ~live.any(axis=2, keepdims=True)),
        _stacked(links, gain.shape),
        _stacked(users, bits.shape).squeeze(2),
        torch.from_numpy(tables.max_offload.astype(np.float32)),
        unit.ravel(),
    )


def _log(quantity: Floats | float) -> Floats:
    """Half the logarithm, clipped to lie from -3 to 3."""
    return np.log(np.clip(quantity, math.exp(-6), math.exp(6))) / 2


def _stacked(columns: Collection[Floats], shape: tuple[int, ...]) -> Tensor:
    table = np.empty((*shape, len(columns)), np.float32)
    for index, column in enumerate(columns):
        table[..., index] = np.minimum(column, math.exp(LOG_LIMIT))
    return torch.from_numpy(table)


def chosen(per_link: Tensor, server: Tensor) -> Tensor:
    """Rows (B, K, N, C) of `per_link` (B, N, M, C) for the associations `server` (B, K, N)."""
    count, n_users, n_servers, width = per_link.shape
    rows = server + n_servers * torch.arange(count * n_users).view(count, 1, n_users)
    return per_link.reshape(-1, width).index_select(0, rows.flatten()).view(*server.shape, width)


def chosen_links(batch: Batch, server: Tensor) -> Link[Tensor]:
    """The columns (B, K, N) of the links that the associations `server` (B, K, N) choose."""
    return Link(*chosen(batch.links, server).unbind(-1))


def user_columns(batch: Batch) -> User[Tensor]:
    """The columns of `batch.users`, each (B, 1, N)."""
    return User(*batch.users[:, None].unbind(-1))


def dpe_terms(batch: Batch, server: Tensor, ratios: Ratios) -> tuple[Tensor, Tensor]:
    """Local and server DPE (B, K), in `batch.unit`, for ratios strictly above 0 and a split below 1."""
    link, user = chosen_links(batch, server), user_columns(batch)
    offload, split, bandwidth, power, server_cpu, user_cpu = ratios
    nats = torch.log1p(link.snr * power / bandwidth).clamp(min=1e-12)
    data_cpu, block_cpu = split * server_cpu, (1 - split) * server_cpu
    cost = link.fixed / offload + link.radio * (1 + link.radio_energy * power) / (bandwidth * nats)
    cost = cost + link.data * (1 / data_cpu + link.cpu_energy * data_cpu**2)
    cost = cost + link.block * (1 / block_cpu + link.cpu_energy * block_cpu**2)
    local_terms = user.value * user_cpu / (1 + user.cpu_energy * user_cpu**3)
    return local_terms.sum(-1), (link.value / cost).sum(-1)
