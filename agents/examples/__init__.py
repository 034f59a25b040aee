"""Short training scripts to copy. Run one as `python -m agents.examples.NAME [STEPS]`."""
