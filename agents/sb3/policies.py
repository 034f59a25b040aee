"""Stable-Baselines3's policies, with the networks of `networks` in place of their own."""

from typing import Any

import torch
from stable_baselines3.common.distributions import CategoricalDistribution, Distribution
from stable_baselines3.common.policies import ActorCriticPolicy, ContinuousCritic
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn
from torch.distributions import Categorical, Independent

from agents.sb3.mobile_networks import LinkInputs, MobileLayout, UserActor, UserCritic
from agents.sb3.networks import ActionHead, Body, Layout, ValueHead, actor

# SB3 builds its own networks before they are replaced, so those are kept tiny.
_OFF_POLICY: dict[str, Any] = {"net_arch": [1], "optimizer_kwargs": {"fused": True}}


class _Bodies(nn.Module):
    """Stands in for SB3's MlpExtractor."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.forward_actor, self.forward_critic = Body(layout), Body(layout)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)


class PPOPolicy(ActorCriticPolicy):
    mlp_extractor: Any
    action_net: Any

    def __init__(self, *args: Any, layout: Layout, **kwargs: Any) -> None:
        self.layout = layout
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor = _Bodies(self.layout)
        self.action_net, self.value_net = ActionHead(self.layout), ValueHead(self.layout)
        self.log_std = nn.Parameter(torch.full((self.layout.actions_per_row,), float(self.log_std_init)))
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        return self.action_dist.proba_distribution(
            self.action_net(latent_pi), self.log_std.repeat(self.layout.rows)
        )

    def deterministic_actor(self) -> nn.Sequential:
        return actor(self.mlp_extractor.forward_actor, self.action_net, "ppo")


class _ServerChoices(CategoricalDistribution):
    """One categorical for each user, in one tensor. SB3's MultiCategorical has an object for each."""

    distribution: Any

    def proba_distribution(self, action_logits: Tensor) -> "_ServerChoices":
        logits = action_logits.unflatten(1, (-1, self.action_dim))
        self.distribution = Independent(Categorical(logits=logits), 1)
        return self

    def log_prob(self, actions: Tensor) -> Tensor:
        return super().log_prob(actions.view(len(actions), -1))

    def mode(self) -> Tensor:
        return self.distribution.mode


class MobilePolicy(ActorCriticPolicy):
    """For the whole observation of a mobility env, or for one user's block of it."""

    action_net: Any
    value_net: Any

    def __init__(self, *args: Any, layout: MobileLayout, **kwargs: Any) -> None:
        self.layout = layout
        # With no hidden layers of SB3's, the two heads get the extractor's output.
        kwargs["net_arch"] = []
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self._build_mlp_extractor()
        self.features_extractor = LinkInputs(self.layout.n_servers)  # type: ignore[assignment]
        self.pi_features_extractor = self.vf_features_extractor = self.features_extractor
        self.action_net, self.value_net = UserActor(self.layout), UserCritic(self.layout)
        if not self.layout.exact:
            self.log_std = nn.Parameter(torch.full((self.layout.actions_per_user,), float(self.log_std_init)))
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        outputs = self.action_net(latent_pi)
        if self.layout.exact:
            return _ServerChoices(self.layout.n_servers).proba_distribution(outputs)
        return self.action_dist.proba_distribution(outputs, self.log_std.repeat(self.layout.n_users))


def _with_networks(critic: ContinuousCritic, layout: Layout) -> ContinuousCritic:
    for index in range(critic.n_critics):
        critic.q_networks[index] = nn.Sequential(Body(layout, with_action=True), ValueHead(layout))
        critic.add_module(f"qf{index}", critic.q_networks[index])
    return critic


class SoftPolicy(SACPolicy):
    actor: Any

    def __init__(self, *args: Any, layout: Layout, log_std_init: float, **kwargs: Any) -> None:
        self.layout, self.first_log_std = layout, log_std_init
        super().__init__(*args, **kwargs | _OFF_POLICY)

    def make_actor(self, features_extractor: Any = None) -> Any:
        made: Any = super().make_actor(features_extractor)
        made.latent_pi, made.mu = Body(self.layout), ActionHead(self.layout)
        made.log_std = ActionHead(self.layout, self.first_log_std)
        return made

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        return _with_networks(super().make_critic(features_extractor), self.layout)

    def deterministic_actor(self) -> nn.Sequential:
        return actor(self.actor.latent_pi, self.actor.mu, "sac")


class TwinPolicy(TD3Policy):
    def __init__(self, *args: Any, layout: Layout, **kwargs: Any) -> None:
        self.layout = layout
        super().__init__(*args, **kwargs | _OFF_POLICY)

    def make_actor(self, features_extractor: Any = None) -> Any:
        made = super().make_actor(features_extractor)
        made.mu = actor(Body(self.layout), ActionHead(self.layout), "td3")
        return made

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        return _with_networks(super().make_critic(features_extractor), self.layout)

    def deterministic_actor(self) -> nn.Sequential:
        return self.actor.mu
