"""Training gnn_mobile: PPO on the association, in which each user has its own reward and value."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from agents.gnn_mobile.agent import MobileGridAgent
from agents.gnn_mobile.features import active_worth, host_mask, link_features
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.network import MobileNetwork
from agents.gnn_mobile.sampling import random_scenario, random_world, with_unequal_servers
from agents.gnn_mobile.slots import Slots
from agents.learner import Learner
from agents.settings import Settings
from dpe_gym import DPEMobilityVectorEnv, Scenario, load_scenario
from dpe_gym.scenarios.problems import MOBILITY
from solvers import ExactResources

_WARM_UP = 0.01
_SCENARIOS_PER_UPDATE = {1: 4, 2: 8}  # by revision
# This share of the random worlds is played without positions, as a ray tracer's episodes may be.
_BLIND_SHARE = 0.05
_FORECAST_DISCOUNT, _FORECAST_COEF = 0.9, 3.0
_FIGURES = ("train/value_loss", "train/entropy", "train/move_chance")


class _Played(NamedTuple):
    """S slots of one scenario. All but `features` and `future_worth` are (S, N)."""

    features: Tensor
    server: Tensor
    log_chance: Tensor
    advantage: Tensor
    value_target: Tensor
    future_worth: Tensor


def advantages(rewards: Tensor, values: Tensor, gamma: float, gae_lambda: float) -> Tensor:
    """Generalised advantage estimates (T, ...), from rewards (T, ...) and values (T + 1, ...).

    Values are discounted means, not sums, so that their scale does not depend on gamma. Episodes are
    truncated, so the last value counts.
    """
    estimates = (1 - gamma) * rewards + gamma * values[1:] - values[:-1]
    for slot in reversed(range(len(rewards) - 1)):
        estimates[slot] += gamma * gae_lambda * estimates[slot + 1]
    return estimates


class MobileGridLearner(Learner):
    """Trains on whole episodes of random scenarios, and of `scenario` half of the time if there is one.

    When it fine-tunes on `scenario`, all episodes are of that.
    """

    def __init__(self, algo: str, scenario: Scenario | None, settings: Settings, seed: int) -> None:
        self._scenario, self._settings = scenario, settings
        torch.manual_seed(seed)
        self._network = MobileNetwork(settings.width, settings.layers, settings.revision)
        self._optimizer = torch.optim.Adam(self._network.parameters(), betas=(0.9, 0.99), fused=True)
        observed = scenario or load_scenario(MOBILITY.preset)
        self.agent, self.steps_per_update = MobileGridAgent(self._network, observed), observed.episode_length
        self.modules, self.optimizers = {"network": self._network}, {"network": self._optimizer}

    @staticmethod
    def untrained_agent(description: dict[str, Any], scenario: Scenario | None) -> MobileGridAgent:
        network = MobileNetwork(**description["network"])
        return MobileGridAgent(network, scenario or load_scenario(MOBILITY.preset))

    def advance(self, start: int, end: int, seed: int, on_steps: Callable[[int], None]) -> dict[str, float]:
        settings, rng, length = self._settings, np.random.default_rng(seed), self.steps_per_update
        torch.manual_seed(seed)
        done = start
        logged: list[list[float]] = []
        while done < end:
            before = done
            played: list[_Played] = []
            while done < end and len(played) < _SCENARIOS_PER_UPDATE[settings.revision]:
                if self._scenario is not None and (self.fine_tuning or len(played) % 2 == 0):
                    scenario, blind = self._scenario, False
                else:
                    scenario, blind = self._random_scenario(rng)
                fitting = max(settings.rollout_links // (length * scenario.n_users * scenario.n_servers), 1)
                count = min(fitting, (end - done) // length)
                played.append(self._play(scenario, count, int(rng.integers(2**32)), blind))
                done += count * length
            progress = min((before + done) / 2 / settings.steps, 0.999)
            self._optimizer.param_groups[0]["lr"] = settings.learning_rate * min(
                progress / _WARM_UP, 1 - progress
            )
            for _ in range(settings.n_epochs):
                batches = [batch for one in played for batch in self._batches(one)]
                for index in rng.permutation(len(batches)):
                    logged.append(self._update(batches[index], settings.ent_coef * (1 - progress), done))
            on_steps(done - before)
        return dict(zip(_FIGURES, np.mean(logged, axis=0).tolist(), strict=True))

    def _random_scenario(self, rng: np.random.Generator) -> tuple[Scenario, bool]:
        """And whether to play it without positions. A share of 0 draws nothing, as in stored runs."""
        settings, length = self._settings, self.steps_per_update
        if settings.revision == 1 or (settings.waypoint_share and rng.random() < settings.waypoint_share):
            scenario, blind = random_scenario(length, rng), False
        else:
            scenario, blind = random_world(length, rng), rng.random() < _BLIND_SHARE
        if settings.unequal_share and rng.random() < settings.unequal_share:
            scenario = with_unequal_servers(scenario, rng)
        return scenario, blind

    @torch.no_grad()
    def _play(self, scenario: Scenario, count: int, seed: int, blind: bool) -> _Played:
        episodes = DPEMobilityVectorEnv(count, scenario)
        env = ExactResources(episodes)
        env.reset(seed=seed)
        memory = Memory(scenario) if self._network.revision > 1 else None
        steps, rewards, values, worths = [], [], [], []
        for slot in range(scenario.episode_length + 1):
            slots = Slots.of_engine(episodes.engine)
            features, unit = link_features(slots.without_positions() if blind else slots, scenario, memory)
            worths.append(active_worth(features))
            scores, hidden = self._network(features)
            values.append(self._network.values(features, hidden))
            if slot == scenario.episode_length:
                break
            # The Gumbel-max trick draws from the softmax.
            server = (scores - torch.empty_like(scores).exponential_().log()).max(1).indices
            steps.append((features, server, scores.log_softmax(1).gather(1, server[:, None])[:, 0]))
            info = env.step(server.numpy())[4]
            # No choice of server changes the local term.
            rewards.append((info["contribution"] - info["local_terms"]) / unit[:, None])
        value, settings = torch.stack(values), self._settings
        advantage = advantages(
            torch.tensor(np.array(rewards)).float(), value, settings.gamma, self._gae_lambda(scenario)
        )
        features, server, log_chance = (torch.cat(column) for column in zip(*steps, strict=True))
        # The mean of what followed each slot. Past the episode's end, the network's own forecast stands in.
        future = [worths[-1] if memory is None else self._network.future_worths(hidden)]
        for worth in reversed(worths[1:]):
            future.append(worth.lerp(future[-1], _FORECAST_DISCOUNT))
        targets = advantage, advantage + value[:-1], torch.stack(future[:0:-1])
        return _Played(features, server, log_chance, *(target.flatten(0, 1) for target in targets))

    def _gae_lambda(self, scenario: Scenario) -> float:
        """A quick migration has few later effects, and the rewards of later slots would only add noise."""
        settings = self._settings
        move_slots = float(np.mean(scenario.state_bits) * np.mean(1 / scenario.link_bps)) / scenario.slot_s  # type: ignore[arg-type]
        if move_slots >= settings.gae_slots:
            return settings.gae_lambda
        return settings.gae_lambda * math.sqrt(move_slots / settings.gae_slots)

    def _batches(self, played: _Played) -> list[_Played]:
        count = math.ceil(played.features.shape[:-1].numel() / self._settings.batch_links)
        parts = torch.randperm(len(played.server)).chunk(count)
        return [_Played(*(column[rows] for column in played)) for rows in parts]

    def _update(self, batch: _Played, ent_coef: float, done: int) -> list[float]:
        scores, hidden = self._network(batch.features)
        log_chance = scores.log_softmax(1)
        chance = log_chance.exp()
        ratio = (log_chance.gather(1, batch.server[:, None])[:, 0] - batch.log_chance).exp()
        # Both losses are in units of the advantages' spread, which differs from one scenario to the next.
        spread = batch.advantage.std(correction=0) + 1e-3
        advantage, clip = (batch.advantage - batch.advantage.mean()) / spread, self._settings.clip_range
        gain = torch.minimum(ratio * advantage, ratio.clamp(1 - clip, 1 + clip) * advantage).mean()
        value_loss = (
            ((self._network.values(batch.features, hidden) - batch.value_target) / spread).square().mean()
        )
        entropy = -(chance * log_chance).sum(1).mean()
        loss = self._settings.vf_coef * value_loss - gain - ent_coef * entropy
        if self._network.revision > 1:
            forecast = self._network.future_worths(hidden)
            loss = loss + _FORECAST_COEF * smooth_l1_loss(forecast, batch.future_worth, beta=0.5)
        self._optimizer.zero_grad()
        loss.backward()
        if not math.isfinite(torch.nn.utils.clip_grad_norm_(self._network.parameters(), 0.5, foreach=True)):
            raise FloatingPointError(f"training diverged at step {done:,}; lower learning_rate")
        self._optimizer.step()
        stay_chance = (chance.detach() * host_mask(batch.features)).sum(1).mean()
        return [value_loss.item(), entropy.item(), 1 - stay_chance.item()]
