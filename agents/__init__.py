"""Trained agents, their training, and an adapter to Stable-Baselines3."""

from dpe_gym.support.shared_names import require_ours, share_name

require_ours("solvers")

from agents.saving import Agent, load
from agents.sb3.vec_env import DPEVecEnv
from agents.settings import ALGORITHMS
from agents.training import train

__all__ = ["ALGORITHMS", "Agent", "DPEVecEnv", "load", "train"]

share_name(__name__)
