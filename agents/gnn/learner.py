"""Training gnn: policy gradient for the association, the model's own gradient for the ratios."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.gnn.agent import GridAgent
from agents.gnn.network import GridNetwork
from agents.gnn.problems import Problems, dpe_terms
from agents.gnn.sampling import from_scenario, random_networks
from agents.learner import Learner
from agents.settings import Settings
from dpe_gym import Scenario

_WARM_UP = 0.01


class GridLearner(Learner):
    """Trains on random networks, and on `scenario` for every other batch if there is one."""

    def __init__(self, algo: str, scenario: Scenario | None, settings: Settings, seed: int) -> None:
        self._scenario, self._settings = scenario, settings
        torch.manual_seed(seed)
        self._network = GridNetwork(settings.width, settings.layers, settings.revision)
        self._optimizer = torch.optim.Adam(self._network.parameters(), betas=(0.9, 0.99), fused=True)
        self.agent = GridAgent(self._network)
        self.modules, self.optimizers = {"network": self._network}, {"network": self._optimizer}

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
            self._optimizer.param_groups[0]["lr"] = settings.learning_rate * min(
                progress / _WARM_UP, 1 - progress
            )
            loss, server_dpe, entropy = self._loss(batch, settings.ent_coef * (1 - progress))
            self._optimizer.zero_grad()
            loss.backward()
            if not math.isfinite(
                torch.nn.utils.clip_grad_norm_(self._network.parameters(), 0.1, foreach=True)
            ):
                raise FloatingPointError(f"training diverged at step {done:,}; lower learning_rate")
            self._optimizer.step()
            done += count
            on_steps(count)
            logged.append((server_dpe, entropy))
        return dict(zip(("train/server_dpe", "train/entropy"), np.mean(logged, axis=0).tolist(), strict=True))

    def _loss(self, batch: Problems, ent_coef: float) -> tuple[Tensor, float, float]:
        samples, (count, n_users, _) = self._settings.samples, batch.live.shape
        scores, links = self._network(batch)
        log_chance = scores.log_softmax(2)
        chance = log_chance.exp()
        server = torch.multinomial(chance.detach().flatten(0, 1), samples, replacement=True)
        server = server.view(count, n_users, samples)
        local, remote = dpe_terms(batch, server.mT, self._network.ratios(batch, links, server.mT))
        advantage = (remote - remote.mean(1, keepdim=True)).detach() * samples / (samples - 1)
        entropy = -(chance * log_chance).sum(2).mean()
        # The local term is far larger, and would otherwise drown the gradient of the server term.
        local = local / local.detach().clamp(min=1e-20) * 2 * n_users
        objective = (local + remote + advantage * log_chance.gather(2, server).sum(1)).mean() / n_users
        return -objective - ent_coef * entropy, remote.mean().item() / n_users, entropy.item()
