"""Trained agents, their training, and an adapter to Stable-Baselines3."""

from agents.saving import Agent, load
from agents.sb3.vec_env import DPEVecEnv
from agents.settings import ALGORITHMS
from agents.training import train

__all__ = ["ALGORITHMS", "Agent", "DPEVecEnv", "load", "train"]
