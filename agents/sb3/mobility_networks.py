"""The networks of ppo and ippo on the mobility problem, and the SB3 policy that holds them."""

import math
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.distributions import CategoricalDistribution, Distribution
from torch import Tensor, nn
from torch.distributions import Categorical, Independent

from agents.sb3.policies import OnPolicy
from dpe_gym.envs.mobility.observation import PER_SERVER, entries_per_user
from dpe_gym.model.allocation import RATIOS

# A user's block of the observation has this many entries for each server, and then as many for itself.
_ENTRIES, _DELAY = len(PER_SERVER), PER_SERVER.index("migration_delay")
# A link's inputs, in the order that trained weights depend on.
_INPUTS = (
    "is_host",
    *PER_SERVER,
    *(f"{name}_minus_host" for name in PER_SERVER),
    *("data", "user_from_centre", "speed", "heading_outwards"),
)
_N_INPUTS, _IS_HOST = len(_INPUTS), _INPUTS.index("is_host")
# An untrained policy moves a user in about one slot of 20. Moving at random earns next to nothing.
_STAY_LOGIT, _STAY_SCORE = 3.0, 1.1


class MobilityLayout(NamedTuple):
    n_users: int
    n_servers: int
    per_user: bool  # one network that all users share, or SB3's MlpPolicy
    width: int
    exact: bool  # the action is the servers alone, as under ExactResources

    @property
    def block(self) -> int:
        """The length of one user's observation."""
        return entries_per_user(self.n_servers)

    @property
    def actions_per_user(self) -> int:
        return self.n_servers + (0 if self.exact else len(RATIOS))


class LinkInputs(nn.Module):
    """From the blocks of any number of users to inputs (M, B, users, _N_INPUTS).

    The host is not observed as such: it is the server with the least migration delay. Servers come first
    in every shape, because torch is slow along a short last axis.
    """

    def __init__(self, n_servers: int) -> None:
        super().__init__()
        self.n_servers = n_servers

    def forward(self, observation: Tensor) -> Tensor:
        blocks = observation.view(len(observation), -1, self.n_servers + 1, _ENTRIES)
        entries = blocks.permute(3, 2, 0, 1).contiguous()
        links, (data, x, y, velocity_x, velocity_y) = entries[:, :-1], entries[:, -1]
        least_delay = (links[_DELAY] == links[_DELAY].amin(0)).float()
        host = least_delay / least_delay.sum(0)
        minus_host = 2 * (links - (host * links).sum(1, keepdim=True))
        # The gains tell where the servers are, so only what no rotation changes is taken from the rest.
        speed = torch.hypot(velocity_x, velocity_y)
        outwards = (x * velocity_x + y * velocity_y) / (speed + 1e-6)
        from_centre = 2 * torch.hypot(x, y) - 1
        own = torch.stack([data, from_centre, speed, 2 * outwards])
        own = own[:, None].expand(-1, self.n_servers, -1, -1)
        return torch.cat([host[None], links, minus_host, own]).permute(1, 2, 3, 0).contiguous()


def _pooled(inputs: Tensor, hidden: Tensor) -> Tensor:
    """For each user, the hidden units of its link to its host, joined to their mean over all its links."""
    return torch.cat([(inputs[..., _IS_HOST, None] * hidden).sum(0), hidden.mean(0)], 2)


class UserActor(nn.Module):
    """From link inputs to each user's logits or mean action. No user sees another's."""

    def __init__(self, layout: MobilityLayout) -> None:
        super().__init__()
        width = layout.width
        self.first, self.second = nn.Linear(_N_INPUTS, width), nn.Linear(width, width, bias=False)
        self.pooled, self.score = nn.Linear(2 * width, width), nn.Linear(width, 1, bias=False)
        nn.init.normal_(self.score.weight, std=0.01)
        self.ratios, self._stay = None, _STAY_LOGIT + math.log(max(layout.n_servers - 1, 1))
        if not layout.exact:
            self.ratios, self._stay = nn.Linear(2 * width, len(RATIOS)), _STAY_SCORE
            nn.init.zeros_(self.ratios.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = self.first(inputs).relu()
        pooled = _pooled(inputs, hidden)
        scores = self.score((self.second(hidden) + self.pooled(pooled)).relu()).squeeze(3)
        scores = (scores + self._stay * (inputs[..., _IS_HOST] - 0.5)).permute(1, 2, 0)
        if self.ratios is None:
            return scores.flatten(1)
        return torch.cat([scores, self.ratios(pooled)], 2).flatten(1)


class UserCritic(nn.Module):
    """From link inputs to one value. It is a sum over the users in the observation, as DPE is."""

    def __init__(self, layout: MobilityLayout) -> None:
        super().__init__()
        width = layout.width
        self.first = nn.Linear(_N_INPUTS, width)
        self.head = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        values = self.head(_pooled(inputs, self.first(inputs).relu()))
        return values.sum(1) / values.shape[1] ** 0.5


def actor(layout: MobilityLayout) -> nn.Module:
    """What a saved agent holds. The MLP has the shape of the actor in SB3's MlpPolicy."""
    if layout.per_user:
        return nn.Sequential(LinkInputs(layout.n_servers), UserActor(layout))
    width = layout.width
    return nn.Sequential(
        nn.Linear(layout.n_users * layout.block, width),
        nn.Tanh(),
        nn.Linear(width, width),
        nn.Tanh(),
        nn.Linear(width, layout.n_users * layout.actions_per_user),
    )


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


class MobilityPolicy(OnPolicy):
    """PPO's policy for the whole observation of a mobility env, or for one user's block of it."""

    def build_networks(self) -> None:
        self.features_extractor = LinkInputs(self.layout.n_servers)  # type: ignore[assignment]
        self.pi_features_extractor = self.vf_features_extractor = self.features_extractor
        self.action_net, self.value_net = UserActor(self.layout), UserCritic(self.layout)
        if not self.layout.exact:
            self.log_std = nn.Parameter(torch.full((self.layout.actions_per_user,), float(self.log_std_init)))

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        outputs = self.action_net(latent_pi)
        if self.layout.exact:
            return _ServerChoices(self.layout.n_servers).proba_distribution(outputs)
        return self.action_dist.proba_distribution(outputs, self.log_std.repeat(self.layout.n_users))

    def deterministic_actor(self) -> nn.Module:
        return nn.Sequential(self.features_extractor, self.action_net)
