"""Training gnn: policy gradient for the association, the model's own gradient for the ratios."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.gnn.agent import GridAgent
from agents.gnn.batch import Batch, dpe_terms
from agents.gnn.network import GridNetwork
from agents.gnn.sampling import from_scenario, random_networks
from agents.learner import AdamLearner
from agents.settings import Settings
from dpe_gym import Scenario


class GridLearner(AdamLearner):
    """Trains on random networks, and on `scenario` for every other batch if there is one."""

    max_gradient_norm = 0.1

    def __init__(self, algo: str, scenario: Scenario | None, settings: Settings, seed: int) -> None:
        self._scenario = scenario
        torch.manual_seed(seed)
        self._network = GridNetwork(settings.width, settings.layers, settings.revision)
        self._make_optimizer(self._network, settings)
        self.agent = GridAgent(self._network)

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> GridAgent:
        return GridAgent(GridNetwork(**description["network"]))

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        settings, rng = self._settings, np.random.default_rng(seed)
        torch.manual_seed(seed)
        done = start
        logged: list[tuple[float, float]] = []
        while done < end:
            if self._scenario is not None and len(logged) % 2 == 0:
                batch = from_scenario(self._scenario, settings.batch_links, rng)
            else:
                batch = random_networks(settings.batch_links, rng, harsh=settings.revision > 1)
            count = min(len(batch.unit), end - done)
            progress = (done + count / 2) / settings.steps
            loss, server_dpe, entropy = self._loss(batch, settings.ent_coef * (1 - progress))
            loss.backward()
            self._step(progress, done)
            done += count
            on_steps(count)
            logged.append((server_dpe, entropy))
        return dict(zip(("train/server_dpe", "train/entropy"), np.mean(logged, axis=0).tolist(), strict=True))

    def _loss(self, batch: Batch, ent_coef: float) -> tuple[Tensor, float, float]:
        """The loss and, for the log, the mean server DPE of a user and the entropy."""
        samples = self._settings.samples
        count, n_users, _ = batch.live.shape
        scores, links = self._network(batch)
        log_probability = scores.log_softmax(2)
        probability = log_probability.exp()
        server = torch.multinomial(probability.detach().flatten(0, 1), samples, replacement=True)
        server = server.view(count, n_users, samples)
        local_dpe, server_dpe = dpe_terms(batch, server.mT, self._network.ratios(batch, links, server.mT))
        # Each sample's baseline is the mean of the others.
        advantage = (server_dpe - server_dpe.mean(1, keepdim=True)).detach() * samples / (samples - 1)
        entropy = -(probability * log_probability).sum(2).mean()
        # The local term is far larger, and would otherwise drown the gradient of the server term.
        local_dpe = local_dpe / local_dpe.detach().clamp(min=1e-20) * 2 * n_users
        policy_gradient = advantage * log_probability.gather(2, server).sum(1)
        objective = (local_dpe + server_dpe + policy_gradient).mean() / n_users
        return -objective - ent_coef * entropy, server_dpe.mean().item() / n_users, entropy.item()
