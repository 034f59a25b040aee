"""DPE-v0: allocate one slot."""
