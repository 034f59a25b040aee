"""A distribution over instances, episodes or workloads."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from dpe_gym.model.episode import Episode, Playback
from dpe_gym.model.instance import Instance
from dpe_gym.model.network import Network, with_implied_mean_gain
from dpe_gym.model.record import portable_text
from dpe_gym.model.workload import Workload
from dpe_gym.scenarios import draws
from dpe_gym.scenarios.mean_gains import implied_mean_gain, mean_gains_at_rest
from dpe_gym.scenarios.parameters import Parameters, own_models
from dpe_gym.scenarios.placement import place
from dpe_gym.scenarios.problems import MOBILITY, STATIC, TASKS, ProblemKind
from dpe_gym.scenarios.timeline import draw_timeline, empty_timeline, slots_drawn
from dpe_gym.scenarios.workloads import draw_workload
from dpe_gym.support import files


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(Parameters):
    """How instances, episodes or workloads are drawn. Get one from `load_scenario`.

    Positions and `gain` are optional and fix the sites. Where they have more rows than `n_users` or
    `n_servers`, each episode takes a random subset, and per-site fields have one value for each row.
    """

    def sample(self, seed: int = 0) -> Instance:
        """Draw an instance: the one that a single env shows after `reset(seed=seed)`.

        Seeds from 2**40 upwards are held out instead: no env draws their instances, whatever its seed.
        """
        if self.problem is not STATIC:
            return Playback(self._episode(seed, n_slots=1)).instance
        keys = draws.seed_key(seed)
        placement = place(self, keys)
        mean_gain = mean_gains_at_rest(self, keys, placement)
        gain, data_bits = placement.first_state(keys, mean_gain, self.fading)
        drawn = Instance(gain=gain[0], mean_gain=mean_gain[0], data_bits=data_bits[0], **placement.network(0))
        return with_implied_mean_gain(drawn, implied_mean_gain(self))

    def sample_episode(self, seed: int = 0) -> Episode:
        """Draw an episode: the one that DPEMobility-v0 plays after `reset(seed=seed)`.

        Seeds from 2**40 upwards are held out, as for `sample`.
        """
        require_problem(self, [MOBILITY], "sample_episode")
        return self._episode(seed, self.episode_length)

    def sample_workload(self, seed: int = 0) -> Workload:
        """Draw a workload: the one that DPETasks-v0 plays after `reset(seed=seed)`.

        Seeds from 2**40 upwards are held out, as for `sample`.
        """
        require_problem(self, [TASKS], "sample_workload")
        return draw_workload(self, draws.seed_key(seed))

    def _content(self) -> dict[str, Any]:
        return super()._content() | world_of(self)

    @functools.cached_property
    def _digest_of_draws(self) -> str:
        """A digest of what two seeds draw. Refuses a user's function that has randomness of its own."""
        first, second, first_again = (drawn_digest(draw_test(self, seed)) for seed in (0, 1, 0))
        if first != first_again:
            names = " or ".join(f"the {field} {model.name!r}" for field, model in own_models(self).items())
            raise ValueError(f"one seed gave two different worlds; {names} must draw only from its rng")
        return files.digest(first, second)

    def _episode(self, seed: int, n_slots: int) -> Episode:
        keys = draws.seed_key(seed)
        placement = place(self, keys)
        # What a function draws depends on how many slots it is asked for, so it is always asked for all.
        n_drawn = n_slots if self.movement is None and self.channel is None else slots_drawn(self)
        timeline = empty_timeline(1, n_drawn, self.n_users, self.n_servers, with_mean_gain=True)
        first_server = draw_timeline(self, keys, placement, timeline, np.arange(1))
        fields = placement.network(0) | {
            name: array[0, :n_slots] for name, array in timeline._asdict().items()
        }
        state_bits = np.broadcast_to(placement.state_bits, first_server.shape)
        drawn = Episode(first_server=first_server[0], state_bits=state_bits[0], slot_s=self.slot_s, **fields)
        return with_implied_mean_gain(drawn, implied_mean_gain(self))


def draw_test(scenario: Scenario, seed: int) -> Network:
    """Draw an Instance, an Episode or a Workload, as the scenario's problem has it."""
    return getattr(scenario, scenario.problem.sampler)(seed)


def world_of(scenario: Scenario) -> dict[str, str]:
    """A digest for each field that holds a user's function.

    The digest is of what the function draws, not of its text, and so covers any file that it reads.
    """
    return {field: scenario._digest_of_draws[:16] for field in own_models(scenario)}


def drawn_digest(drawn: Network) -> str:
    """A digest of a drawn test, like `portable_digest` but tolerant of float32 rounding errors."""
    return files.digest(
        *(portable_text(name, value, coarseness=1e3) for name, value in drawn._values().items())
    )


def require_problem(scenario: Scenario, kinds: Collection[ProblemKind], what: str) -> None:
    """Raise a ValueError, which names `what`, unless the scenario is of one of these problems."""
    if scenario.problem not in kinds:
        needed = " or ".join(f"a {kind} scenario, such as {kind.preset}" for kind in kinds)
        raise ValueError(
            f"scenario {scenario.name!r} {scenario.problem.trait}, one for {scenario.problem.env_id}; "
            f"{what} needs {needed}"
        )


def refuse_own_draws(scenario: Scenario) -> None:
    """Raise a ValueError if a subclass overrides a sampler, as the envs would ignore that."""
    for name in (kind.sampler for kind in ProblemKind):
        if getattr(type(scenario), name) is not getattr(Scenario, name):
            raise ValueError(
                f"{type(scenario).__name__} overrides {name}, which the envs cannot follow; "
                "pass your world to load_scenario as movement= and channel= functions, "
                "or your episodes to benchmark as tests="
            )
