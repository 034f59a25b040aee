"""PPO, SAC and TD3 on Stable-Baselines3."""
