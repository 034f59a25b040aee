"""A step of DPEMobility-v0 for a batch, in one compiled call."""

from typing import NamedTuple

import numpy as np

from dpe_gym.envs.common.action_encoding import Floats32, all_finite
from dpe_gym.envs.common.scoring import State, Workspace, score
from dpe_gym.envs.mobility.observation import Scales, Slots, write_slot_observations
from dpe_gym.model.formulas import Tables
from dpe_gym.model.migration import migrate
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, compiled_no_refcount_nogil

MIGRATIONS = 2  # the row of a step's terms that follows the local and the server DPE


class SlotInputs(NamedTuple):
    """Where the next slots come from, and the scales on which they are observed."""

    timeline: tuple[Floats, ...]  # the arrays of the Timeline, each as (B, T, numbers in a slot)
    slots: Slots  # the present one, which shares its arrays with State
    slot_s: Floats  # (B,)
    scales: Scales
    scratch: Floats32  # from `slot_scratch`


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

    Returns False, with nothing changed, if any action holds NaN or inf. With no actions, this only observes.
    """
    if not all_finite(actions):
        return False
    now = inputs.slots
    # In the order of the timeline's arrays.
    present = (
        now.gain.reshape(now.gain.size),
        now.data_bits.reshape(now.data_bits.size),
        now.position.reshape(now.position.size),
        now.velocity.reshape(now.velocity.size),
        now.mean_gain.reshape(now.mean_gain.size),
    )
    for first in range(work.first, work.end, len(work.server)):
        last = min(first + len(work.server), work.end)
        if len(actions):
            score(actions, first, last, tables, state, work, terms)
            for row in range(first, last):
                server, slot_s = work.server[row - first], inputs.slot_s[row]
                moved = migrate(server, now.transfer[row], slot_s, now.host[row], now.delay[row])
                terms[MIGRATIONS, row] = moved
            for index in range(len(present)):
                if len(present[index]):
                    _copy_slot(inputs.timeline[index], state.steps, first, last, present[index])
        write_slot_observations(now, first, last, inputs.scales, inputs.scratch, observations)
    return True


@compiled_no_refcount
def _copy_slot(timeline: Floats, steps: Ints, first: int, last: int, present: Floats) -> None:
    """Copy the slot that each of the envs `first` to `last` has reached from `timeline` to flat `present`."""
    _, n_slots, size = timeline.shape
    for row in range(first, last):
        # An env that waits for its reset is stepped once more, with no slot left to show.
        slot = np.uint64(min(steps[row], n_slots - 1))
        for index in range(size):
            present[np.uint64(row * size + index)] = timeline[np.uint64(row), slot, index]
