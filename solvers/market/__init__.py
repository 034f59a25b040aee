"""A solver with no centre: servers post prices, and users answer with their demand."""
