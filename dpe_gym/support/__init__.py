"""Checks, atomic files, compiling and progress: what every other folder stands on."""
