"""A distribution over instances, or over episodes."""

import dataclasses

import numpy as np

from dpe_gym.model.episode import Episode, Playback
from dpe_gym.model.instance import Instance
from dpe_gym.scenarios import draws
from dpe_gym.scenarios.parameters import Parameters
from dpe_gym.scenarios.placement import place
from dpe_gym.scenarios.timeline import draw_timeline, empty_timeline


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(Parameters):
    """How instances or episodes are drawn. Get one from `load_scenario`; the defaults are the paper's.

    Positions and `gain` are optional and fix the sites. Where they have more rows than `n_users` or
    `n_servers`, each episode takes a random subset, and per-site fields have one value for each row.
    """

    def sample(self, seed: int = 0) -> Instance:
        """Draw an instance: the one that a single env shows after `reset(seed=seed)`.

        Seeds from 2**40 upwards are held out instead: no env draws their instances, whatever its seed.
        """
        if self.mobile:
            return Playback(self._episode(seed, n_slots=1)).instance
        keys = draws.seed_key(seed)
        placement = place(self, keys)
        gain, data_bits = placement.first_state(keys, self.fading)
        return Instance(gain=gain[0], data_bits=data_bits[0], **placement.network(0))

    def sample_episode(self, seed: int = 0) -> Episode:
        """Draw an episode: the one that DPEMobility-v0 plays after `reset(seed=seed)`.

        Seeds from 2**40 upwards are held out, as for `sample`.
        """
        require_mobile(self, "sample_episode")
        return self._episode(seed, self.episode_length)

    def _episode(self, seed: int, n_slots: int) -> Episode:
        keys = draws.seed_key(seed)
        placement = place(self, keys)
        timeline = empty_timeline(1, n_slots, self.n_users, self.n_servers)
        first_server = draw_timeline(self, keys, placement, timeline, np.arange(1))
        fields = placement.network(0) | {name: array[0] for name, array in timeline._asdict().items()}
        state_bits = np.broadcast_to(placement.state_bits, first_server.shape)
        return Episode(first_server=first_server[0], state_bits=state_bits[0], slot_s=self.slot_s, **fields)


def require_mobile(scenario: Scenario, what: str) -> None:
    if not scenario.mobile:
        raise ValueError(
            f"scenario {scenario.name!r} is static, one for DPE-v0; {what} needs a mobility scenario: "
            "start from the preset commute, festival or metro, or set state_bits"
        )
