"""A network over the user-server grid, with a score for each link and a value for each user.

It is equivariant to the order of users and of servers, and lighter than gnn's, as it runs in every slot.
"""

import math

import torch
from torch import Tensor, nn

from agents.gnn_mobile.features import N_FEATURES, host_mask

# An untrained network moves a user with odds of exp(-this). Moving at random earns next to nothing.
_STAY_LOGIT = 2.5


class _Layer(nn.Module):
    """Pools over a user's links and a server's users, weighted by the current probability of each link."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.link = nn.Linear(width, width, bias=False)
        self.user = nn.Linear(width, width)
        self.server = nn.Sequential(nn.Linear(width + 2, width), nn.ReLU(), nn.Linear(width, width))
        self.score = nn.Linear(width, 1, bias=False)
        nn.init.normal_(self.score.weight, std=0.02)

    def forward(self, hidden: Tensor, scores: Tensor, hosted: Tensor) -> tuple[Tensor, Tensor]:
        """`hidden` is (B, M, N, width), `scores` (B, M, N), and `hosted` (B, M, 1) counts users."""
        probability = scores.softmax(1)
        weighted, count = probability[..., None] * hidden, probability.sum(2, keepdim=True)
        # The change in a server's load lets users see that too many of them are about to move there.
        loads = [4 * ((count + 1) / (hosted + 1)).log(), 2 / (count + 1)]
        server = self.server(torch.cat([weighted.sum(2) / (count + 1), *loads], 2))
        mixed = self.link(hidden) + self.user(weighted.sum(1))[:, None]
        hidden = mixed.add_(server[:, :, None]).add_(hidden).relu_()
        return hidden, scores + self.score(hidden).squeeze(3)


class MobileNetwork(nn.Module):
    """Servers come before users in every shape: torch is slow along a short last axis."""

    revision = 1  # a pickle of version 1.1 has no such attribute

    def __init__(self, width: int, layers: int, revision: int = 1) -> None:
        super().__init__()
        self.width, self.revision = width, revision
        self.embed = nn.Linear(N_FEATURES[revision], width)
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))
        self.critic = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), nn.Linear(width, 1))
        if revision > 1:
            self.forecast = nn.Linear(width, 1)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Association scores (B, M, N), and what `values` needs to know of each link."""
        is_host, n_servers = host_mask(features), features.shape[1]
        hidden, hosted = self.embed(features).relu(), is_host.sum(2, keepdim=True)
        scores = is_host * (_STAY_LOGIT + math.log(max(n_servers - 1, 1)))
        for layer in self.layers:
            hidden, scores = layer(hidden, scores, hosted)
        return scores, hidden

    def values(self, features: Tensor, hidden: Tensor) -> Tensor:
        """Each user's expected reward for a slot, (B, N), averaged over the discounted future."""
        on_host = (host_mask(features)[..., None] * hidden).sum(1)
        return self.critic(torch.cat([on_host, hidden.mean(1)], 2)).squeeze(2) / 5 + 0.3

    def future_link_values(self, hidden: Tensor) -> Tensor:
        """(B, M, N), the discounted mean of each link's `active_link_values` from the next slot on.

        Only training asks for it. Every link gives an example, so it teaches far faster than rewards do.
        """
        return self.forecast(hidden).squeeze(3) / 2 + 0.3
