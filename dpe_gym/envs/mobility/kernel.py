"""A step of DPEMobility-v0 for a batch, in one compiled call."""

from typing import NamedTuple

import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32, all_finite
from dpe_gym.envs.common.scoring import State, Workspace, score
from dpe_gym.envs.mobility.observation import Scales, Slots, write_slot_observations
from dpe_gym.model.formulas import Tables
from dpe_gym.model.migration import migrate
from dpe_gym.scenarios.timeline import Timeline
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, compiled_no_refcount_nogil

MIGRATIONS = 2  # the row of a step's terms that follows the local and the server DPE


class SlotInputs(NamedTuple):
    """Where the next slots come from, and the scales on which they are observed."""

    timeline: Timeline
    slots: Slots  # the present one, which shares its arrays with State
    slot_s: Floats  # (B,)
    scales: Scales


@compiled_no_refcount_nogil
def step(
    actions: Floats32,  # (B, N * (M + 6))
    terms: Floats,  # out: (3, B), with the number of migrations last
    observations: Floats32,  # out: (B, N * (5M + 5))
    tables: Tables,
    state: State,
    work: Workspace,
    inputs: SlotInputs,
) -> bool:
    """Score the actions of one thread's envs, migrate the users' states, and observe the next slot.

    Returns False, with nothing changed, if any action holds NaN or inf.
    """
    if not all_finite(actions):
        return False
    timeline, now = inputs.timeline, inputs.slots
    for first in range(work.first, work.end, len(work.server)):
        last = min(first + len(work.server), work.end)
        score(actions, first, last, tables, state, work, terms)
        for row in range(first, last):
            server, slot_s = work.server[row - first], inputs.slot_s[row]
            terms[MIGRATIONS, row] = migrate(server, now.transfer[row], slot_s, now.host[row], now.delay[row])
        rows, steps = slice(first, last), state.steps[first:last]
        _copy_slot(timeline.gain[rows], steps, now.gain[rows])
        _copy_slot(timeline.data_bits[rows], steps, now.data_bits[rows])
        _copy_slot(timeline.user_position_m[rows], steps, now.position[rows])
        _copy_slot(timeline.user_velocity_mps[rows], steps, now.velocity[rows])
        if len(now.mean_gain):
            _copy_slot(timeline.mean_gain[rows], steps, now.mean_gain[rows])
        write_slot_observations(now, first, last, inputs.scales, work.levels, observations)
    return True


@compiled_no_refcount
def _copy_slot(timeline: Floats, steps: Ints, current: Floats) -> None:
    """Copy each env's slot from `timeline` (B, T, ...) to `current` (B, ...)."""
    count, n_slots, size = len(steps), timeline.shape[1], current.size // len(steps)
    source, target = timeline.reshape(count, n_slots, size), current.reshape(count, size)
    for row in range(count):
        # An env that waits for its reset is stepped once more, with no slot left to show.
        slot = np.uint64(min(steps[row], n_slots - 1))
        for index in range(size):
            target[row, index] = source[row, slot, index]
