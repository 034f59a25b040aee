"""The DPE model in torch, on dimensionless quantities that suit float32."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dpe_gym.model.formulas import Tables
from dpe_gym.support.checks import Floats

# Quantities are capped at e**LOG_LIMIT, which keeps float32 finite for any instance.
LOG_LIMIT = 20.0
N_FEATURES = 19


class Problems(NamedTuple):
    """B instances of one size. Costs are for one bit, in units of a typical cost of the instance."""

    features: Tensor  # (B, N, M, N_FEATURES), the network's input
    live: Tensor  # (B, N, M), true for a link worth choosing, and for every link of a user who has none
    links: Tensor  # (B, N, M, 8): value, consensus cost, SNR, energy, radio, data and block cost, heat
    users: Tensor  # (B, N, 2): value, heat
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

    def logs(*quantities: Floats | float) -> list[Floats]:
        return [np.log(np.clip(quantity, math.exp(-6), math.exp(6))) / 2 for quantity in quantities]

    features = [
        *logs(
            np.sqrt(snr * load / 30),
            thrift * 5,
            3 * fixed / cost,
            3 * upload / cost,
            10 * radio * load / cost,
        ),
        *logs(
            3 * (data + block) * load / cost, block / data, np.cbrt(heat) / load, np.cbrt(user_heat), value
        ),
        *logs(n_users / n_servers / 6, n_servers / 4),
        np.minimum(worth / unit, 5.0) - 0.5,
        ((worth - worth.max(axis=2, keepdims=True)) / unit).clip(-5.0) * 2,
        upload / even * 2,
        compute / even * 2,
        # On weak links, worths span many decades and a few users earn nearly everything.
        *logs(worth / unit, worth / np.maximum(worth.max(axis=2, keepdims=True), 1e-300)),
        np.minimum(np.sqrt(worth / unit), 10.0) - 0.7,
    ]
    links = [value, fixed / cost, snr, thrift, radio / cost, data / cost, block / cost, heat]
    users = [(bits > 0) * user_preference * user_hz / (delay * user_cycles * unit), user_heat]
    return Problems(
        _stacked(features, gain.shape),
        torch.from_numpy(live | ~live.any(axis=2, keepdims=True)),
        _stacked(links, gain.shape),
        _stacked(users, bits.shape)[:, :, 0],
        torch.from_numpy(tables.max_offload.astype(np.float32)),
        unit.ravel(),
    )


def _stacked(columns: list[Floats], shape: tuple[int, ...]) -> Tensor:
    table = np.empty((*shape, len(columns)), np.float32)
    for index, column in enumerate(columns):
        table[..., index] = np.minimum(column, math.exp(LOG_LIMIT))
    return torch.from_numpy(table)


def chosen(per_link: Tensor, server: Tensor) -> Tensor:
    """Rows (B, K, N, C) of `per_link` (B, N, M, C) for the associations `server` (B, K, N)."""
    count, n_users, n_servers, width = per_link.shape
    rows = server + n_servers * torch.arange(count * n_users).view(count, 1, n_users)
    return per_link.reshape(-1, width).index_select(0, rows.flatten()).view(*server.shape, width)


def dpe_terms(batch: Problems, server: Tensor, ratios: Ratios) -> tuple[Tensor, Tensor]:
    """Local and server DPE (B, K), in `batch.unit`, for ratios strictly above 0 and a split below 1."""
    value, fixed, snr, thrift, radio, data, block, heat = chosen(batch.links, server).unbind(-1)
    offload, split, bandwidth, power, server_cpu, user_cpu = ratios
    nats = torch.log1p(snr * power / bandwidth).clamp(min=1e-12)
    data_cpu, block_cpu = split * server_cpu, (1 - split) * server_cpu
    cost = fixed / offload + radio * (1 + thrift * power) / (bandwidth * nats)
    cost = cost + data * (1 / data_cpu + heat * data_cpu**2) + block * (1 / block_cpu + heat * block_cpu**2)
    user_value, user_heat = batch.users[:, None].unbind(-1)
    return (user_value * user_cpu / (1 + user_heat * user_cpu**3)).sum(-1), (value / cost).sum(-1)
