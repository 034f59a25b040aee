"""Base classes for Stable-Baselines3 policies that hold our networks in place of SB3's own.

Each subclass has `deterministic_actor()`, the part of it that a saved agent holds.
"""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule


class OnPolicy(ActorCriticPolicy):
    """A policy for PPO. `n_sizes` is the number of sizes of CPU unit, which only the task problem has."""

    mlp_extractor: Any
    action_net: Any
    value_net: Any

    def __init__(self, *args: Any, layout: Any, n_sizes: int = 0, **kwargs: Any) -> None:
        self.layout, self.n_sizes = layout, n_sizes
        # With no hidden layers of SB3's, the two heads get the features extractor's output.
        kwargs["net_arch"] = []
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self._build_mlp_extractor()
        self.build_networks()
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def build_networks(self) -> None:
        """Set `action_net`, `value_net` and whatever else the policy learns."""
        raise NotImplementedError


class OffPolicy:
    """A mixin for the policies of SAC, TD3 and DQN, with the arguments of `OnPolicy`."""

    def __init__(self, *args: Any, layout: Any, n_sizes: int = 0, **kwargs: Any) -> None:
        self.layout, self.n_sizes = layout, n_sizes
        # SB3 builds its own networks before they are replaced, so those are kept tiny.
        kwargs.update(net_arch=[1], optimizer_kwargs={"fused": True})
        super().__init__(*args, **kwargs)
