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
from dpe_gym.model.workload import Workload, count_actions, most_tasks
from dpe_gym.scenarios.arrivals import call_arrivals, logged_users, replay_log
from dpe_gym.scenarios.draws import HIGH, LOW, Keys
from dpe_gym.scenarios.fields.tasks import class_cycles, room_for_tasks
from dpe_gym.scenarios.parameters import Parameters
from dpe_gym.scenarios.placement import Placement, place
from dpe_gym.scenarios.task_classes import SizedTaskClass, class_intervals
from dpe_gym.scenarios.task_log import TaskColumns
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
# With a workload's key, this seeds what NumPy draws for it. The models' kinds have the numbers below.
_NUMPY_STREAM = 4
_GIVEN_COLUMNS = {
    "data_bits": DATA_BITS,
    "cycles_per_bit": CYCLES_PER_BIT,
    "utility": UTILITY,
    "deadline_s": DEADLINE,
}


class Arrivals(NamedTuple):
    """The tasks of B workloads, with the sites and the slots that they were drawn on."""

    tasks: list[Floats]  # (K, FIRST_GAIN + M) for each workload, as task_tables.task_rows
    stated: set[str]  # the columns that a function or a log gave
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
    if (
        scenario.task_log is not None
        and scenario.task_log.user_names
        and "user_names" not in placement.fields
    ):
        placement.fields["user_names"] = logged_users(scenario.task_log, keys, n_users)
    timeline = empty_timeline(count, slots_drawn(scenario), n_users, n_servers, scenario.channel is not None)
    draw_timeline(scenario, keys, placement, timeline, np.arange(count))
    classes = np.array([(one.share, one.utility, one.deadline_s) for one in scenario.task_classes])
    shares = classes[:, _CUMULATIVE_SHARE]
    shares[:] = shares.cumsum() / shares.sum()
    rate_hz = np.full((count, n_users), placement.task_rate_hz)
    process = _ArrivalProcess(
        scenario.slot_s, scenario.episode_length, rate_hz, placement.data_range, classes
    )
    drawn = Arrivals([], set(), placement, timeline)
    if scenario.arrivals is not None or scenario.task_log is not None:
        for row, key in enumerate(keys.tolist()):
            rng = np.random.default_rng([key, _NUMPY_STREAM])
            if scenario._log_windows is None:
                given = call_arrivals(scenario, key, rate_hz[row])
            else:
                user_names = placement.fields["user_names"][row] if "user_names" in placement.fields else ()
                class_names = [task_class.name for task_class in scenario.task_classes]
                given = replay_log(scenario._log_windows, key, rng, user_names, class_names)
            _check_count(scenario, given)
            drawn.tasks.append(_completed(scenario, given, rng, process, row, timeline.gain[row]))
            drawn.stated.update(given)
        return drawn

    tasks = np.empty((count, room_for_tasks(scenario), FIRST_GAIN + n_servers))
    counts = np.empty(count, np.int64)
    _draw_tasks(process, keys, timeline.data_bits, timeline.gain, tasks, counts)
    drawn.tasks.extend(tasks[row, :n_tasks] for row, n_tasks in enumerate(counts.tolist()))
    if has_sized_classes(scenario):
        for key, rows in zip(keys.tolist(), drawn.tasks, strict=True):
            _draw_class_sizes(scenario, np.random.default_rng([key, _NUMPY_STREAM]), rows)
    return drawn


def has_sized_classes(scenario: Parameters) -> bool:
    return any(isinstance(task_class, SizedTaskClass) for task_class in scenario.task_classes)


def draw_workload(scenario: Parameters, keys: Keys) -> Workload:
    """Draw the workload of the one key in `keys`."""
    drawn = draw_arrivals(scenario, keys)
    (tasks,) = drawn.tasks
    slot, user = (tasks[:, ARRIVAL] / scenario.slot_s).astype(int), tasks[:, USER].astype(int)
    # A drawn class says nothing of a task whose utility and deadline were both given.
    has_classes = "task_class" in drawn.stated or not {"utility", "deadline_s"} <= drawn.stated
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
        cycles_per_bit=tasks[:, CYCLES_PER_BIT] if tasks[:, CYCLES_PER_BIT].any() else None,
        task_class=tasks[:, CLASS].astype(int) if has_classes else None,
        class_names=tuple(one.name for one in scenario.task_classes) if has_classes else None,
    )


def _check_count(scenario: Parameters, given: TaskColumns) -> None:
    n_tasks, n_actions = len(given["arrival_s"]), count_actions(scenario.n_servers, scenario.unit_sizes)
    if n_tasks > most_tasks(n_actions):
        raise ValueError(
            f"a workload has {n_tasks:,} tasks; with {n_actions:,} actions the limit is "
            f"{most_tasks(n_actions):,}, so lower episode_length or slot_s"
        )


def _completed(
    scenario: Parameters,
    given: TaskColumns,
    rng: np.random.Generator,
    process: _ArrivalProcess,
    row: int,
    gain: Floats,
) -> Floats:
    """The given tasks as rows. What they leave out is drawn, and gains are those of their slot (T, N, M)."""
    arrival_s = given["arrival_s"]
    for_user, for_class, for_size = rng.random((3, len(arrival_s)))
    user, task_class = given.get("user"), given.get("task_class")
    if user is None:
        rate_hz = process.rate_hz[row]
        cumulative = np.cumsum(rate_hz if rate_hz.any() else np.ones(len(rate_hz)))
        user = np.searchsorted(cumulative[:-1], for_user * cumulative[-1], side="right")
    if task_class is None:
        task_class = np.searchsorted(process.classes[:-1, _CUMULATIVE_SHARE], for_class, side="right")

    tasks = np.zeros((len(arrival_s), FIRST_GAIN + scenario.n_servers))
    tasks[:, ARRIVAL], tasks[:, USER], tasks[:, CLASS] = arrival_s, user, task_class
    tasks[:, FIRST_GAIN:] = gain[(arrival_s / scenario.slot_s).astype(int), user]
    tasks[:, UTILITY] = process.classes[task_class, _CLASS_UTILITY]
    tasks[:, DEADLINE] = process.classes[task_class, _CLASS_DEADLINE]
    low, high = process.data_range[row, user].T
    tasks[:, DATA_BITS] = low + (high - low) * for_size
    if has_sized_classes(scenario):
        _draw_class_sizes(scenario, rng, tasks)
    for name in given.keys() & _GIVEN_COLUMNS.keys():
        tasks[:, _GIVEN_COLUMNS[name]] = given[name]
    if "cycles" in given:
        tasks[:, CYCLES_PER_BIT] = given["cycles"] / tasks[:, DATA_BITS]
    return tasks


def _draw_class_sizes(scenario: Parameters, rng: np.random.Generator, tasks: Floats) -> None:
    """Draw the sizes and cycles of the tasks whose classes state their own."""
    task_class, sizes = tasks[:, CLASS].astype(int), class_intervals(scenario.task_classes, "data_bits")
    for column, intervals in ((DATA_BITS, sizes), (CYCLES_PER_BIT, class_cycles(scenario))):
        low, high = intervals[task_class].T
        values = low + (high - low) * rng.random(len(tasks))
        tasks[:, column] = np.where(np.isnan(values), tasks[:, column], values)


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
