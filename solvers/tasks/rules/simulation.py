"""The bid-price rule on a whole workload in compiled code, for fitting and training."""

from typing import NamedTuple

import numpy as np

from dpe_gym import Workload
from dpe_gym.model.network_state import N_OUTLOOK_ROWS, NetworkState, idle_state, write_outlook
from dpe_gym.model.queues import queues_at, serve
from dpe_gym.model.rewards import ActionTables
from dpe_gym.model.task_tables import task_tables
from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.rules.fluid import N_ESTIMATES, FluidSums, empty_sums, update_estimates
from solvers.tasks.rules.prices import write_prices


class PreparedWorkload(NamedTuple):
    """The parts of a simulation that do not depend on the coefficients, and so are computed once."""

    tables: ActionTables
    estimates: Floats  # (K, M + 1, N_ESTIMATES), the fluid model's before each task
    network: TaskNetwork


class Trajectory(NamedTuple):
    """What the rule saw and did at each task. With one row, only the last task is kept."""

    outlooks: Floats  # (K, N_OUTLOOK_ROWS, A), without the demand
    prices: Floats  # (K, A)
    actions: Ints  # (K,)


def prepare(workload: Workload, most_tasks: int | None = None) -> PreparedWorkload:
    """Prepare the workload's tasks for `simulate`, or only the first `most_tasks` of them."""
    tables = task_tables(workload)
    estimates = np.empty((len(tables.user[:most_tasks]), workload.n_servers + 1, N_ESTIMATES))
    _estimate_all(tables, empty_sums(workload), estimates)
    return PreparedWorkload(tables, estimates, workload.network)


def simulate(
    workload: PreparedWorkload, coefficients: Floats, record: bool = False
) -> tuple[float, Trajectory]:
    """The rule's total reward and its trajectory, which holds every task only with `record`."""
    tables, estimates, network = workload
    n_rows, n_actions = len(estimates) if record else 1, network.n_actions
    outlooks = np.empty((n_rows, N_OUTLOOK_ROWS, n_actions))
    trajectory = Trajectory(outlooks, np.empty((n_rows, n_actions)), np.empty(n_rows, np.int64))
    total = _play(tables, estimates, network.duration_s, coefficients, idle_state(network), trajectory)
    return total, trajectory


@compiled_no_refcount
def _estimate_all(tables: ActionTables, sums: FluidSums, estimates: Floats) -> None:
    for task in range(len(estimates)):
        update_estimates(task, tables, sums, estimates[task])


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
    for task in range(len(estimates)):
        row, time_left_s = min(task, len(trajectory.actions) - 1), duration_s - tables.arrival_s[task]
        outlook, prices = trajectory.outlooks[row], trajectory.prices[row]
        write_outlook(tables, task, state, 0, outlook)
        action = write_prices(time_left_s, outlook, tables, coefficients, estimates[task], prices)
        trajectory.actions[row] = action
        _, reward = serve(tables, task, action, queues)
        total += reward
    return total
