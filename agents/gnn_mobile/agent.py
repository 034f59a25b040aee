"""A trained gnn_mobile policy."""

import copy
from typing import Self

import numpy as np
import torch

from agents import legacy
from agents.gnn.agent import GraphAgent
from agents.gnn_mobile.features import host_mask, link_features
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.network import MobileNetwork
from agents.gnn_mobile.slots import Slots
from agents.table import EXACT_RESOURCES, PER_USER_REWARDS
from dpe_gym import Allocation, Instance, Scenario
from solvers.optimal.sharing import share_exactly

# In training, a user with a chance of a third to move does so within a few slots. By its likeliest action it
# never would, so this is taken off the host's logit. By revision; both are from validation episodes.
_HOST_PENALTY = {1: legacy.MOBILE_HOST_PENALTY, 2: 0.5}


class MobileGridAgent(GraphAgent):
    """Chooses servers in one forward pass, on any network. Resources are then shared exactly.

    Of `scenario`, it reads the path loss and the length of a slot, which an instance does not hold.
    It remembers the slots since `reset`, so each env needs an agent of its own.
    """

    algo = "gnn_mobile"
    given = (EXACT_RESOURCES, PER_USER_REWARDS)
    _memory: Memory | None = None
    _latest: tuple[Instance, Allocation] | None = None

    def __init__(self, network: MobileNetwork, scenario: Scenario) -> None:
        self.network, self.scenario = network, scenario
        self.reset()

    def observing(self, scenario: Scenario) -> Self:
        agent = copy.copy(self)
        agent.scenario = scenario
        agent.reset()
        return agent

    def reset(self) -> None:
        """Call before each episode. A slot of another size, or with servers elsewhere, also starts anew."""
        self._memory = Memory(self.scenario) if self.network.revision > 1 else None
        self._latest = None

    def allocate(self, instance: Instance) -> Allocation:
        self.check_size(instance.n_users, instance.n_servers)
        if self._latest is not None:
            before, allocation = self._latest
            # A slot that is shown twice must enter the memory once.
            if _same(before, instance, ("gain", "host")) and before.to_dict() == instance.to_dict():
                return allocation
            if not _same(before, instance, ("n_users", "n_servers", "server_position_m")):
                self.reset()
        features, _ = link_features(Slots.of(instance), self.scenario, self._memory)
        with torch.inference_mode():
            scores, _ = self.network(features)
        (logits,) = scores - _HOST_PENALTY[self.network.revision] * host_mask(features)
        allocation = share_exactly(instance, logits.argmax(0).numpy())
        self._latest = instance, allocation
        return allocation


def _same(first: Instance, second: Instance, fields: tuple[str, ...]) -> bool:
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in fields)
