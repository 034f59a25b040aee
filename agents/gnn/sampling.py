"""The random networks that gnn trains on."""

import dataclasses
import math
from typing import Any

import numpy as np

from agents.gnn.batch import Batch, make_batch
from dpe_gym import Scenario
from dpe_gym.envs.static.engine import StaticEngine
from dpe_gym.model.formulas import pack
from dpe_gym.model.network import Network, specs
from dpe_gym.scenarios.draws import episode_keys
from dpe_gym.scenarios.placement import in_disc
from dpe_gym.support.checks import Floats
from dpe_gym.worlds.path_loss import path_gain

MAX_USERS, MAX_SERVERS = 96, 12

_PAPER = Scenario()
# In the unusual networks, each of these fields is the paper's value times a factor in this range.
_FACTORS = {
    "user_cpu_hz": (0.1, 3),
    "max_power_w": (0.1, 5),
    "user_cycles_per_bit": (0.3, 3),
    "user_capacitance": (0.1, 10),
    "link_bps": (0.3, 30),
    "server_cycles_per_bit": (0.3, 3),
    "block_cycles_per_bit": (0.1, 3),
    "server_capacitance": (0.03, 10),
    "server_preference": (0.3, 3),
    "energy_weight": (0.03, 10),
}


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def from_scenario(scenario: Scenario, batch_links: int, rng: np.random.Generator) -> Batch:
    engine = StaticEngine(scenario, max(batch_links // (scenario.n_users * scenario.n_servers), 1))
    engine.begin(np.arange(len(engine.keys)), episode_keys(rng, len(engine.keys)))
    return make_batch(engine.tables, engine.gain, engine.data_bits, np.zeros(1))


def random_networks(batch_links: int, rng: np.random.Generator, harsh: bool = True) -> Batch:
    """One random size, and for each instance its own geometry, capacities and settings.

    With `harsh`, some instances have weak links, migration delays or idle users.
    """

    def between(low: float, high: float, *shape: int) -> Floats:
        return log_uniform(rng, low, high, shape)

    def sometimes(chance: float, *shape: int) -> Any:
        return rng.random(shape) < chance

    n_servers = 1 if sometimes(0.02) else int(between(2, MAX_SERVERS + 1))
    users_per_server = between(0.3, 30) if sometimes(0.25) else between(4, 14)
    n_users = min(math.ceil(n_servers * users_per_server), MAX_USERS)
    count = min(max(batch_links // (n_users * n_servers), 2), 64)
    fields = {field.name: getattr(_PAPER, field.name) for field in dataclasses.fields(Network)}

    any_density = sometimes(0.2, count, 1, 1)
    radius = np.where(any_density, between(50, 1000, count, 1, 1), between(400, 900, count, 1, 1))
    radius = radius * n_servers**0.5
    servers = radius * in_disc(rng.random((count, 2 * n_servers)), 1.0)
    users = radius * in_disc(rng.random((count, 2 * n_users)), 1.0)
    hotspot = sometimes(0.35, count, 1, 1)  # the users crowd around the first server
    users = np.where(hotspot, servers[:, :1] + users * between(0.15, 0.6, count, 1, 1), users)
    gain = path_gain(_PAPER, users, servers)
    gain *= np.where(sometimes(0.9, count, 1, 1), rng.exponential(size=gain.shape), 1.0)  # fading
    gain *= ~(sometimes(0.04, count, 1, 1) & sometimes(0.3, *gain.shape))  # dead links
    uneven = sometimes(0.45, count, 1)
    for name, low, high in (("server_cpu_hz", 1.5e9, 3e10), ("bandwidth_hz", 8e5, 2.5e7)):
        fields[name] = np.where(uneven, between(low, high, count, n_servers), between(low, high, count, 1))

    data_bits = rng.uniform(4e6, 16e6, (count, n_users))
    unusual = sometimes(0.3, count, 1)
    data_bits *= np.where(unusual, between(0.1, 10, count, 1), 1.0)
    shapes = {"user": (n_users,), "server": (n_servers,), "link": (n_users, n_servers), "one": (1,)}
    for name, (low, high) in _FACTORS.items():
        shape = shapes[specs(Network)[name].per]
        whole = (count, *(1 for _ in shape))
        factor = np.where(
            sometimes(0.3, *whole), between(low, high, count, *shape), between(low, high, *whole)
        )
        fields[name] = fields[name] * np.where(unusual.reshape(whole) & sometimes(0.5, *whole), factor, 1.0)
    fields["energy_weight"] *= ~(unusual & sometimes(0.05, count, 1))
    migration_delay_s = np.zeros(gain.shape)
    if harsh:
        # Up to 60 dB, which stands for more distance and for more noise alike.
        gain *= np.where(sometimes(0.27, count, 1, 1), between(1e-6, 1, count, 1, 1), 1.0)
        data_bits *= ~(sometimes(0.03, count, 1) & sometimes(0.4, count, n_users))
        host = (gain * between(1e-3, 1, *gain.shape)).argmax(axis=2)
        transfer_s = between(2, 1000, count, 1, 1)
        wait_s = transfer_s * rng.random((count, n_users, 1)) * sometimes(0.3, count, n_users, 1)
        migration_delay_s = np.where(host[..., None] == np.arange(n_servers), wait_s, transfer_s)
        migration_delay_s *= sometimes(0.12, count, 1, 1)
    return make_batch(pack(fields, count, n_users, n_servers), gain, data_bits, migration_delay_s)
