"""Where the states of DPE-v0 come from."""

from typing import Any

import numpy as np

from dpe_gym.envs import kernel, observations
from dpe_gym.envs.coding import Floats32
from dpe_gym.envs.engine import Engine
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios.draws import Keys
from dpe_gym.scenarios.placement import Placement, path_gain
from dpe_gym.scenarios.problems import STATIC
from dpe_gym.scenarios.scenario import Scenario
from dpe_gym.support.checks import Ints


class StaticEngine(Engine):
    """Sites stay where they are, and each step draws new fading and data sizes."""

    problem = STATIC
    option, option_type, info_keys = "instance", Instance, ("local_dpe", "server_dpe")
    _kernel = staticmethod(kernel.step)

    def __init__(self, scenario: Scenario, count: int) -> None:
        super().__init__(scenario, count)
        self._scale_bits = observations.data_scale_bits(scenario)
        self._mean_gain = np.empty(self.gain.shape)
        self._data_range = np.empty((*self.data_bits.shape, 2))

    def observe(self) -> Floats32:
        observed, levels = np.empty(self._observation_shape, np.float32), np.empty(self.gain.size, np.float32)
        observations.write_observations(self.gain, self.data_bits, self._scale_bits, levels, observed)
        return observed

    def _draw(self, rows: Ints, keys: Keys, placement: Placement) -> None:
        self._mean_gain[rows], self._data_range[rows] = placement.mean_gain, placement.data_range
        self.gain[rows], self.data_bits[rows] = placement.first_state(keys, self.scenario.fading)
        if len(self.host):
            self.host[rows], self.migration_delay_s[rows] = -1, 0.0

    def _take(self, row: int, given: Instance) -> Instance:
        self._mean_gain[row] = self.gain[row] = given.gain
        self.data_bits[row] = given.data_bits
        users, servers = given.user_position_m, given.server_position_m
        if users is not None and servers is not None and self.scenario.gain is None:
            self._mean_gain[row] = path_gain(self.scenario, users[None], servers[None])[0] * (given.gain > 0)
        if given.host is not None or given.migration_delay_s.any():
            if not len(self.host):
                self._add_hosts()
            self.host[row] = -1 if given.host is None else given.host
            self.migration_delay_s[row] = given.migration_delay_s
        return given

    def _own_arguments(self) -> tuple[Any, ...]:
        levels = np.empty(self._scratch[0].size * self.scenario.n_servers, np.float32)
        return self._mean_gain, self._data_range, self.keys, self.scenario.fading, self._scale_bits, levels
