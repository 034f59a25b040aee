"""The engine of DPE-v0."""

from typing import Any

import numpy as np
from gymnasium import spaces

from dpe_gym.envs.common.allocation_engine import AllocationEngine
from dpe_gym.envs.common.observation import clipped_shares, data_scale_bits
from dpe_gym.envs.static import kernel, observation
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.mean_gains import mean_gain_of, mean_gains_at_rest
from dpe_gym.scenarios.placement import Placement
from dpe_gym.scenarios.problems import STATIC
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Ints


class StaticEngine(AllocationEngine):
    """Sites stay where they are, and each step draws new fading and data sizes."""

    problem = STATIC
    option, option_type, info_keys = "instance", Instance, ("local_dpe", "server_dpe")
    _kernel = staticmethod(kernel.step)

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        self._scale_bits = data_scale_bits(scenario)
        self._mean_gain = np.empty(self.gain.shape)
        self._data_range = np.empty((*self.data_bits.shape, 2))

    def observation_space(self) -> "spaces.Box[Any]":
        return observation.observation_space(self.scenario)

    def saturated_shares(self, given: Instance) -> dict[str, float]:
        return observation.saturated_shares(given, self.scenario)

    def drawn_saturated_shares(self, rows: Ints) -> dict[str, float]:
        return clipped_shares(self.gain[rows], self.data_bits[rows], self.scenario)

    def snapshot(self, row: int) -> dict[str, Any]:
        """A given instance keeps its own mean gain, or its lack of one."""
        own = {} if row in self._given else {"mean_gain": self._mean_gain[row].copy()}
        return super().snapshot(row) | own

    def _draw(self, rows: Ints, keys: Keys, placement: Placement) -> None:
        mean_gain = mean_gains_at_rest(self.scenario, keys, placement)
        self._mean_gain[rows], self._data_range[rows] = mean_gain, placement.data_range
        self.gain[rows], self.data_bits[rows] = placement.first_state(keys, mean_gain, self.scenario.fading)
        if len(self.host):
            self.host[rows], self.migration_delay_s[rows] = -1, 0.0

    def _load_given(self, row: int, given: Instance) -> Instance:
        self.gain[row], self.data_bits[row] = given.gain, given.data_bits
        self._mean_gain[row] = (
            mean_gain_of(given, self.scenario) if self.scenario.gain is None else given.gain
        )
        if given.host is not None or given.migration_delay_s.any():
            if not len(self.host):
                self._add_hosts()
            self.host[row] = -1 if given.host is None else given.host
            self.migration_delay_s[row] = given.migration_delay_s
        return given

    def _kernel_inputs(self, group_size: int) -> kernel.DrawInputs:
        return kernel.DrawInputs(
            keys=self.keys,
            mean_gain=self._mean_gain,
            data_range=self._data_range,
            fading=self.scenario.fading,
            scale_bits=self._scale_bits,
            levels=np.empty(group_size * self.gain[0].size, np.float32),
        )
