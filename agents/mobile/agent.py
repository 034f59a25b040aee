"""A trained gnn_mobile policy."""

import copy
from typing import Any, Self

import torch

from agents.gnn.agent import check_links
from agents.mobile.features import Slots, host_mask, link_features
from agents.mobile.network import MobileNetwork
from agents.table import EXACT_RESOURCES, PER_USER_REWARDS
from dpe_gym import Allocation, Instance, Scenario
from solvers.optimal.sharing import share_exactly

# In training, a user with a chance of a third to move does so within a few slots. By its likeliest action it
# never would, so this is taken off the host's logit.
_EAGERNESS = 1.5


class MobileGridAgent:
    """Chooses servers in one forward pass, on any network. Resources are then shared exactly.

    Of `scenario`, it reads the path loss and the length of a slot, which an instance does not hold.
    """

    algo = "gnn_mobile"
    given = (EXACT_RESOURCES, PER_USER_REWARDS)

    def __init__(self, network: MobileNetwork, scenario: Scenario) -> None:
        self.network, self.scenario = network, scenario

    def observing(self, scenario: Scenario) -> Self:
        agent = copy.copy(self)
        agent.scenario = scenario
        return agent

    def description(self) -> dict[str, Any]:
        shape = {"width": self.network.width, "layers": len(self.network.layers)}
        return {"network": shape, "normalisation": {}}

    def check_size(self, n_users: int, n_servers: int) -> None:
        check_links(self.algo, n_users, n_servers)

    def reset(self) -> None:
        """It keeps nothing from one slot to the next."""

    def allocate(self, instance: Instance) -> Allocation:
        self.check_size(instance.n_users, instance.n_servers)
        features, _ = link_features(Slots.of(instance), self.scenario)
        with torch.inference_mode():
            scores, _ = self.network(features)
        (logits,) = scores - _EAGERNESS * host_mask(features)
        return share_exactly(instance, logits.argmax(0).numpy())
