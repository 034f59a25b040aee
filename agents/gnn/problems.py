"""The DPE model in torch, on dimensionless quantities that suit float32."""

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
N_FEATURES, N_FEATURES_OF_REVISION_1 = 19, 16

Column = TypeVar("Column")


class Link(NamedTuple, Generic[Column]):
    """The columns of `Problems.links`. Costs are those at the whole of a server's bandwidth and CPU."""

    value: Column  # the preference
    fixed: Column  # the cost of the consensus and migration delays
    snr: Column  # at full power
    thrift: Column  # the energy cost of sending at full power, over its delay cost
    radio: Column  # the delay cost of sending at one nat a symbol
    data: Column  # the delay cost of processing
    block: Column  # the delay cost of making the block
    heat: Column  # the energy cost of a cycle, over its delay cost


class User(NamedTuple, Generic[Column]):
    """The columns of `Problems.users`, which mean for the user's own CPU what they mean in `Link`."""

    value: Column
    heat: Column


class Problems(NamedTuple):
    """B instances of one size. Costs are for one bit, in units of a typical cost of the instance."""

    features: Tensor  # (B, N, M, N_FEATURES), the network's input
    live: Tensor  # (B, N, M), true for a link worth choosing, and for every link of a user who has none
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


def problems(tables: Tables, gain: Floats, data_bits: Floats, migration_delay_s: Floats) -> Problems:
    """From the tables, gains (B, N, M), data sizes (B, N) and migration delays (B, N, M) of B instances."""
    user_hz, power_w, user_cycles, user_capacitance, user_preference, delay, energy, noise = tables.users[
        ..., None
    ]
    server_hz, bandwidth_hz, data_cycles, block_cycles, capacitance, consensus_s = tables.servers[:, :, None]
    _, n_users, n_servers = gain.shape
    bits, load = data_bits[..., None], max(n_users / n_servers, 1.0)
    live = (gain > 0) & (tables.preference > 0) & (bits > 0)

    snr, thrift = np.maximum(gain * power_w / (noise * bandwidth_hz), 1e-30), energy * power_w / delay
    fixed = delay * (consensus_s + migration_delay_s) / np.maximum(bits, 1e-30)
    radio = delay * math.log(2) / bandwidth_hz
    data, block = delay * data_cycles / server_hz, delay * block_cycles / server_hz
    heat, user_heat = (
        energy * capacitance * server_hz**3 / delay,
        energy * user_capacitance * user_hz**3 / delay,
    )

    # What a link costs at an even share of its server sets the units.
    upload, compute = (
        radio * load * (1 + thrift) / np.log1p(snr * load),
        (data + block) * (2 * load + np.cbrt(heat)),
    )
    even = fixed + upload + compute
    worth = np.where(live, tables.preference / even, 0.0)
    unit = worth.max(axis=2, keepdims=True).mean(axis=1, keepdims=True)
    unit[unit == 0] = 1.0
    cost = 1 / (1 / even).max(axis=2, keepdims=True).mean(axis=1, keepdims=True)
    value = live * tables.preference / (cost * unit)

    best_worth = worth.max(axis=2, keepdims=True)
    # Trained weights depend on this order.
    features = {
        "snr": _log(np.sqrt(snr * load / 30)),
        "thrift": _log(thrift * 5),
        "fixed_cost": _log(3 * fixed / cost),
        "upload_cost": _log(3 * upload / cost),
        "radio_cost": _log(10 * radio * load / cost),
        "compute_cost": _log(3 * (data + block) * load / cost),
        "block_over_data": _log(block / data),
        "server_heat": _log(np.cbrt(heat) / load),
        "user_heat": _log(np.cbrt(user_heat)),
        "value": _log(value),
        "users_per_server": _log(n_users / n_servers / 6),
        "n_servers": _log(n_servers / 4),
        "worth": np.minimum(worth / unit, 5.0) - 0.5,
        "worth_less_best": ((worth - best_worth) / unit).clip(-5.0) * 2,
        "upload_share": upload / even * 2,
        "compute_share": compute / even * 2,
        # Revision 2 adds these: on weak links, worths span decades and a few users earn nearly everything.
        "log_worth": _log(worth / unit),
        "worth_over_best": _log(worth / np.maximum(best_worth, 1e-300)),
        "root_worth": np.minimum(np.sqrt(worth / unit), 10.0) - 0.7,
    }
    links = Link(value, fixed / cost, snr, thrift, radio / cost, data / cost, block / cost, heat)
    users = User((bits > 0) * user_preference * user_hz / (delay * user_cycles * unit), user_heat)
    return Problems(
        _stacked(features.values(), gain.shape),
        torch.from_numpy(live | ~live.any(axis=2, keepdims=True)),
        _stacked(links, gain.shape),
        _stacked(users, bits.shape)[:, :, 0],
        torch.from_numpy(tables.max_offload.astype(np.float32)),
        unit.ravel(),
    )


def _log(quantity: Floats | float) -> Floats:
    """From -3 to 3."""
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


def chosen_links(batch: Problems, server: Tensor) -> Link[Tensor]:
    """Columns (B, K, N) for the associations `server` (B, K, N)."""
    return Link(*chosen(batch.links, server).unbind(-1))


def user_columns(batch: Problems) -> User[Tensor]:
    """Columns (B, 1, N)."""
    return User(*batch.users[:, None].unbind(-1))


def dpe_terms(batch: Problems, server: Tensor, ratios: Ratios) -> tuple[Tensor, Tensor]:
    """Local and server DPE (B, K), in `batch.unit`, for ratios strictly above 0 and a split below 1."""
    link, user = chosen_links(batch, server), user_columns(batch)
    offload, split, bandwidth, power, server_cpu, user_cpu = ratios
    nats = torch.log1p(link.snr * power / bandwidth).clamp(min=1e-12)
    data_cpu, block_cpu = split * server_cpu, (1 - split) * server_cpu
    cost = link.fixed / offload + link.radio * (1 + link.thrift * power) / (bandwidth * nats)
    cost = cost + link.data * (1 / data_cpu + link.heat * data_cpu**2)
    cost = cost + link.block * (1 / block_cpu + link.heat * block_cpu**2)
    return (user.value * user_cpu / (1 + user.heat * user_cpu**3)).sum(-1), (link.value / cost).sum(-1)
