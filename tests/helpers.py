import csv
import dataclasses
import json
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dpe_gym
from dpe_gym import Allocation, Episode, Instance, Workload
from dpe_gym.model.allocation import within_capacity

DATA = Path(__file__).parent / "data"
needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or files")
ROOT = DATA.parents[1]
REFERENCE_CASES = json.loads((DATA / "reference_cases.json").read_text())
REFERENCE_EPISODES = json.loads((DATA / "reference_episodes.json").read_text())
DPE = [sys.executable, "-m", "dpe_bench"]


def sample(scenario="paper", seed=0, **fields):
    return dpe_gym.load_scenario(scenario, **fields).sample(seed)


def wide_instance(seed, max_users=7, max_servers=4, decades=1.0):
    """Every field varies by user, server or link, and corner cases come up often."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, max_users + 1), rng.integers(1, max_servers + 1)

    def near(value, *shape, zero=0.0):
        drawn = value * 10 ** (decades * (rng.uniform(-1, 1) + rng.uniform(-0.7, 0.7, shape)))
        return drawn * (rng.random(shape) >= zero)

    return Instance(
        gain=near(1e-12, n, m, zero=0.15) * 10 ** rng.uniform(-2, 2, (n, m)),
        data_bits=near(1e7, n, zero=0.05),
        user_cpu_hz=near(1e9, n),
        max_power_w=near(0.2, n),
        user_cycles_per_bit=near(280, n),
        user_capacitance=near(1e-27, n, zero=0.1),
        user_preference=near(2e-6, n, zero=0.05),
        server_cpu_hz=near(4e9, m),
        bandwidth_hz=near(3e6, m),
        link_bps=near(15e6, m),
        server_cycles_per_bit=near(280, m),
        block_cycles_per_bit=near(740, m, zero=0.1),
        server_capacitance=near(1e-27, m, zero=0.1),
        server_preference=near(2e-6, n, m, zero=0.05),
        block_bits=near(3e7, zero=0.1),
        block_data_ratio=near(1.0),
        validation_cycles=near(1e8, zero=0.2),
        delay_weight=near(0.5),
        energy_weight=near(0.5, zero=0.2),
        noise_dbm_per_hz=rng.uniform(-174, -154),
        max_offload=rng.choice([0.99, 0.99, 0.6, 0.2]),
    )


def wide_episode(seed, max_slots=8, **limits):
    """On a wide instance's network, with idle users, dead links and moves of 0 to 10 slots."""
    instance, rng = wide_instance(seed, **limits), np.random.default_rng([seed, 1])
    slots, (n, m) = rng.integers(1, max_slots + 1), instance.gain.shape
    fields = instance.to_dict()
    fields["gain"] = instance.gain * 10 ** rng.normal(0, 0.7, (slots, n, m)).cumsum(axis=0)
    fields["data_bits"] = (
        instance.data_bits * rng.uniform(0.3, 2, (slots, n)) * (rng.random((slots, n)) > 0.2)
    )
    slot_s = 10 ** rng.uniform(-1, 2)
    state_bits = instance.link_bps.min() * slot_s * rng.uniform(0, 10, n) * rng.choice([0, 0.1, 1, 1])
    return Episode.from_dict(
        fields | {"first_server": rng.integers(m, size=n), "state_bits": state_bits, "slot_s": slot_s}
    )


def odd_workload(seed):
    """Tiny, mostly congested, and with each field now and then at an extreme."""
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    n_servers, n_users, server_units = pick(1, 1, 2), pick(1, 2, 3), pick(1, 2, 3, 4)
    sizes = sorted({int(size) for size in rng.integers(1, server_units + 1, 2)})
    n_tasks = pick(0, 1, 3, 4, 5, 5, 5, 5) + (n_servers * len(sizes) < 3)
    duration_s = pick(1e-9, 1.0, 10.0, 10.0, 40.0, 40.0, 1e4, 1e17)
    arrival_s = np.sort(rng.uniform(0, duration_s, n_tasks))
    in_bursts = np.floor(arrival_s / duration_s * 2) * duration_s / 2
    at_the_end = np.maximum(duration_s - 30 + np.sort(rng.uniform(0, 30, n_tasks)), 0).clip(max=duration_s)
    shape = n_tasks, n_servers
    return Workload(
        n_users=n_users,
        n_servers=n_servers,
        server_units=server_units,
        unit_sizes=sizes,
        duration_s=duration_s,
        arrival_s=pick(arrival_s, arrival_s, in_bursts, at_the_end),
        user=rng.integers(n_users, size=n_tasks),
        data_bits=rng.choice(
            [1e-30, 1.0, 4e6, 1e7, 1.6e7, 1e10], n_tasks, p=[0.03, 0.03, 0.3, 0.3, 0.3, 0.04]
        ),
        utility=rng.choice([0, 1e-6, 1, 3, 10], n_tasks, p=[0.05, 0.05, 0.4, 0.3, 0.2]),
        deadline_s=rng.choice([1e-6, 10, 20, 45, 120, 1e30], n_tasks, p=[0.05, 0.15, 0.25, 0.25, 0.15, 0.15]),
        gain=10 ** rng.uniform(-14, -10, shape) * rng.choice([0, 1e-12, 1], shape, p=[0.1, 0.05, 0.85]),
        user_cpu_hz=10 ** rng.uniform(7, 8.7, n_users),
        server_cpu_hz=10 ** rng.uniform(9, 10, n_servers),
        bandwidth_hz=10 ** rng.uniform(5.5, 7, n_servers),
        user_preference=pick(2e-6, 2e-6, 0.0, 1e3),
        server_preference=pick(2e-6, 2e-6, rng.uniform(0, 1e-5, (n_users, n_servers))),
        delay_weight=pick(0.5, 0.5, 1e-9, 1e-30, 100.0),
        energy_weight=pick(0.5, 0.0, 0.0, 20.0),
    )


def with_another_end(workload, kept):
    """The same first `kept` tasks, and then larger and more valuable ones with the links of others."""
    later = np.arange(workload.n_tasks) >= kept
    return dataclasses.replace(
        workload,
        data_bits=workload.data_bits * (1 + later / 2),
        utility=workload.utility + 5 * later,
        gain=np.where(later[:, None], workload.gain[::-1], workload.gain),
    )


def random_allocation(instance, rng):
    server = rng.integers(instance.n_servers, size=instance.n_users)
    offload, split, bandwidth, power, server_cpu, user_cpu = rng.uniform(0.02, 0.98, (6, instance.n_users))
    shares = within_capacity(server, bandwidth), power, within_capacity(server, server_cpu)
    return Allocation(server, offload * instance.max_offload, split, *shares, user_cpu)


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def read_csv(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def drift(rng, scenario, n_slots):
    """A movement whose draws depend on the number of slots."""
    steps = rng.normal(0, 150, (n_slots, scenario.n_users, 2))
    return rng.uniform(-700, 700, (scenario.n_users, 2)) + steps.cumsum(axis=0)


def tilted(rng, scenario, users, servers):
    """A channel with its own exponent, and an offset for each server."""
    distance = np.linalg.norm(users[:, :, None] - servers, axis=3)
    return rng.uniform(1e-4, 1e-3, len(servers)) / (distance + 10) ** 3


def without_empty_cells(rows):
    """A stored run gains the columns that its release did not have, and leaves them empty."""
    return [{name: cell for name, cell in row.items() if cell} for row in rows]
