"""Turning the methods that a user names (solvers, agents, files and objects) into policies."""
