"""The networks inside the PPO, SAC and TD3 policies."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dpe_gym.model.allocation import RATIOS


class Layout(NamedTuple):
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

    def __init__(self, layout: Layout, *, with_action: bool = False) -> None:
        super().__init__()
        self.layout = layout
        inputs = layout.n_users // layout.rows * (layout.n_servers + 1) + with_action * layout.actions_per_row
        self.first = nn.Linear(inputs, layout.width, bias=False)
        # Lets users with equal observations act differently, which spreads them over the servers.
        self.row_bias = nn.Parameter(torch.zeros(layout.rows, layout.width))
        self.second = nn.Linear(layout.width, layout.width)
        self.pooled = nn.Linear(layout.width, layout.width, bias=False) if layout.per_user else None

    def forward(self, flat: Tensor) -> Tensor:
        """`flat` is the observation, followed by the action if this is a critic."""
        n_users, n_servers, _, _ = self.layout
        parts = flat.tensor_split([n_users * n_servers, n_users * (n_servers + 1)], dim=1)
        rows = torch.cat(
            [part.unflatten(1, (self.layout.rows, -1)) for part in parts if part.shape[1]], dim=2
        )
        hidden = (self.first(rows) + self.row_bias).relu()
        mixed = self.second(hidden)
        return (mixed if self.pooled is None else mixed + self.pooled(hidden.mean(1, keepdim=True))).relu()


class ActionHead(nn.Linear):
    """From a Body to the flat action. It starts near 0."""

    def __init__(self, layout: Layout, bias: float = 0.0) -> None:
        super().__init__(layout.width, layout.actions_per_row)
        nn.init.orthogonal_(self.weight, gain=0.01)
        nn.init.constant_(self.bias, bias)

    def forward(self, hidden: Tensor) -> Tensor:
        return super().forward(hidden).flatten(1)


class ValueHead(nn.Linear):
    """From a Body to one value: a sum over users, as DPE is."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.width, 1)

    def forward(self, hidden: Tensor) -> Tensor:
        return super().forward(hidden.mean(1)) * hidden.shape[1] ** 0.5


def actor(body: Body, head: ActionHead, algo: str) -> nn.Sequential:
    """Observation to deterministic action: what a saved agent holds."""
    return nn.Sequential(body, head, nn.Hardtanh() if algo == "ppo" else nn.Tanh())
