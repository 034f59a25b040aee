"""What the observations of DPE-v0 and DPEMobility-v0 share: their bounds, and gains and data sizes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpe_gym.model.episode import Episode
from dpe_gym.model.instance import Instance
from dpe_gym.model.network import Network, specs
from dpe_gym.model.workload import Workload
from dpe_gym.scenarios.placement import data_limits
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import inlined

OBSERVATION_LIMIT = 6.0
LEVEL_PER_NEPER = 0.5 / math.log(10)
# The gains whose levels are the observation's bounds: -240 dB and 0 dB.
_LEAST_GAIN, _MOST_GAIN = 1e-24, 1.0


@inlined
def gain_level(log_gain: float) -> float:
    """A gain as it is observed, (gain in dB + 120) / 20, from its natural logarithm."""
    return log_gain * LEVEL_PER_NEPER + 6


def data_scale_bits(scenario: Scenario) -> float:
    """The data size that is observed as 0: midway between the scenario's smallest and largest."""
    low, high = data_limits(scenario)
    return float(np.min(low) + np.max(high)) / 2 or 1.0


def fitted_fields(tests: Sequence[Instance | Episode | Workload], preset: Scenario) -> dict[str, Any]:
    """The changes to `preset` that give it the hardware of the first test, and the data sizes of all."""
    fields = {}
    for name in specs(Network):
        value = getattr(tests[0], name)
        if np.any(value != getattr(preset, name)):
            fields[name] = value if np.ptp(value) else float(np.max(value))
    sizes = np.concatenate([test.data_bits[test.data_bits > 0] for test in tests])
    if sizes.size and not fills(sizes, preset.max_data_bits):
        fields |= {"min_data_bits": float(sizes.min()), "max_data_bits": float(sizes.max())}
    return fields


def fills(values: Floats, limit: Floats | float) -> bool:
    """Whether `limit` suits the values as a scale: the largest lies between its half and itself."""
    return bool(0.5 <= values.max() / np.max(limit) <= 1.001)


def clipped_shares(gain: Floats, data_bits: Floats, scenario: Scenario, **scaled: Floats) -> dict[str, float]:
    """For each quantity that the scenario's observation would clip, the share of its values that are clipped.

    `scaled` are further quantities, already divided by their scales. A dead link is at the bound by design.
    """
    scaled["data_bits"] = data_bits / data_scale_bits(scenario) - 1
    is_clipped = {name: np.abs(values) > OBSERVATION_LIMIT for name, values in scaled.items()}
    is_clipped["gain"] = (gain > _MOST_GAIN) | ((gain > 0) & (gain < _LEAST_GAIN))
    return {name: float(flags.mean()) for name, flags in is_clipped.items() if flags.any()}
