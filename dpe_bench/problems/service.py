"""The quality of service that every problem reports: drops, delay, energy and fairness."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_bench.problems.problem import Column, Row
from dpe_gym import Allocation, Evaluation
from dpe_gym.support.checks import Floats, Ints

COLUMNS = (
    Column("dropped_share", "{:.1%}", "Share of tasks dropped", heading="dropped"),
    Column("delay_s", "{:.4g}", "Mean delay (s)", heading="delay (s)"),
    Column("delay_p95_s", "{:.4g}", "95th-percentile delay (s)", heading="95% delay (s)"),
    Column("energy_j", "{:.3g}", "Energy per task (J)", heading="energy (J)"),
    Column("jain_index", "{:.3f}", "Jain's fairness index", heading="Jain"),
)
# Where tasks ran. With the dropped share, these add up to 1.
PLACE_COLUMNS = (
    Column("device_share", "{:.1%}", "Share of tasks on the device", heading="device"),
    Column("server_share", "{:.1%}", "Share of tasks on a server", heading="server"),
    Column("cloud_share", "{:.1%}", "Share of tasks in the cloud", heading="cloud"),
)
SLOT_NOTE = (
    "A task is one user's data in one slot. Its local and offloaded parts run side by side, so its delay is "
    "the longer of the two and its energy their sum. It is dropped if a part gets no resource. "
    "Delay and energy are those of the tasks that were done. "
    "Jain's index is over the users' mean server DPE for a task."
)


class Tasks(NamedTuple):
    """What became of K tasks. Each array is (K,)."""

    user: Ints
    earned: Floats  # what the fairness index compares
    dropped: NDArray[np.bool_]
    delay_s: Floats
    energy_j: Floats

    def only(self, chosen: NDArray[np.bool_]) -> "Tasks":
        return Tasks._make(column[chosen] for column in self)


def measure(tasks: Tasks) -> Row:
    """The value of each of COLUMNS, or None where there is no task to average over."""
    row: Row = dict.fromkeys(column.name for column in COLUMNS)
    if len(tasks.user):
        counts, earned = np.bincount(tasks.user), np.bincount(tasks.user, tasks.earned)
        row["dropped_share"] = float(tasks.dropped.mean())
        row["jain_index"] = jain_index(earned[counts > 0] / counts[counts > 0])
    done = tasks.only(~tasks.dropped)
    if len(done.user):
        row["delay_s"] = float(done.delay_s.mean())
        row["delay_p95_s"] = float(np.quantile(done.delay_s, 0.95))
        row["energy_j"] = float(done.energy_j.mean())
    return row


def jain_index(shares: Floats) -> float | None:
    """(sum of x)**2 / (n * sum of x**2): 1 if all are equal, 1 / n if one has all, and None if all are 0."""
    if not shares.max() > 0:
        return None
    scaled = shares / shares.max()
    return float(scaled.sum() ** 2 / (len(scaled) * (scaled**2).sum()))


def tasks_of_slots(
    data_bits: Floats, allocations: Sequence[Allocation], results: Sequence[Evaluation]
) -> Tasks:
    """One task for each active user and slot, from the data sizes (T, N) and each slot's outcome."""
    offload = np.array([allocation.offload for allocation in allocations])
    local_s, server_s, local_j, server_j, earned = (
        np.array([getattr(result, name) for result in results])
        for name in ("local_delay_s", "server_delay_s", "local_energy_j", "server_energy_j", "server_terms")
    )
    # The evaluator gives a delay of 0 to a part that nothing processes.
    dropped = ((offload < 1) & (local_s == 0)) | ((offload > 0) & (server_s == 0))
    user = np.broadcast_to(np.arange(data_bits.shape[1]), data_bits.shape)
    return Tasks(user, earned, dropped, np.maximum(local_s, server_s), local_j + server_j).only(data_bits > 0)


def all_dropped(data_bits: Floats) -> Tasks:
    """The tasks of a policy that failed, from the data sizes (T, N)."""
    _, user = np.nonzero(data_bits)
    nothing = np.zeros(len(user))
    return Tasks(user, nothing, np.full(len(user), True), nothing, nothing)
