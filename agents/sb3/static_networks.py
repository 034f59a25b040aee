"""The networks of ppo, sac and td3 on the static problem, and the SB3 policies that hold them."""

from typing import Any, NamedTuple

import torch
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from agents.sb3.policies import OffPolicy, OnPolicy
from dpe_gym.model.allocation import RATIOS


class StaticLayout(NamedTuple):
    """How a network reads the flat observation: a row for each user, or all of it as one row (an MLP)."""

    n_users: int
    n_servers: int
    per_user: bool
    width: int

    @property
    def rows(self) -> int:
        return self.n_users if self.per_user else 1

    @property
    def actions_per_row(self) -> int:
        return self.n_users // self.rows * (self.n_servers + len(RATIOS))


class Body(nn.Module):
    """Two hidden layers, (B, rows, width). Users share the weights, and see the mean over all users."""

    def __init__(self, layout: StaticLayout, *, with_action: bool = False) -> None:
        super().__init__()
        self.layout = layout
        inputs = layout.n_users // layout.rows * (layout.n_servers + 1)
        if with_action:
            inputs += layout.actions_per_row
        self.first = nn.Linear(inputs, layout.width, bias=False)
        # Lets users with equal observations act differently, which spreads them over the servers.
        self.row_bias = nn.Parameter(torch.zeros(layout.rows, layout.width))
        self.second = nn.Linear(layout.width, layout.width)
        self.pooled = nn.Linear(layout.width, layout.width, bias=False) if layout.per_user else None

    def forward(self, flat: Tensor) -> Tensor:
        """`flat` is the observation, followed by the action if this is a critic."""
        n_users, n_servers, _, _ = self.layout
        # The gains, the data sizes and the action, which is empty for an actor.
        parts = flat.tensor_split([n_users * n_servers, n_users * (n_servers + 1)], dim=1)
        by_row = [part.unflatten(1, (self.layout.rows, -1)) for part in parts if part.shape[1]]
        hidden = (self.first(torch.cat(by_row, dim=2)) + self.row_bias).relu()
        mixed = self.second(hidden)
        if self.pooled is not None:
            mixed = mixed + self.pooled(hidden.mean(1, keepdim=True))
        return mixed.relu()


class ActionHead(nn.Linear):
    """From a Body to the flat action. It starts near 0."""

    def __init__(self, layout: StaticLayout, bias: float = 0.0) -> None:
        super().__init__(layout.width, layout.actions_per_row)
        nn.init.orthogonal_(self.weight, gain=0.01)
        nn.init.constant_(self.bias, bias)

    def forward(self, hidden: Tensor) -> Tensor:
        return super().forward(hidden).flatten(1)


class ValueHead(nn.Linear):
    """From a Body to one value: a sum over users, as DPE is."""

    def __init__(self, layout: StaticLayout) -> None:
        super().__init__(layout.width, 1)

    def forward(self, hidden: Tensor) -> Tensor:
        return super().forward(hidden.mean(1)) * hidden.shape[1] ** 0.5


def actor(body: Body, head: ActionHead, algo: str) -> nn.Sequential:
    """Observation to deterministic action: what a saved agent holds."""
    return nn.Sequential(body, head, nn.Hardtanh() if algo == "ppo" else nn.Tanh())


class _Bodies(nn.Module):
    """Stands in for SB3's MlpExtractor."""

    def __init__(self, layout: StaticLayout) -> None:
        super().__init__()
        self.forward_actor, self.forward_critic = Body(layout), Body(layout)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)


class _PPOPolicy(OnPolicy):
    def build_networks(self) -> None:
        self.mlp_extractor = _Bodies(self.layout)
        self.action_net, self.value_net = ActionHead(self.layout), ValueHead(self.layout)
        self.log_std = nn.Parameter(torch.full((self.layout.actions_per_row,), float(self.log_std_init)))

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        log_std = self.log_std.repeat(self.layout.rows)
        return self.action_dist.proba_distribution(self.action_net(latent_pi), log_std)

    def deterministic_actor(self) -> nn.Module:
        return actor(self.mlp_extractor.forward_actor, self.action_net, "ppo")


class _WithCritics(OffPolicy):
    """The critics that SAC and TD3 have in common."""

    def make_critic(self, features_extractor: Any = None) -> Any:
        critic = super().make_critic(features_extractor)  # type: ignore[misc]
        for index in range(critic.n_critics):
            critic.q_networks[index] = nn.Sequential(
                Body(self.layout, with_action=True), ValueHead(self.layout)
            )
            critic.add_module(f"qf{index}", critic.q_networks[index])
        return critic


class _SACPolicy(_WithCritics, SACPolicy):
    actor: Any

    def make_actor(self, features_extractor: Any = None) -> Any:
        made: Any = super().make_actor(features_extractor)
        made.latent_pi, made.mu = Body(self.layout), ActionHead(self.layout)
        made.log_std = ActionHead(self.layout, self.actor_kwargs["log_std_init"])  # type: ignore[arg-type]
        return made

    def deterministic_actor(self) -> nn.Module:
        return actor(self.actor.latent_pi, self.actor.mu, "sac")


class _TD3Policy(_WithCritics, TD3Policy):
    def make_actor(self, features_extractor: Any = None) -> Any:
        made = super().make_actor(features_extractor)
        made.mu = actor(Body(self.layout), ActionHead(self.layout), "td3")
        return made

    def deterministic_actor(self) -> nn.Module:
        return self.actor.mu


POLICIES = {"ppo": _PPOPolicy, "sac": _SACPolicy, "td3": _TD3Policy}
