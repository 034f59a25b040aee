"""The tasks of workloads, drawn ahead of play on the timeline of a mobility world."""

from typing import NamedTuple

import numpy as np

from dpe_gym.model.offloading import OPTION_NAMES
from dpe_gym.model.task_tables import (
    ARRIVAL,
    CLASS,
    CYCLES_PER_BIT,
    DATA_BITS,
    DEADLINE,
    FIRST_GAIN,
    USER,
    UTILITY,
)
from dpe_gym.model.workload import Workload
from dpe_gym.scenarios.draws import HIGH, LOW, Keys
from dpe_gym.scenarios.fields.tasks import room_for_tasks
from dpe_gym.scenarios.parameters import Parameters
from dpe_gym.scenarios.placement import Placement, place
from dpe_gym.scenarios.timeline import Timeline, draw_timeline, empty_timeline, slots_drawn
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.fast_math import log
from dpe_gym.support.jit import compiled_no_refcount
from dpe_gym.support.streams import stream_of, uniform

# Far beyond the streams of an episode's slots.
_STREAM = 2**40
# A candidate task's numbers in that stream.
_GAP, _USER, _KEPT, _SIZE, _CLASS, _PER_CANDIDATE = range(6)
# The columns of the table of classes. A cumulative share sums those up to and including this class.
_CUMULATIVE_SHARE, _CLASS_UTILITY, _CLASS_DEADLINE = range(3)


class Arrivals(NamedTuple):
    """The tasks of B workloads, with the sites and the slots that they were drawn on."""

    tasks: Floats  # (B, room, FIRST_GAIN + M), as task_tables.task_rows; those after the last are not set
    counts: Ints  # (B,)
    placement: Placement
    timeline: Timeline


class _ArrivalProcess(NamedTuple):
    slot_s: float
    n_slots: int
    rate_hz: Floats  # (B, N)
    data_range: Floats  # (B, N, 2)
    classes: Floats  # (C, 3)


def draw_arrivals(scenario: Parameters, keys: Keys) -> Arrivals:
    """Draw the workloads of `keys` as arrays."""
    count, n_users, n_servers = len(keys), scenario.n_users, scenario.n_servers
    placement = place(scenario, keys)
    timeline = empty_timeline(count, slots_drawn(scenario), n_users, n_servers, scenario.channel is not None)
    draw_timeline(scenario, keys, placement, timeline, np.arange(count))
    classes = np.array([(one.share, one.utility, one.deadline_s) for one in scenario.task_classes])
    shares = classes[:, _CUMULATIVE_SHARE]
    shares[:] = shares.cumsum() / shares.sum()
    rate_hz = np.full((count, n_users), placement.task_rate_hz)
    process = _ArrivalProcess(
        scenario.slot_s, scenario.episode_length, rate_hz, placement.data_range, classes
    )
    tasks = np.empty((count, room_for_tasks(scenario), FIRST_GAIN + n_servers))
    counts = np.empty(count, np.int64)
    _draw_tasks(process, keys, timeline.data_bits, timeline.gain, tasks, counts)
    return Arrivals(tasks, counts, placement, timeline)


def draw_workload(scenario: Parameters, keys: Keys) -> Workload:
    """Draw the workload of the one key in `keys`."""
    drawn = draw_arrivals(scenario, keys)
    tasks = drawn.tasks[0, : drawn.counts[0]]
    slot, user = (tasks[:, ARRIVAL] / scenario.slot_s).astype(int), tasks[:, USER].astype(int)
    return Workload(
        **drawn.placement.network(0) | {"user_position_m": drawn.timeline.user_position_m[0, slot, user]},
        **{name: getattr(scenario, name) for name in OPTION_NAMES},
        n_users=scenario.n_users,
        server_units=scenario.server_units,
        unit_sizes=scenario.unit_sizes,
        duration_s=scenario.episode_length * scenario.slot_s,
        arrival_s=tasks[:, ARRIVAL],
        user=user,
        data_bits=tasks[:, DATA_BITS],
        utility=tasks[:, UTILITY],
        deadline_s=tasks[:, DEADLINE],
        gain=tasks[:, FIRST_GAIN:],
        task_class=tasks[:, CLASS].astype(int),
        class_names=tuple(task_class.name for task_class in scenario.task_classes),
    )


@compiled_no_refcount
def _draw_tasks(
    process: _ArrivalProcess, keys: Keys, slot_bits: Floats, gain: Floats, tasks: Floats, counts: Ints
) -> None:
    """A Poisson process for each user, by thinning, which gives the arrivals in order.

    Candidates arrive at N times the highest rate, each for a random user. One is kept with the chance
    (that user's rate / the highest rate) if the user is active, which `slot_bits` (B, T, N) above 0 shows.
    """
    _, _, n_users, n_servers = gain.shape
    for row in range(len(keys)):
        stream, top_hz = stream_of(keys[row], _STREAM), 0.0
        for rate_hz in process.rate_hz[row]:
            top_hz = max(top_hz, rate_hz)
        mean_gap_s, now_s, count = 1 / (n_users * top_hz), 0.0, 0
        for candidate in range(tasks.shape[1]):
            own = candidate * _PER_CANDIDATE
            now_s -= log(uniform(stream, own + _GAP)) * mean_gap_s
            if not now_s / process.slot_s < process.n_slots:
                break
            slot, user = np.uint64(now_s / process.slot_s), np.uint64(uniform(stream, own + _USER) * n_users)
            low, high = process.data_range[row, user, LOW], process.data_range[row, user, HIGH]
            class_draw, task_class = uniform(stream, own + _CLASS), 0
            for earlier in range(len(process.classes) - 1):
                task_class += class_draw > process.classes[earlier, _CUMULATIVE_SHARE]
            task = tasks[row, count]
            task[ARRIVAL], task[USER], task[CLASS] = now_s, user, task_class
            task[DATA_BITS] = low + (high - low) * uniform(stream, own + _SIZE)
            task[UTILITY] = process.classes[task_class, _CLASS_UTILITY]
            task[DEADLINE] = process.classes[task_class, _CLASS_DEADLINE]
            task[CYCLES_PER_BIT] = 0.0
            for server in range(n_servers):
                task[FIRST_GAIN + server] = gain[row, slot, user, server]
            is_kept = uniform(stream, own + _KEPT) * top_hz < process.rate_hz[row, user]
            count += is_kept & (slot_bits[row, slot, user] > 0)
        counts[row] = count
