"""Random draws as pure functions of an episode's 64-bit key: its sites, fading and data sizes."""

import numpy as np
from numpy.typing import NDArray

from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import bits_of, from_bits, log
from dpe_gym.support.jit import compiled_no_refcount
from dpe_gym.support.streams import STRIDE, from_counter, stream_of, uniform

Keys = NDArray[np.uint64]

# Seeds from VALIDATION_SEED upwards map to keys with the top bit set, which no env ever draws.
VALIDATION_SEED = 2**40
TEST_SEED = 2**41
LOW, HIGH = 0, 1  # along the last axis of a data range
_PLACEMENT_STREAM = 0


def episode_keys(rng: np.random.Generator, count: int) -> Keys:
    """The keys of the generator's next `count` episodes. Their top bit is clear."""
    return rng.bit_generator.random_raw(count) >> np.uint64(1)


def seed_key(seed: int) -> Keys:
    """The key of a seed, (1,). An ordinary seed has that of the first episode after `reset(seed=seed)`."""
    seed = checks.integer("seed", seed, low=0)
    if seed >= VALIDATION_SEED:
        return np.array([2**63 + seed], dtype=np.uint64)
    return episode_keys(np.random.default_rng(seed), 1)


def placement_uniforms(keys: Keys, count: int) -> Floats:
    """The first `count` uniform numbers of the stream that places each episode's sites, (B, count)."""
    values = np.empty((len(keys), count))
    _write_uniforms(keys, _PLACEMENT_STREAM, values)
    return values


@compiled_no_refcount
def _write_uniforms(keys: Keys, stream_index: int, values: Floats) -> None:
    for row in range(len(keys)):
        stream = stream_of(keys[row], stream_index)
        for index in range(values.shape[1]):
            values[row, index] = uniform(stream, index)


@compiled_no_refcount
def draw_step(
    keys: Keys, steps: Ints, fading: bool, mean_gain: Floats, data_range: Floats, gain: Floats, data: Floats
) -> None:
    """Fill `gain` (B, N, M) around `mean_gain`, and `data` (B, N) within `data_range` (B, N, 2)."""
    count, n_users, n_servers = gain.shape
    links = gain.reshape(count, n_users * n_servers)
    for row in range(count):
        stream = stream_of(keys[row], steps[row] + 1)
        for user in range(n_users):
            low, high = data_range[row, user, LOW], data_range[row, user, HIGH]
            data[row, user] = low + (high - low) * uniform(stream, user)
        # Store each link's counter in its gain's bits. The long loops below, which vectorise, do the rest.
        counter = stream + np.uint64(n_users) * STRIDE
        for link in range(n_users * n_servers):
            counter += STRIDE
            links[row, link] = from_bits(np.int64(counter))
    drawn, mean = gain.reshape(gain.size), mean_gain.reshape(gain.size)
    # Two loops, because one long chain of dependent instructions would leave the processor waiting.
    for link in range(gain.size):
        drawn[link] = from_counter(np.uint64(bits_of(drawn[link])))
    for link in range(gain.size):
        drawn[link] = -log(drawn[link]) * mean[link] if fading else mean[link]
