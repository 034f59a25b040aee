"""One policy that all users share, trained by a policy gradient on the PettingZoo env."""

import sys
from typing import Any

import numpy as np
import torch
from torch import nn

import dpe_gym
from solvers import ExactResources


def choices(observations: dict[str, np.ndarray]) -> torch.distributions.Categorical:
    """Each agent acts on its own observation alone."""
    own = torch.from_numpy(np.array([observations[agent] for agent in env.agents]))
    return torch.distributions.Categorical(logits=policy(own))


def held_out_server_dpe() -> float:
    total = 0.0
    for seed in range(1, 51):
        servers = choices(env.reset(seed=seed)[0]).sample()
        *_, infos = env.step(dict(zip(env.agents, servers.tolist(), strict=True)))
        total += infos["user_0"]["server_dpe"]
    return total / 50


if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 5_000
    torch.manual_seed(0)
    # Each agent picks its server, and is paid what it adds to the team's DPE.
    env: Any = ExactResources(dpe_gym.parallel_env("mixed", reward="difference"))
    n_inputs, n_servers = env.observation_space("user_0").shape[0], env.action_space("user_0").n
    policy = nn.Sequential(nn.Linear(n_inputs, 32), nn.Tanh(), nn.Linear(32, n_servers))
    optimizer = torch.optim.Adam(policy.parameters(), lr=3e-3)
    before = held_out_server_dpe()
    observations, _ = env.reset(seed=0)
    for _ in range(steps):
        choice = choices(observations)
        servers = choice.sample()
        observations, rewards, *_ = env.step(dict(zip(env.agents, servers.tolist(), strict=True)))
        # The scenario is static: an action changes no later state, so its reward is all that counts.
        earned = torch.tensor(list(rewards.values()))
        optimizer.zero_grad()
        (-choice.log_prob(servers) * (earned - earned.mean())).mean().backward()
        optimizer.step()
        if not env.agents:
            observations, _ = env.reset()
    print(f"mean server DPE {before:.2f} before, and after {held_out_server_dpe():.2f}")
