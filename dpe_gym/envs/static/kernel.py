"""A step of DPE-v0 for a batch, in one compiled call."""

from typing import NamedTuple

from dpe_gym.envs.common.action_encoding import Floats32, all_finite
from dpe_gym.envs.common.scoring import State, Workspace, score
from dpe_gym.envs.static.observation import write_observations
from dpe_gym.model.formulas import Tables
from dpe_gym.scenarios.draws import Keys, draw_step
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount_nogil


class DrawInputs(NamedTuple):
    """What the next states are drawn from, and the scale on which their data sizes are observed."""

    keys: Keys  # (B,)
    mean_gain: Floats  # (B, N, M)
    data_range: Floats  # (B, N, 2)
    fading: bool
    scale_bits: float
    levels: Floats32  # scratch space for `write_observations`


@compiled_no_refcount_nogil
def step(
    actions: Floats32,  # (B, N * (M + 6))
    terms: Floats,  # out: (2, B), local and server DPE
    observations: Floats32,  # out: (B, N * M + N)
    tables: Tables,
    state: State,
    work: Workspace,
    inputs: DrawInputs,
) -> bool:
    """Score the actions of one thread's envs, and draw and observe their next states.

    Returns False, with nothing changed, if any action holds NaN or inf. With no actions, this only observes.
    """
    if not all_finite(actions):
        return False
    for first in range(work.first, work.end, len(work.server)):
        last = min(first + len(work.server), work.end)
        rows = slice(first, last)
        gain, data = state.gain[rows], state.data_bits[rows]
        if len(actions):
            score(actions, first, last, tables, state, work, terms)
            source = 0 if state.alike else first
            keys, steps = inputs.keys[rows], state.steps[rows]
            ranges = inputs.data_range[source : source + last - first]
            draw_step(keys, steps, inputs.fading, inputs.mean_gain[rows], ranges, gain, data)
        write_observations(gain, data, inputs.scale_bits, inputs.levels[: gain.size], observations[rows])
    return True
