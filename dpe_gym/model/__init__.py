"""The network, an instance, an episode, an allocation, and the formulas that score them."""
