"""PPO, IPPO, SAC, TD3 and DQN on Stable-Baselines3: one agent and one learner for the three problems.

What differs between the problems is in static.py, mobility.py and tasks.py, each beside its networks.
"""
