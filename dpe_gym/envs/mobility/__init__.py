"""DPEMobility-v0: users move, and migration takes time."""
