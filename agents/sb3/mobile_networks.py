"""The networks of ppo and ippo on mobility scenarios."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dpe_gym.envs.mobility.observation import PER_SERVER, entries_per_user
from dpe_gym.model.allocation import RATIOS

# A user's block of the observation has this many entries for each server, and then as many for itself.
_ENTRIES, _DELAY = len(PER_SERVER), PER_SERVER.index("migration_delay")
# A link's inputs, in the order that trained weights depend on.
_INPUTS = (
    "is_host",
    *PER_SERVER,
    *(f"{name}_less_hosts" for name in PER_SERVER),
    *("data", "user_from_centre", "speed", "heading_outwards"),
)
_N_INPUTS, _IS_HOST = len(_INPUTS), _INPUTS.index("is_host")
# An untrained policy moves a user in about one slot of 20. Moving at random earns next to nothing.
_STAY_LOGIT, _STAY_SCORE = 3.0, 1.1


class MobileLayout(NamedTuple):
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
        soonest = (links[_DELAY] == links[_DELAY].amin(0)).float()
        host = soonest / soonest.sum(0)
        against_host = 2 * (links - (host * links).sum(1, keepdim=True))
        # The gains tell where the servers are, so only what no rotation changes is taken from the rest.
        speed = torch.hypot(velocity_x, velocity_y)
        outwards = (x * velocity_x + y * velocity_y) / (speed + 1e-6)
        from_centre = 2 * torch.hypot(x, y) - 1
        own = torch.stack([data, from_centre, speed, 2 * outwards])
        own = own[:, None].expand(-1, self.n_servers, -1, -1)
        return torch.cat([host[None], links, against_host, own]).permute(1, 2, 3, 0).contiguous()


def _pooled(inputs: Tensor, hidden: Tensor) -> Tensor:
    """For each user, its host's units beside the mean over its links."""
    return torch.cat([(inputs[..., _IS_HOST, None] * hidden).sum(0), hidden.mean(0)], 2)


class UserActor(nn.Module):
    """From link inputs to each user's logits or mean action. No user sees another's."""

    def __init__(self, layout: MobileLayout) -> None:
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
    """A sum over the users in the observation, as DPE is."""

    def __init__(self, layout: MobileLayout) -> None:
        super().__init__()
        width = layout.width
        self.first = nn.Linear(_N_INPUTS, width)
        self.head = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        values = self.head(_pooled(inputs, self.first(inputs).relu()))
        return values.sum(1) / values.shape[1] ** 0.5


def mobile_actor(layout: MobileLayout) -> nn.Module:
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
