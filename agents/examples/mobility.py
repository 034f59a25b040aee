"""When to migrate: a policy gradient in plain torch on the batched DPEMobility-v0, with exact resources."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from solvers import ExactResources

GAMMA, N_USERS, N_SERVERS = 0.9, 30, 4
N_ENTRIES, MIGRATION_DELAY = 5, 3  # how many entries a link has in the observation, and the place of one


def logits(observations: np.ndarray) -> torch.Tensor:
    """One network scores every link, from the link's five entries and those of the user's host."""
    links = torch.from_numpy(observations).view(-1, N_USERS, N_SERVERS + 1, N_ENTRIES)[:, :, :N_SERVERS]
    # A user's host is the server with the least migration delay.
    is_host = nn.functional.one_hot(links[..., MIGRATION_DELAY].argmin(2), N_SERVERS)
    host = (links * is_host[..., None]).sum(2, keepdim=True)
    # Moving at random earns next to nothing, so start out staying.
    return scorer(torch.cat([links, links - host], 3)).squeeze(3) + 4 * is_host


def held_out_server_dpe() -> float:
    observations, total = envs.reset(seed=1)[0], 0.0
    for _ in range(64):
        observations, _, _, _, info = envs.step(logits(observations).argmax(2).numpy())
        total += info["server_dpe"].mean()
    return total / 64


if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 100_000
    torch.manual_seed(0)
    envs: Any = ExactResources(gym.make_vec("dpe_gym:DPEMobility-v0", num_envs=8, scenario="commute"))
    scorer = nn.Sequential(nn.Linear(2 * N_ENTRIES, 32), nn.Tanh(), nn.Linear(32, 1))
    optimizer = torch.optim.Adam(scorer.parameters(), lr=2e-2)
    before = held_out_server_dpe()
    for update in range(steps // (64 * envs.num_envs)):
        observations, log_probabilities, rewards = envs.reset(seed=2 + update)[0], [], []
        for _ in range(64):
            choice = torch.distributions.Categorical(logits=logits(observations))
            servers = choice.sample()
            observations, _, _, _, info = envs.step(servers.numpy())
            log_probabilities.append(choice.log_prob(servers))
            rewards.append(info["contribution"] - info["local_terms"])  # what each user adds on its server
        returns = torch.tensor(np.array(rewards))
        for slot in reversed(range(63)):
            returns[slot] += GAMMA * returns[slot + 1]
        advantages = returns - returns.mean(2, keepdim=True)
        optimizer.zero_grad()
        (-torch.stack(log_probabilities) * advantages).mean().backward()
        optimizer.step()
    print(f"mean server DPE {before:.2f} before, and after {held_out_server_dpe():.2f}")
