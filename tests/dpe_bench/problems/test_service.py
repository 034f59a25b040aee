"""Drops, delay, energy and Jain's index, against values worked out by hand."""

import math

import numpy as np
import pytest

from dpe_bench import benchmark
from dpe_bench.problems.service import jain_index
from dpe_gym import Allocation, Episode, Instance

# One server, so nothing propagates. Each link carries 1 bit/s/Hz at half of the bandwidth and 0.2 W.
GAIN = 10**-19.4 * 1e6 / 0.2
NETWORK = {
    "bandwidth_hz": 2e6,
    "server_cpu_hz": 4e9,
    "user_cpu_hz": 1e8,
    **dict.fromkeys(("user_cycles_per_bit", "server_cycles_per_bit", "block_cycles_per_bit"), 1000),
}


class Halves:
    """The first two users share the server, and the others get none of it."""

    def allocate(self, instance):
        share, one = [0.5, 0.5, 0, 0], np.ones(4)
        offload = [0.5, 0.99, 0.5, 0.5]
        return Allocation(np.zeros(4, int), offload, one / 2, share, one, share, one)


def measured(test):
    return benchmark([Halves()], tests=[test], daur=False, progress=False).summary["methods"]["Halves"]


@pytest.mark.parametrize("mobile", [False, True])
def test_a_slots_tasks(mobile):
    gain, bits = np.full((4, 1), GAIN), np.array([2e6, 1e6, 1e6, 0])
    found = measured(
        Episode(
            gain=[gain] * 2, data_bits=[bits] * 2, first_server=[0] * 4, state_bits=0, slot_s=30, **NETWORK
        )
        if mobile
        else Instance(gain=gain, data_bits=bits, **NETWORK)
    )
    # A megabit takes 10 s and 0.01 J on a device; on the server 1 + 1 + 1 s, and 0.2 + 1 + 1 J.
    delays, energies = [max(10, 3), max(0.1, 2.97)], [0.01 + 2.2, 0.0001 + 0.99 * 2.2]
    assert found["dropped_share"] == pytest.approx(1 / 3)
    assert found["delay_s"] == pytest.approx(np.mean(delays))
    assert found["delay_p95_s"] == pytest.approx(10 if mobile else 2.97 + 0.95 * 7.03)
    assert found["energy_j"] == pytest.approx(np.mean(energies))
    assert found["jain_index"] == pytest.approx(2 / 3)


def test_jains_index():
    assert jain_index(np.array([1.0, 2, 3])) == pytest.approx(36 / 42)
    assert math.isclose(jain_index(np.full(5, 1e-200)), 1) and jain_index(np.zeros(2)) is None


def test_the_new_columns_come_last(tmp_path):
    results = benchmark(
        "stay", {"preset": "commute", "episode_length": 2}, instances=1, daur=False, out=tmp_path
    )
    header = (tmp_path / "results.csv").read_text().splitlines()[0]
    assert header.endswith("seconds,status,migrations,dropped_share,delay_s,delay_p95_s,energy_j,jain_index")
    assert "migrations per user | dropped | delay (s) |" in results.markdown()
