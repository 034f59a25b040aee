"""Training gnn_mobile: PPO on the association, in which each user has its own reward and value."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from agents import legacy
from agents.gnn_mobile.agent import MobileGridAgent
from agents.gnn_mobile.features import active_link_values, host_mask, link_features
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.network import MobileNetwork
from agents.gnn_mobile.sampling import random_waypoint_scenario, random_world, with_unequal_servers
from agents.gnn_mobile.slots import Slots
from agents.learner import AdamLearner
from agents.settings import Settings
from dpe_gym import DPEMobilityVectorEnv, Scenario, load_scenario
from dpe_gym.scenarios.problems import MOBILITY
from solvers import ExactResources

_SCENARIOS_PER_UPDATE = {1: legacy.MOBILE_SCENARIOS_PER_UPDATE, 2: 8}  # by Settings.revision
# This share of the random worlds is played without positions, as a ray tracer's episodes may be.
_NO_POSITIONS_SHARE = 0.05
# An auxiliary loss teaches the network to forecast each link's value: its discount and its weight.
_FORECAST_DISCOUNT, _FORECAST_COEF = 0.9, 3.0
_METRICS = ("train/value_loss", "train/entropy", "train/move_chance")


class _Rollout(NamedTuple):
    """S slots, from episodes of one scenario. All but `features` and `future_link_values` are (S, N)."""

    features: Tensor
    server: Tensor
    log_probability: Tensor
    advantage: Tensor
    value_target: Tensor
    future_link_values: Tensor


def advantages(rewards: Tensor, values: Tensor, gamma: float, gae_lambda: float) -> Tensor:
    """Generalised advantage estimates (T, ...), from rewards (T, ...) and values (T + 1, ...).

    Values are discounted means, not sums, so that their scale does not depend on gamma. Episodes are
    truncated, so the last value counts.
    """
    estimates = (1 - gamma) * rewards + gamma * values[1:] - values[:-1]
    for slot in reversed(range(len(rewards) - 1)):
        estimates[slot] += gamma * gae_lambda * estimates[slot + 1]
    return estimates


class MobileGridLearner(AdamLearner):
    """Trains on whole episodes of random scenarios, and of `scenario` half of the time if there is one.

    When it fine-tunes on `scenario`, all episodes are of that.
    """

    max_gradient_norm = 0.5

    def __init__(self, algo: str, scenario: Scenario | None, settings: Settings, seed: int) -> None:
        self._scenario = scenario
        torch.manual_seed(seed)
        self._network = MobileNetwork(settings.width, settings.layers, settings.revision)
        self._make_optimizer(self._network, settings)
        agent_scenario = scenario or load_scenario(MOBILITY.preset)
        self.agent = MobileGridAgent(self._network, agent_scenario)
        self.steps_per_update = agent_scenario.episode_length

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
            played: list[_Rollout] = []
            while done < end and len(played) < _SCENARIOS_PER_UPDATE[settings.revision]:
                if self._scenario is not None and (self.fine_tuning or len(played) % 2 == 0):
                    scenario, no_positions = self._scenario, False
                else:
                    scenario, no_positions = self._random_scenario(rng)
                episode_links = length * scenario.n_users * scenario.n_servers
                max_episodes = max(settings.rollout_links // episode_links, 1)
                count = min(max_episodes, (end - done) // length)
                played.append(self._play(scenario, count, int(rng.integers(2**32)), no_positions))
                done += count * length
            progress = min((before + done) / 2 / settings.steps, 0.999)
            for _ in range(settings.n_epochs):
                batches = [batch for one in played for batch in self._batches(one)]
                for index in rng.permutation(len(batches)):
                    logged.append(self._backward(batches[index], settings.ent_coef * (1 - progress)))
                    self._step(progress, done)
            on_steps(done - before)
        return dict(zip(_METRICS, np.mean(logged, axis=0).tolist(), strict=True))

    def _random_scenario(self, rng: np.random.Generator) -> tuple[Scenario, bool]:
        """A random scenario, and whether to play it without positions."""
        settings, length = self._settings, self.steps_per_update
        # A share of 0 must not draw from `rng`, or it would change the scenarios that a seed gives.
        if settings.revision == 1 or (settings.waypoint_share and rng.random() < settings.waypoint_share):
            scenario, no_positions = random_waypoint_scenario(length, rng), False
        else:
            scenario, no_positions = random_world(length, rng), rng.random() < _NO_POSITIONS_SHARE
        if settings.unequal_share and rng.random() < settings.unequal_share:
            scenario = with_unequal_servers(scenario, rng)
        return scenario, no_positions

    @torch.no_grad()
    def _play(self, scenario: Scenario, count: int, seed: int, no_positions: bool) -> _Rollout:
        """Play `count` episodes with sampled servers, and compute PPO's targets."""
        episodes = DPEMobilityVectorEnv(count, scenario)
        env = ExactResources(episodes)
        env.reset(seed=seed)
        memory = Memory(scenario) if self._network.revision > 1 else None
        steps, rewards, values, link_values = [], [], [], []
        for slot in range(scenario.episode_length + 1):
            slots = Slots.of_engine(episodes.engine)
            features, typical_dpe = link_features(
                slots.without_positions() if no_positions else slots, scenario, memory
            )
            link_values.append(active_link_values(features))
            scores, hidden = self._network(features)
            values.append(self._network.values(features, hidden))
            if slot == scenario.episode_length:
                break
            # The Gumbel-max trick draws from the softmax.
            server = (scores - torch.empty_like(scores).exponential_().log()).max(1).indices
            steps.append((features, server, scores.log_softmax(1).gather(1, server[:, None]).squeeze(1)))
            *_, info = env.step(server.numpy())
            # No choice of server changes the local term.
            rewards.append((info["contribution"] - info["local_terms"]) / typical_dpe[:, None])
        value, settings = torch.stack(values), self._settings
        advantage = advantages(
            torch.tensor(np.array(rewards)).float(), value, settings.gamma, self._gae_lambda(scenario)
        )
        features, server, log_probability = (torch.cat(column) for column in zip(*steps, strict=True))
        # The discounted mean of the link values after each slot, bootstrapped by the network's forecast.
        future = [link_values[-1] if memory is None else self._network.future_link_values(hidden)]
        for link_value in reversed(link_values[1:]):
            future.append(link_value.lerp(future[-1], _FORECAST_DISCOUNT))
        in_slot_order = future[:0:-1]  # without the forecast past the end
        targets = advantage, advantage + value[:-1], torch.stack(in_slot_order)
        return _Rollout(features, server, log_probability, *(target.flatten(0, 1) for target in targets))

    def _gae_lambda(self, scenario: Scenario) -> float:
        """`gae_lambda`, shrunk where migrations are quick: later rewards would then only add noise."""
        settings = self._settings
        migration_s = float(np.mean(scenario.state_bits) * np.mean(1 / scenario.link_bps))  # type: ignore[arg-type]
        migration_slots = migration_s / scenario.slot_s
        if migration_slots >= settings.gae_slots:
            return settings.gae_lambda
        return settings.gae_lambda * math.sqrt(migration_slots / settings.gae_slots)

    def _batches(self, played: _Rollout) -> list[_Rollout]:
        count = math.ceil(played.features.shape[:-1].numel() / self._settings.batch_links)
        parts = torch.randperm(len(played.server)).chunk(count)
        return [_Rollout(*(column[rows] for column in played)) for rows in parts]

    def _backward(self, batch: _Rollout, ent_coef: float) -> list[float]:
        """Compute the gradient of PPO's loss, and return the values of _METRICS."""
        scores, hidden = self._network(batch.features)
        log_probability = scores.log_softmax(1)
        probability = log_probability.exp()
        ratio = (log_probability.gather(1, batch.server[:, None]).squeeze(1) - batch.log_probability).exp()
        # Both losses are in units of the advantages' spread, which differs from one scenario to the next.
        spread = batch.advantage.std(correction=0) + 1e-3
        advantage, clip = (batch.advantage - batch.advantage.mean()) / spread, self._settings.clip_range
        surrogate = torch.minimum(ratio * advantage, ratio.clamp(1 - clip, 1 + clip) * advantage).mean()
        value_error = self._network.values(batch.features, hidden) - batch.value_target
        value_loss = (value_error / spread).square().mean()
        entropy = -(probability * log_probability).sum(1).mean()
        loss = self._settings.vf_coef * value_loss - surrogate - ent_coef * entropy
        if self._network.revision > 1:
            forecast = self._network.future_link_values(hidden)
            loss = loss + _FORECAST_COEF * smooth_l1_loss(forecast, batch.future_link_values, beta=0.5)
        loss.backward()
        stay_probability = (probability.detach() * host_mask(batch.features)).sum(1).mean()
        return [value_loss.item(), entropy.item(), 1 - stay_probability.item()]
