"""DAUR's starting points. They matter, as they set the share at which an unused link is valued."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpe_gym import Allocation, Instance
from dpe_gym.support.checks import Floats
from solvers import baselines


class Start(NamedTuple):
    allocation: Allocation
    unused_share: Floats  # (M,), the share of each server that a link not in use is judged at


def round_robin(instance: Instance, rng: np.random.Generator) -> Start:
    """The paper's start. With shares of 1 / N, an empty server looks no better than a crowded one."""
    server = np.arange(instance.n_users) % instance.n_servers
    allocation = baselines.average_allocation(instance, server)
    return Start(allocation, np.full(instance.n_servers, 1 / instance.n_users))


def random(instance: Instance, rng: np.random.Generator) -> Start:
    """A random association, and random shares that fill each server's bandwidth."""
    server = rng.integers(instance.n_servers, size=instance.n_users)
    portion = rng.exponential(size=instance.n_users)
    bandwidth = portion / np.bincount(server, portion)[server]
    allocation = dataclasses.replace(baselines.average_allocation(instance, server), bandwidth=bandwidth)
    return Start(allocation, np.full(instance.n_servers, 1 / instance.n_users))


def balanced(instance: Instance, rng: np.random.Generator) -> Start:
    """Shares of 1 / ceil(N / M), so that the association has to spread the users."""
    return _fill_equal_shares(instance, np.ones(instance.n_servers))


def proportional(instance: Instance, rng: np.random.Generator) -> Start:
    """As `balanced`, but with more users, and so smaller shares, on a larger server."""
    return _fill_equal_shares(instance, np.sqrt(instance.bandwidth_hz * instance.server_cpu_hz))


def _fill_equal_shares(instance: Instance, size: Floats) -> Start:
    """Cut each server into equal shares (seats), in number proportional to `size`, and fill them in order."""
    active = instance.data_bits > 0
    due = max(active.sum(), 1) * size / size.sum()
    # Less a rounding error, which would add a seat to a whole number.
    seats = np.ceil(due * (1 - 1e-12)).astype(int)
    server = baselines.resting_server(instance).copy()
    server[active] = np.repeat(np.arange(instance.n_servers), seats)[: active.sum()]
    share = active / seats[server]
    allocation = baselines.average_allocation(instance, server)
    return Start(dataclasses.replace(allocation, bandwidth=share, server_cpu=share), 1 / seats)


STARTS: dict[str, Callable[[Instance, np.random.Generator], Start]] = {
    function.__name__: function for function in (round_robin, random, balanced, proportional)
}
