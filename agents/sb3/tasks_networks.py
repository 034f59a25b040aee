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
_LOCAL, _LAST = 0, -1  # the last action is rejection or the cloud, and those between the two go to servers
LIVE_MOMENTS = 4  # the mean and the mean square of the backlogs of devices, and of their radios


class TasksLayout(NamedTuple):
    n_users: int
    n_servers: int
    width: int
    reads_age: bool = False  # of the last broadcast
    live_critic: bool = False  # in training, `LiveQueues` adds entries that only the value function reads


def _split_live(observation: Tensor, layout: TasksLayout) -> tuple[Tensor, ...]:
    """A training observation as the device's own, and the entries of `LiveQueues`."""
    n_live = layout.n_servers + LIVE_MOMENTS if layout.live_critic else 0
    return observation.split([observation.shape[1] - n_live, n_live], dim=1)


def _parts(observation: Tensor) -> tuple[Tensor, Tensor]:
    """The entries of each action (B, A, PER_ACTION), and the task's own (B, PER_TASK + 1).

    The last of those is the age of the status, which is 0 where the env shows none.
    """
    if observation.shape[1] % PER_ACTION == PER_TASK:
        observation = nn.functional.pad(observation, (0, 1))
    blocks, task_entries = observation.tensor_split([-PER_TASK - 1], dim=1)
    return blocks.unflatten(1, (-1, PER_ACTION)), task_entries


def _mlp(inputs: int, width: int) -> nn.Sequential:
    """An MLP with one output, which is 0 before training."""
    last = nn.Linear(width, 1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), last)


class Advantages(nn.Module):
    """What each action gains over a drop, (B, A): its reward, less a learned cost.

    This is the only network that a saved agent holds.
    It is 0 for an action that is not in time. The last action holds nothing, and so has no cost.
    """

    n_task_entries = PER_TASK  # for pickles that lack the attribute

    def __init__(self, layout: TasksLayout) -> None:
        super().__init__()
        self.n_task_entries = PER_TASK + layout.reads_age
        self.cost = _mlp(PER_ACTION + self.n_task_entries + 1, layout.width)

    def forward(self, observation: Tensor) -> Tensor:
        blocks, task_entries = _parts(observation)
        # Most actions are not in time, and need no network.
        task, action = blocks[:, :_LAST, IN_TIME_ENTRY].nonzero(as_tuple=True)
        own, is_local = blocks[task, action], action[:, None] == _LOCAL
        cost = self.cost(torch.cat([own, task_entries[task, : self.n_task_entries], is_local], dim=1))
        return blocks[..., REWARD_ENTRY].index_put((task, action), own[:, REWARD_ENTRY] - cost.squeeze(1))


def masked(advantages: Tensor, observation: Tensor) -> Tensor:
    """The advantages, with those of the actions that `action_masks()` rules out set far below the rest."""
    is_late = _parts(observation)[0][..., IN_TIME_ENTRY] == 0
    is_late[:, _LAST] = False
    return advantages.masked_fill(is_late, -1e6)


class QueueValue(nn.Module):
    """The value of the queues without the present task, (B, 1): a part for each server and the devices."""

    def __init__(self, layout: TasksLayout, n_sizes: int) -> None:
        super().__init__()
        inputs = 4 + (2 + LIVE_MOMENTS) * layout.live_critic
        self.n_sizes = n_sizes
        self.server, self.devices = _mlp(inputs, layout.width), _mlp(inputs, layout.width)

    def forward(self, observation: Tensor, live: Tensor) -> Tensor:
        blocks, task_entries = _parts(observation)
        # A server has an action for each size of unit, and its first one stands for it.
        servers = blocks[:, _LOCAL + 1 : _LAST : self.n_sizes, [BACKLOG_ENTRY, DEMAND_ENTRY]]
        shared = task_entries[:, [DEVICES_ENTRY, TIME_LEFT_ENTRY]]
        if live.numel():
            live_backlogs, moments = live.tensor_split([-LIVE_MOMENTS], dim=1)
            servers = torch.cat([servers, live_backlogs[..., None]], dim=2)
            shared = torch.cat([shared, task_entries[:, PER_TASK:], moments], dim=1)
        by_server = self.server(torch.cat([servers, shared[:, None].expand(-1, servers.shape[1], -1)], dim=2))
        return by_server.sum(1) + self.devices(torch.cat([servers.mean(1), shared], dim=1))


class _Dueling(nn.Module):
    """DQN's action values: the value of the queues, plus each action's advantage."""

    def __init__(self, layout: TasksLayout, n_sizes: int) -> None:
        super().__init__()
        self.layout, self.advantages, self.value = layout, Advantages(layout), QueueValue(layout, n_sizes)

    def forward(self, observation: Tensor) -> Tensor:
        own, live = _split_live(observation, self.layout)
        return self.value(own, live) + REWARD_SCALE * self.advantages(own)


class _DQNPolicy(OffPolicy, DQNPolicy):
    q_net: Any

    def make_q_net(self) -> QNetwork:
        made: Any = super().make_q_net()
        made.q_net = _Dueling(self.layout, self.n_sizes)
        return made

    def deterministic_actor(self) -> nn.Module:
        return self.q_net.q_net.advantages


class _Logits(nn.Module):
    def __init__(self, layout: TasksLayout) -> None:
        super().__init__()
        self.layout, self.advantages = layout, Advantages(layout)

    def forward(self, observation: Tensor) -> Tensor:
        own, _ = _split_live(observation, self.layout)
        return masked(_SHARPNESS * self.advantages(own), own)


class _Critic(nn.Module):
    """The value of the queues, plus that of the present task."""

    def __init__(self, layout: TasksLayout, n_sizes: int) -> None:
        super().__init__()
        self.layout, self.queues = layout, QueueValue(layout, n_sizes)
        self.task = _mlp(PER_TASK + 2, layout.width)

    def forward(self, observation: Tensor) -> Tensor:
        own, live = _split_live(observation, self.layout)
        blocks, task_entries = _parts(own)
        rewards = blocks[..., REWARD_ENTRY]
        task = [task_entries[:, :PER_TASK], rewards[:, _LOCAL, None], rewards.amax(1, keepdim=True)]
        return self.queues(own, live) + REWARD_SCALE * self.task(torch.cat(task, dim=1))


class _PPOPolicy(OnPolicy):
    def build_networks(self) -> None:
        self.action_net, self.value_net = _Logits(self.layout), _Critic(self.layout, self.n_sizes)

    def deterministic_actor(self) -> nn.Module:
        return self.action_net.advantages


POLICIES = {"dqn": _DQNPolicy, "ppo": _PPOPolicy}
