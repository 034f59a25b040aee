"""A policy gradient in plain torch, on Gymnasium's vector API."""

import sys

import gymnasium as gym
import torch
from torch import nn

if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 2_000_000
    torch.manual_seed(0)
    # With same-step resets, every step has a real reward.
    envs = gym.make_vec("dpe_gym:DPE-v0", num_envs=512, autoreset_mode="SameStep")
    policy = nn.Sequential(nn.Linear(30, 64), nn.Tanh(), nn.Linear(64, 80))
    optimizer = torch.optim.Adam(policy.parameters(), lr=3e-3)
    observations, info = envs.reset(seed=0)
    for _update in range(steps // envs.num_envs):
        choice = torch.distributions.Normal(policy(torch.from_numpy(observations)), 0.2)
        actions = choice.sample()
        observations, rewards, terminated, truncated, info = envs.step(actions.numpy())
        advantages = torch.from_numpy((rewards - rewards.mean()) / rewards.std())
        optimizer.zero_grad()
        (-choice.log_prob(actions).sum(1) * advantages).mean().backward()
        optimizer.step()
    observations, rewards, *_ = envs.step(policy(torch.from_numpy(observations)).detach().numpy())
    print(f"mean DPE {rewards.mean():.2f}")
