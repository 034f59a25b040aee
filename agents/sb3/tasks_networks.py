"""The networks of dqn and ppo on DPETasks-v0, and the Stable-Baselines3 policies that hold them.

Shapes are for a batch of B observations and A actions. `n_sizes` is the number of the scenario's unit sizes.
"""

from typing import Any, NamedTuple

import torch
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from agents.sb3.policies import OffPolicy, OnPolicy
from dpe_gym.envs.tasks.observation import (
    BACKLOG_ENTRY,
    DEMAND_ENTRY,
    DEVICES_ENTRY,
    IN_TIME_ENTRY,
    PER_ACTION,
    PER_TASK,
    REWARD_ENTRY,
    TIME_LEFT_ENTRY,
)

# Training scales rewards as the observation does, and then by this, so that DQN's Huber loss stays quadratic.
REWARD_SCALE = 0.1
# The logits of ppo are this many times the advantages, so that it starts near the greedy rule.
_SHARPNESS = 20.0
_LOCAL, _REJECT = 0, -1  # the first and the last action; those between them offload


class TasksLayout(NamedTuple):
    n_users: int
    n_servers: int
    width: int


def _parts(observation: Tensor) -> tuple[Tensor, Tensor]:
    """The entries of each action (B, A, PER_ACTION), and the task's own (B, PER_TASK)."""
    return observation[:, :-PER_TASK].unflatten(1, (-1, PER_ACTION)), observation[:, -PER_TASK:]


def _mlp(inputs: int, width: int) -> nn.Sequential:
    """An MLP with one output, which is 0 before training."""
    last = nn.Linear(width, 1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), last)


class Advantages(nn.Module):
    """What each action gains over rejection, (B, A): its reward, less a learned cost.

    It is 0 for an action that is not in time, which drops the task as rejection does.
    This is the only network that a saved agent holds.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.cost = _mlp(PER_ACTION + PER_TASK + 1, width)

    def forward(self, observation: Tensor) -> Tensor:
        blocks, task_entries = _parts(observation)
        # Most actions are not in time, and need no network.
        task, action = blocks[..., IN_TIME_ENTRY].nonzero(as_tuple=True)
        own, is_local = blocks[task, action], action[:, None] == _LOCAL
        cost = self.cost(torch.cat([own, task_entries[task], is_local], dim=1)).squeeze(1)
        return blocks.new_zeros(blocks.shape[:2]).index_put((task, action), own[:, REWARD_ENTRY] - cost)


def masked(advantages: Tensor, observation: Tensor) -> Tensor:
    """The advantages, with those of the actions that `action_masks()` rules out set far below the rest."""
    is_late = _parts(observation)[0][..., IN_TIME_ENTRY] == 0
    is_late[:, _REJECT] = False
    return advantages.masked_fill(is_late, -1e6)


class QueueValue(nn.Module):
    """The value of the queues without the present task, (B, 1): a part for each server and the devices."""

    def __init__(self, width: int, n_sizes: int) -> None:
        super().__init__()
        self.n_sizes, self.server, self.devices = n_sizes, _mlp(4, width), _mlp(4, width)

    def forward(self, observation: Tensor) -> Tensor:
        blocks, task_entries = _parts(observation)
        # A server has an action for each size of unit, and its first one stands for it.
        servers = blocks[:, _LOCAL + 1 : _REJECT : self.n_sizes, [BACKLOG_ENTRY, DEMAND_ENTRY]]
        shared = task_entries[:, None, [DEVICES_ENTRY, TIME_LEFT_ENTRY]]
        by_server = self.server(torch.cat([servers, shared.expand_as(servers)], dim=2))
        return by_server.sum(1) + self.devices(torch.cat([servers.mean(1), shared.squeeze(1)], dim=1))


class _Dueling(nn.Module):
    """DQN's action values: the value of the queues, plus each action's advantage."""

    def __init__(self, width: int, n_sizes: int) -> None:
        super().__init__()
        self.advantages, self.value = Advantages(width), QueueValue(width, n_sizes)

    def forward(self, observation: Tensor) -> Tensor:
        return self.value(observation) + REWARD_SCALE * self.advantages(observation)


class _DQNPolicy(OffPolicy, DQNPolicy):
    q_net: Any

    def make_q_net(self) -> QNetwork:
        made: Any = super().make_q_net()
        made.q_net = _Dueling(self.layout.width, self.n_sizes)
        return made

    def deterministic_actor(self) -> nn.Module:
        return self.q_net.q_net.advantages


class _Logits(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.advantages = Advantages(width)

    def forward(self, observation: Tensor) -> Tensor:
        return masked(_SHARPNESS * self.advantages(observation), observation)


class _Critic(nn.Module):
    """The value of the queues, plus that of the present task."""

    def __init__(self, width: int, n_sizes: int) -> None:
        super().__init__()
        self.queues, self.task = QueueValue(width, n_sizes), _mlp(PER_TASK + 2, width)

    def forward(self, observation: Tensor) -> Tensor:
        blocks, task_entries = _parts(observation)
        rewards = blocks[..., REWARD_ENTRY]
        task = torch.cat([task_entries, rewards[:, _LOCAL, None], rewards.amax(1, keepdim=True)], dim=1)
        return self.queues(observation) + REWARD_SCALE * self.task(task)


class _PPOPolicy(OnPolicy):
    def build_networks(self) -> None:
        self.action_net, self.value_net = _Logits(self.layout.width), _Critic(self.layout.width, self.n_sizes)

    def deterministic_actor(self) -> nn.Module:
        return self.action_net.advantages


POLICIES = {"dqn": _DQNPolicy, "ppo": _PPOPolicy}
