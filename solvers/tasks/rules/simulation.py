"""The bid-price rule on a whole workload in compiled code, for fitting and training."""

from typing import NamedTuple

import numpy as np

from dpe_gym import Workload
from dpe_gym.model.network_state import N_OUTLOOK_ROWS, NetworkState, idle_state, note_arrival, write_outlook
from dpe_gym.model.queues import queues_at, serve
from dpe_gym.model.rewards import ActionTables
from dpe_gym.model.task_tables import task_tables
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.rules.fluid import N_ESTIMATES, FluidModel, empty_fluid_model, update_estimates
from solvers.tasks.rules.prices import write_prices


class PreparedWorkload(NamedTuple):
    """The parts of a simulation that do not depend on the coefficients, and so are computed once."""

    tables: ActionTables
    estimates: Floats  # (K, M + 2, N_ESTIMATES), the fluid model's before each task
    network: TaskNetwork


class Trajectory(NamedTuple):
    """What the rule saw and did at each task. With one row, only the last task is kept."""

    outlooks: Floats  # (K, N_OUTLOOK_ROWS, A), with the demand only under a status interval
    prices: Floats  # (K, A)
    radio_prices: Floats  # (K, A), the radio's part of those
    radio_waits_s: Floats  # (K,)
    actions: Ints  # (K,)


def prepare(
    workload: Workload, most_tasks: int | None = None, typical: Floats | None = None
) -> PreparedWorkload:
    """Prepare the workload's tasks for `simulate`, or only the first `most_tasks` of them."""
    tables, users = task_tables(workload), workload.user[:most_tasks]
    estimates = np.zeros((len(users), workload.n_servers + 2, N_ESTIMATES))
    histories = [np.arange(len(users))]
    if workload.status_interval_s:
        histories = [np.flatnonzero(users == user) for user in np.unique(users)]
    for tasks in histories:
        _estimate_all(tasks, tables, empty_fluid_model(workload, typical), estimates)
    return PreparedWorkload(tables, estimates, workload.network)


def simulate(
    workload: PreparedWorkload, coefficients: Floats, record: bool = False
) -> tuple[float, Trajectory]:
    """The rule's total reward and its trajectory, which holds every task only with `record`."""
    tables, estimates, network = workload
    n_rows, n_actions = len(estimates) if record else 1, network.n_actions
    trajectory = Trajectory(
        outlooks=np.empty((n_rows, N_OUTLOOK_ROWS, n_actions)),
        prices=np.empty((n_rows, n_actions)),
        radio_prices=np.empty((n_rows, n_actions)),
        radio_waits_s=np.empty(n_rows),
        actions=np.empty(n_rows, np.int64),
    )
    total = _play(tables, estimates, network.duration_s, coefficients, idle_state(network), trajectory)
    return total, trajectory


@compiled_no_refcount
def _estimate_all(tasks: Ints, tables: ActionTables, model: FluidModel, estimates: Floats) -> None:
    for index in range(len(tasks)):
        update_estimates(tasks[index], tables, model, estimates[tasks[index]])


@compiled_no_refcount
def _play(
    tables: ActionTables,
    estimates: Floats,
    duration_s: float,
    coefficients: Floats,
    state: NetworkState,
    trajectory: Trajectory,
) -> float:
    queues, total = queues_at(state.queues, 0), 0.0
    for index in range(len(estimates)):
        task, row = np.uint64(index), np.uint64(min(index, len(trajectory.actions) - 1))  # unsigned is faster
        now_s, status_age_s = tables.arrival_s[task], 0.0
        if state.broadcast.interval_s[0]:
            note_arrival(tables, task, tables.arrival_s[index - 1] if index else 0.0, state, 0)
            status_age_s = now_s - state.broadcast.time_s[0]
        outlook, prices = trajectory.outlooks[row], (trajectory.prices[row], trajectory.radio_prices[row])
        write_outlook(tables, task, state, 0, outlook)
        trajectory.radio_waits_s[row] = max(queues.radio_free_s[tables.user[task]] - now_s, 0.0)
        times_s = duration_s - now_s, trajectory.radio_waits_s[row], status_age_s
        action = write_prices(task, *times_s, outlook, tables, coefficients, estimates[task], *prices)
        trajectory.actions[row] = action
        _, reward = serve(tables, task, np.uint64(action), queues)
        total += reward
    return total
