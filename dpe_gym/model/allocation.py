"""A decision for every user, and the constraints on it."""

import dataclasses

import numpy as np

from dpe_gym.model.instance import Instance
from dpe_gym.model.record import Record
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints

RATIOS = ("offload", "split", "bandwidth", "power", "server_cpu", "user_cpu")
OFFLOAD, SPLIT, BANDWIDTH, POWER, SERVER_CPU, USER_CPU = range(len(RATIOS))

# Shares that were computed in float32 miss their sum by about 1e-7.
TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Allocation(Record):
    """Seven read-only vectors of shape (N,). All but `server` are ratios in [0, 1].

    Attributes:
        server: the index, from 0, of the user's server.
        offload: the part of the task that goes to the server.
        split: the part of the user's server CPU that processes data; the rest generates the block.
        bandwidth: the user's share of its server's bandwidth.
        power: transmit power over the user's maximum.
        server_cpu: the user's share of its server's CPU.
        user_cpu: local CPU speed over the user's maximum.
    """

    server: Ints
    offload: Floats
    split: Floats
    bandwidth: Floats
    power: Floats
    server_cpu: Floats
    user_cpu: Floats

    def __post_init__(self) -> None:
        server = checks.indices("server", self.server)
        self._set("server", server)
        for name in RATIOS:
            ratio = checks.floats(name, getattr(self, name), checks.RATIO)
            if ratio.shape != server.shape:
                raise ValueError(f"{name} has shape {ratio.shape}; it must match server, {server.shape}")
            self._set(name, ratio)


def stacked_ratios(allocation: Allocation) -> Floats:
    """Shape (6, N), with rows in the order of RATIOS."""
    return np.stack([getattr(allocation, name) for name in RATIOS])


def within_capacity(server: Ints, share: Floats) -> Floats:
    """share[n] / max(1, the sum of the shares on server[n]). All are (N,)."""
    return share / np.maximum(np.bincount(server, share), 1.0)[server]


def check_feasible(instance: Instance, allocation: Allocation) -> None:
    """Raise a ValueError that names the first constraint of `instance` which `allocation` violates."""
    if len(allocation.server) != instance.n_users:
        raise ValueError(
            f"the allocation's server vector has {len(allocation.server)} users; "
            f"the instance has {instance.n_users}"
        )
    user = allocation.server.argmax()
    if allocation.server[user] >= instance.n_servers:
        raise ValueError(
            f"server[{user}] is {allocation.server[user]}; it must be from 0 to {instance.n_servers - 1}"
        )
    user = allocation.offload.argmax()
    if allocation.offload[user] > instance.max_offload + TOLERANCE:
        raise ValueError(
            f"offload[{user}] is {allocation.offload[user]:.9g}; "
            f"it must be at most max_offload, {instance.max_offload:g}"
        )
    for name in ("bandwidth", "server_cpu"):
        load = np.bincount(allocation.server, getattr(allocation, name))
        if load.max() > 1 + TOLERANCE:
            raise ValueError(
                f"the {name} shares on server {load.argmax()} sum to {load.max():.9g}; "
                "they must sum to at most 1"
            )
