"""Movement, channel and arrival models: a function each."""

from dpe_gym.worlds.bursts import bursts
from dpe_gym.worlds.gauss_markov import gauss_markov
from dpe_gym.worlds.path_loss import path_loss
from dpe_gym.worlds.periodic import periodic
from dpe_gym.worlds.shadowing import shadowing
from dpe_gym.worlds.street_grid import street_grid
from dpe_gym.worlds.waypoints import waypoints

__all__ = ["bursts", "gauss_markov", "path_loss", "periodic", "shadowing", "street_grid", "waypoints"]
