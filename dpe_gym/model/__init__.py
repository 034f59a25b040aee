"""The network, an instance, an episode, an allocation, and the formulas that score them."""

from dpe_gym.support.moved import old_names

__getattr__ = old_names(__name__)
