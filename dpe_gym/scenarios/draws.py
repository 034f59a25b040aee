"""Random draws as a pure function of an episode's key, the step and the position in the step.

The generator is SplitMix64 (Steele, Lea and Flood, 2014) used as a counter. NumPy does not promise that
its distributions keep their streams between releases, and DPE-v0 has to.
"""

import numpy as np
from numpy.typing import NDArray

from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.elementary import bits_of, from_bits, log
from dpe_gym.support.jit import compiled, inlined, lean

Keys = NDArray[np.uint64]

# Seeds from VALIDATION_SEED upwards map to keys with the top bit set, which no env ever draws.
VALIDATION_SEED = 2**40
TEST_SEED = 2**41

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.float64(1.0).view(np.uint64)


def episode_keys(rng: np.random.Generator, count: int) -> Keys:
    return rng.bit_generator.random_raw(count) >> np.uint64(1)


def seed_key(seed: int) -> Keys:
    """Shape (1,). For an ordinary seed, the key of the first episode after `env.reset(seed=seed)`."""
    seed = checks.integer("seed", seed, low=0)
    if seed >= VALIDATION_SEED:
        return np.array([2**63 + seed], dtype=np.uint64)
    return episode_keys(np.random.default_rng(seed), 1)


@inlined
def _mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def stream_of(key: np.uint64, index: int) -> np.uint64:
    """Stream 0 of an episode places the sites; stream t + 1 draws step t, and stream -t - 1 its movement."""
    return _mix(_mix(key) + np.uint64(index) * _STRIDE)


@inlined
def uniform(stream: np.uint64, index: int) -> float:
    """In the open interval (0, 1)."""
    return _from_counter(stream + np.uint64(index + 1) * _STRIDE)


@inlined
def _from_counter(counter: np.uint64) -> float:
    return from_bits(np.int64(_mix(counter) >> np.uint64(12) | _ONE)) - (1 - 2.0**-53)


@compiled
def placement_uniforms(keys: Keys, count: int) -> Floats:
    """Shape (episodes, count)."""
    values = np.empty((len(keys), count))
    for row in range(len(keys)):
        stream = stream_of(keys[row], 0)
        for index in range(count):
            values[row, index] = uniform(stream, index)
    return values


@lean
def draw_step(
    keys: Keys, steps: Ints, fading: bool, mean_gain: Floats, data_range: Floats, gain: Floats, data: Floats
) -> None:
    """Fill `gain` (B, N, M) around `mean_gain`, and `data` (B, N) within `data_range` (B, N, 2)."""
    count, n_users, n_servers = gain.shape
    links = gain.reshape(count, n_users * n_servers)
    for row in range(count):
        stream = stream_of(keys[row], steps[row] + 1)
        for user in range(n_users):
            low, high = data_range[row, user, 0], data_range[row, user, 1]
            data[row, user] = low + (high - low) * uniform(stream, user)
        # Only the counters here, parked as bits: the long loops below do the work in vector instructions.
        counter = stream + np.uint64(n_users) * _STRIDE
        for link in range(n_users * n_servers):
            counter += _STRIDE
            links[row, link] = from_bits(np.int64(counter))
    drawn, mean = gain.reshape(gain.size), mean_gain.reshape(gain.size)
    # Two loops, because one long chain of dependent instructions would leave the processor waiting.
    for link in range(gain.size):
        drawn[link] = _from_counter(np.uint64(bits_of(drawn[link])))
    for link in range(gain.size):
        drawn[link] = -log(drawn[link]) * mean[link] if fading else mean[link]
