"""A network over the user-server grid, equivariant to the order of users and of servers."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from agents.gnn.problems import (
    N_FEATURES,
    N_FEATURES_OF_REVISION_1,
    Problems,
    Ratios,
    chosen,
    chosen_links,
    user_columns,
)


class _Layer(nn.Module):
    """Pools over rows and columns, weighted by the current chance that a user picks a server."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.link = nn.Linear(width, width)
        self.user = nn.Linear(width, width, bias=False)
        self.server = nn.Sequential(nn.Linear(2 * width + 2, width), nn.SiLU())
        self.to_link = nn.Linear(2 * width, width + 1, bias=False)
        self.out = nn.Linear(width, width)
        self.score = nn.Linear(width, 1, bias=False)
        for last in (self.out.weight, self.score.weight):
            nn.init.normal_(last, std=0.02)

    def forward(self, hidden: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """`hidden` is (B, N, M, width) and `scores` (B, N, M, 1)."""
        _, n_users, n_servers, _ = hidden.shape
        chance, normed = scores.softmax(2), self.norm(hidden)
        weighted, count = chance * normed, chance.sum(1, keepdim=True)
        load = (count + 0.5) / (n_users / n_servers + 0.5)
        members = weighted.sum(1, keepdim=True) / (count + 0.1)
        server = self.server(
            torch.cat([members, normed.mean(1, keepdim=True), 2 * load.log(), 1 / (count + 1)], 3)
        )
        everyone = ((server * count).sum(2, keepdim=True) / n_users).expand_as(server)
        to_score, to_hidden = self.to_link(torch.cat([server, everyone], 3)).tensor_split([1], 3)
        active = functional.silu(self.link(normed) + self.user(weighted.sum(2, keepdim=True)) + to_hidden)
        return hidden + self.out(active), scores + self.score(active) + to_score


class GridNetwork(nn.Module):
    """Revision 1 reads fewer features, and also learns the offload and the user's CPU share."""

    def __init__(self, width: int, layers: int, revision: int = 1) -> None:
        super().__init__()
        self.width, self.revision = width, revision
        self._n_features, n_ratios = {1: (N_FEATURES_OF_REVISION_1, 6), 2: (N_FEATURES, 4)}[revision]
        self.embed = nn.Sequential(nn.Linear(self._n_features, width), nn.SiLU(), nn.Linear(width, width + 1))
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))
        self.link = nn.Linear(width + self._n_features, width)
        self.company = nn.Linear(width + 2, width, bias=False)
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, n_ratios))

    def forward(self, batch: Problems) -> tuple[Tensor, Tensor]:
        """Association scores (B, N, M), and what `ratios` needs to know of each link."""
        features = batch.features[..., : self._n_features]
        scores, hidden = self.embed(features).tensor_split([1], 3)
        scores = scores - 1e4 * ~batch.live[..., None]
        for layer in self.layers:
            hidden, scores = layer(hidden, scores)
        normed = functional.layer_norm(hidden, (self.width,))
        return scores.squeeze(3), self.link(torch.cat([normed, features], 3))

    def ratios(self, batch: Problems, links: Tensor, server: Tensor) -> Ratios:
        """Feasible ratios for the associations `server` (B, K, N)."""
        _, n_users, n_servers = batch.live.shape
        own, members = chosen(links, server), functional.one_hot(server, n_servers).float()
        counts = members.sum(2)
        crowd = counts[..., None].clamp(min=1)
        company = torch.cat([members.mT @ own / crowd, 2 * (crowd * n_servers / n_users).log(), 2 / crowd], 3)
        outputs = self.head(own + members @ self.company(company)).clamp(-12, 12).unbind(-1)
        max_offload, user_heat = batch.max_offload[:, None, None], user_columns(batch).heat
        if self.revision == 1:
            offload, split, bandwidth, power, server_cpu, user_cpu = outputs
            offload = (offload + 6).sigmoid() * max_offload
            user_cpu = (user_cpu / 8).exp() * user_heat.clamp(min=1e-3) ** (-1 / 3) / 2
        else:
            # These two have closed forms that no link enters. On weak links the local term is thousands of
            # times the server term, so that the least error in a learned CPU share outweighs all else.
            split, bandwidth, power, server_cpu = outputs
            offload = max_offload.expand_as(split)
            user_cpu = ((2 * user_heat) ** (-1 / 3)).expand_as(split)

        def on_server(values: Tensor) -> Tensor:
            return torch.zeros_like(counts).scatter_add(2, server, values).gather(2, server)

        # CPU shares come as multiples of the speed at which a cycle's delay and energy cost the same.
        heat = chosen_links(batch, server).heat
        wanted = (server_cpu / 2).exp() * (heat + (counts.gather(2, server) / 1.5) ** 3) ** (-1 / 3) * 2
        weight = bandwidth.exp()
        return Ratios(
            offload,
            (split / 2).sigmoid(),
            weight / on_server(weight),
            (power + 2).sigmoid(),
            wanted / on_server(wanted).clamp(min=1),
            user_cpu.clamp(max=1),
        )
