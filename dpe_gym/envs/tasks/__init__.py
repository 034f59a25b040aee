"""DPETasks-v0: tasks queue, and have deadlines."""

from dpe_gym.support.moved import old_names

__getattr__ = old_names(__name__)
