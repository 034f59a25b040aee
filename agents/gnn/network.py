"""A network over the user-server grid, equivariant to the order of users and of servers."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from agents import legacy
from agents.gnn.batch import N_FEATURES, Batch, Ratios, chosen, chosen_links, user_columns

_N_OUTPUTS = 4  # the ratios that have no closed form


class _Layer(nn.Module):
    """Pools over rows and columns, weighted by the current probability that a user picks a server."""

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
        probability, normed = scores.softmax(2), self.norm(hidden)
        weighted, count = probability * normed, probability.sum(1, keepdim=True)
        load = (count + 0.5) / (n_users / n_servers + 0.5)
        members = weighted.sum(1, keepdim=True) / (count + 0.1)
        server = self.server(
            torch.cat([members, normed.mean(1, keepdim=True), 2 * load.log(), 1 / (count + 1)], 3)
        )
        all_servers = ((server * count).sum(2, keepdim=True) / n_users).expand_as(server)
        to_score, to_hidden = self.to_link(torch.cat([server, all_servers], 3)).tensor_split([1], 3)
        active = functional.silu(self.link(normed) + self.user(weighted.sum(2, keepdim=True)) + to_hidden)
        return hidden + self.out(active), scores + self.score(active) + to_score


class GridNetwork(nn.Module):
    """The graph network of gnn. It scores each link, and gives the ratios for an association."""

    def __init__(self, width: int, layers: int, revision: int = 1) -> None:
        super().__init__()
        self.width, self.revision = width, revision
        shapes = {1: (legacy.GNN_FEATURES, legacy.GNN_OUTPUTS), 2: (N_FEATURES, _N_OUTPUTS)}
        self._n_features, n_ratios = shapes[revision]
        self.embed = nn.Sequential(nn.Linear(self._n_features, width), nn.SiLU(), nn.Linear(width, width + 1))
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))
        self.link = nn.Linear(width + self._n_features, width)
        # Encodes the users who share a server. Stored weights have this name.
        self.company = nn.Linear(width + 2, width, bias=False)
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, n_ratios))

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Association scores (B, N, M), and what `ratios` needs to know of each link."""
        features = batch.features[..., : self._n_features]
        scores, hidden = self.embed(features).tensor_split([1], 3)
        scores = scores - 1e4 * ~batch.live[..., None]
        for layer in self.layers:
            hidden, scores = layer(hidden, scores)
        normed = functional.layer_norm(hidden, (self.width,))
        return scores.squeeze(3), self.link(torch.cat([normed, features], 3))

    def ratios(self, batch: Batch, links: Tensor, server: Tensor) -> Ratios:
        """Feasible ratios for the associations `server` (B, K, N)."""
        _, n_users, n_servers = batch.live.shape
        user_links, members = chosen(links, server), functional.one_hot(server, n_servers).float()
        counts = members.sum(2)
        load = counts[..., None].clamp(min=1)
        relative_load = load * n_servers / n_users
        per_server = torch.cat([members.mT @ user_links / load, 2 * relative_load.log(), 2 / load], 3)
        outputs = self.head(user_links + members @ self.company(per_server)).clamp(-12, 12).unbind(-1)
        max_offload, user_cpu_energy = batch.max_offload[:, None, None], user_columns(batch).cpu_energy
        if self.revision == 1:
            offload, split, bandwidth, power, server_cpu, user_cpu = outputs
            offload, user_cpu = legacy.learned_local_ratios(offload, user_cpu, max_offload, user_cpu_energy)
        else:
            # These two have closed forms that no link enters. On weak links the local term is thousands of
            # times the server term, so that the least error in a learned CPU share outweighs all else.
            split, bandwidth, power, server_cpu = outputs
            offload = max_offload.expand_as(split)
            user_cpu = ((2 * user_cpu_energy) ** (-1 / 3)).expand_as(split)

        def server_total(values: Tensor) -> Tensor:
            """For each user, the sum over the users of its server."""
            return torch.zeros_like(counts).scatter_add(2, server, values).gather(2, server)

        # CPU shares come as multiples of the speed at which a cycle's delay and energy cost the same.
        cpu_energy = chosen_links(batch, server).cpu_energy
        balanced = (cpu_energy + (counts.gather(2, server) / 1.5) ** 3) ** (-1 / 3)
        wanted = (server_cpu / 2).exp() * balanced * 2
        weight = bandwidth.exp()
        return Ratios(
            offload=offload,
            split=(split / 2).sigmoid(),
            bandwidth=weight / server_total(weight),
            power=(power + 2).sigmoid(),
            server_cpu=wanted / server_total(wanted).clamp(min=1),
            user_cpu=user_cpu.clamp(max=1),
        )
