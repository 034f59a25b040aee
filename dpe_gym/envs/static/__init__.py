"""DPE-v0: allocate servers and resources for one slot. DPEMobility-v0 extends these classes."""
