"""A distribution over instances."""

import dataclasses

from dpe_gym.model.instance import Instance
from dpe_gym.scenarios import draws
from dpe_gym.scenarios.parameters import Parameters
from dpe_gym.scenarios.placement import place


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(Parameters):
    """How instances are drawn. Get one from `load_scenario`; the defaults are the paper's setting.

    Positions and `gain` are optional and fix the sites. Where they have more rows than `n_users` or
    `n_servers`, each episode takes a random subset, and per-site fields have one value for each row.
    """

    def sample(self, seed: int = 0) -> Instance:
        """Draw an instance: the one that a single env shows after `reset(seed=seed)`.

        Seeds from 2**40 upwards are held out instead: no env draws their instances, whatever its seed.
        """
        keys = draws.seed_key(seed)
        placement = place(self, keys)
        gain, data_bits = placement.first_state(keys, self.fading)
        return placement.instance(0, gain[0], data_bits[0])
