"""Behaviour cloning: a network learns the optimum's actions."""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from solvers import SolverInfo

if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 10_000
    torch.manual_seed(0)
    env = SolverInfo(gym.make("DPE-v0"), "optimal")
    states = [env.reset(seed=seed) for seed in range(steps)]
    observations = torch.from_numpy(np.array([observation for observation, _ in states]))
    actions = torch.from_numpy(np.array([info["solver_action"] for _, info in states]))

    policy = nn.Sequential(nn.Linear(30, 256), nn.ReLU(), nn.Linear(256, 80))
    optimizer = torch.optim.Adam(policy.parameters(), lr=1e-3)
    for _update in range(steps):
        batch = torch.randint(steps, (128,))
        optimizer.zero_grad()
        nn.functional.mse_loss(policy(observations[batch]), actions[batch]).backward()
        optimizer.step()

    rewards = []
    for unseen_seed in range(steps, steps + 100):
        observation, info = env.reset(seed=unseen_seed)
        observation, reward, *_ = env.step(policy(torch.from_numpy(observation)).detach().numpy())
        rewards.append(float(reward))
    print(f"mean DPE {np.mean(rewards):.2f}")
