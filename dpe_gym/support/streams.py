"""Random numbers as a pure function of a key, a stream and a position in it.

The generator is SplitMix64 (Steele, Lea and Flood, 2014) used as a counter. NumPy does not promise that
its distributions keep their streams between releases, and the envs have to.
"""

import numpy as np

from dpe_gym.support.fast_math import from_bits
from dpe_gym.support.jit import inlined

STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.float64(1.0).view(np.uint64)


@inlined
def _mix(state: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def stream_of(key: np.uint64, index: int) -> np.uint64:
    """Stream 0 of an episode places the sites; stream t + 1 draws step t, and stream -t - 1 its movement."""
    return _mix(_mix(key) + np.uint64(index) * STRIDE)


@inlined
def uniform(stream: np.uint64, index: int) -> float:
    """The number at this position of a stream, uniform in the open interval (0, 1)."""
    return from_counter(stream + np.uint64(index + 1) * STRIDE)


@inlined
def from_counter(counter: np.uint64) -> float:
    """A uniform number in (0, 1): 52 random bits become the mantissa of a float in [1, 2)."""
    return from_bits(np.int64(_mix(counter) >> np.uint64(12) | _ONE)) - (1 - 2.0**-53)
