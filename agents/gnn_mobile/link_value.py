"""A quick estimate of a link's server term, for gnn_mobile's inputs. Nothing is scored with it."""

import math

import numpy as np

from dpe_gym.model.formulas import Tables
from dpe_gym.support.checks import Floats


class LinkValue:
    """What links earn at full power when `load` users share each server evenly. Costs are for one bit."""

    def __init__(self, tables: Tables, load: Floats) -> None:
        _, power_w, _, _, _, delay, energy, noise = tables.users[..., None]
        cpu_hz, bandwidth_hz, data_cycles, block_cycles, capacitance, consensus_s = tables.servers[:, :, None]
        cpu_energy = energy * capacitance * cpu_hz**3 / delay
        self._preference, self._delay_weight, self._consensus_s = tables.preference, delay, consensus_s
        self._snr_per_gain = power_w * load / (noise * bandwidth_hz)
        self._radio = (delay + energy * power_w) * math.log(2) * load / bandwidth_hz
        self.compute = delay * (data_cycles + block_cycles) / cpu_hz * (2 * load + np.cbrt(cpu_energy))
        self.shared_compute = delay * (data_cycles + block_cycles) / cpu_hz * 2 * load

    def upload(self, gain: Floats) -> Floats:
        """The delay and energy cost of the upload."""
        return self._radio / np.log1p(gain * self._snr_per_gain + 1e-30)

    def cost(self, upload: Floats, bits: Floats, migration_s: Floats | float = 0.0) -> Floats:
        return upload + self.compute + self._delay_weight * (self._consensus_s + migration_s) / bits

    def __call__(self, gain: Floats, bits: Floats, migration_s: Floats | float = 0.0) -> Floats:
        return self._preference / self.cost(self.upload(gain), bits, migration_s)

    def slots_lost(self, cost: Floats, bits: Floats, delay_slots: Floats, slot_s: float) -> Floats:
        """The earnings lost over a whole migration, in slots. Its delay falls by one slot in each slot."""
        task_slots = cost * bits / (self._delay_weight * slot_s)
        ratio = delay_slots / task_slots
        return delay_slots - task_slots * np.log1p(ratio) + ratio / (1 + ratio) / 2
