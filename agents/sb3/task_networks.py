"""The networks of dqn and ppo on DPETasks-v0, and the Stable-Baselines3 policies that hold them."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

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

# Learners get rewards in this part of the observation's unit, where DQN's Huber loss is still quadratic.
REWARD_SCALE = 0.1
# The logits of ppo are this many times the advantages, so that it starts near the greedy rule.
_SHARPNESS = 20.0


def _parts(observation: Tensor) -> tuple[Tensor, Tensor]:
    """The actions' blocks (B, A, 9) and the rest (B, 5)."""
    return observation[:, :-PER_TASK].unflatten(1, (-1, PER_ACTION)), observation[:, -PER_TASK:]


def _mlp(inputs: int, width: int) -> nn.Sequential:
    """To one number, which starts at 0."""
    last = nn.Linear(width, 1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), last)


class Advantages(nn.Module):
    """What each action gains over rejection, (B, A): its reward, less a cost that one small network learns.

    It is 0 for an action that is not in time, which drops the task as rejection does. A saved agent is this.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.cost = _mlp(PER_ACTION + PER_TASK + 1, width)

    def forward(self, observation: Tensor) -> Tensor:
        blocks, rest = _parts(observation)
        # Most actions are not in time, and need no network.
        task, action = blocks[..., IN_TIME_ENTRY].nonzero(as_tuple=True)
        own, is_device = blocks[task, action], action[:, None] == 0
        cost = self.cost(torch.cat([own, rest[task], is_device], dim=1))[:, 0]
        return blocks.new_zeros(blocks.shape[:2]).index_put((task, action), own[:, REWARD_ENTRY] - cost)


def masked(advantages: Tensor, observation: Tensor) -> Tensor:
    """With the actions that `action_masks()` leaves out far below all others."""
    is_late = _parts(observation)[0][..., IN_TIME_ENTRY] == 0
    is_late[:, -1] = False
    return advantages.masked_fill(is_late, -1e6)


class QueueValue(nn.Module):
    """The value of the queues without the present task, (B, 1): a part for each server and the devices."""

    def __init__(self, width: int, n_sizes: int) -> None:
        super().__init__()
        self.n_sizes, self.server, self.devices = n_sizes, _mlp(4, width), _mlp(4, width)

    def forward(self, observation: Tensor) -> Tensor:
        blocks, rest = _parts(observation)
        servers = blocks[:, 1 : -1 : self.n_sizes, [BACKLOG_ENTRY, DEMAND_ENTRY]]
        shared = rest[:, None, [DEVICES_ENTRY, TIME_LEFT_ENTRY]]
        by_server = self.server(torch.cat([servers, shared.expand_as(servers)], dim=2))
        return by_server.sum(1) + self.devices(torch.cat([servers.mean(1), shared[:, 0]], dim=1))


class _Dueling(nn.Module):
    def __init__(self, width: int, n_sizes: int) -> None:
        super().__init__()
        self.advantages, self.value = Advantages(width), QueueValue(width, n_sizes)

    def forward(self, observation: Tensor) -> Tensor:
        return self.value(observation) + REWARD_SCALE * self.advantages(observation)


class TaskDQNPolicy(DQNPolicy):
    def __init__(self, *args: Any, width: int, n_sizes: int, **kwargs: Any) -> None:
        self.shape = width, n_sizes
        kwargs.update(net_arch=[1], optimizer_kwargs={"fused": True})
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        made: Any = super().make_q_net()
        made.q_net = _Dueling(*self.shape)
        return made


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
        blocks, rest = _parts(observation)
        rewards = blocks[..., REWARD_ENTRY]
        task = torch.cat([rest, rewards[:, :1], rewards.amax(1, keepdim=True)], dim=1)
        return self.queues(observation) + REWARD_SCALE * self.task(task)


class TaskPPOPolicy(ActorCriticPolicy):
    action_net: Any
    value_net: Any

    def __init__(self, *args: Any, width: int, n_sizes: int, **kwargs: Any) -> None:
        self.shape = width, n_sizes
        # With no hidden layers of SB3's, the two heads get the observation.
        kwargs["net_arch"] = []
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self._build_mlp_extractor()
        self.action_net, self.value_net = _Logits(self.shape[0]), _Critic(*self.shape)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)
