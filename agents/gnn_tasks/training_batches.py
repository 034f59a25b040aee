"""Training examples: decisions of the bid-price rule, with each action's true displacement cost."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.gnn_tasks.features import Graphs, empty_graphs, write_graph
from agents.gnn_tasks.statistics import QueueStatistics, count_task, empty_statistics
from dpe_gym.model.network_state import REWARD
from dpe_gym.model.queues import Queues, empty_queues, queue_of, serve
from dpe_gym.model.rewards import ActionTables
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from solvers.tasks.rules import displacement
from solvers.tasks.rules.displacement import FutureTasks
from solvers.tasks.rules.fluid import DEVICE_QUEUE
from solvers.tasks.rules.prices import general_prices, within_price_error, write_prices
from solvers.tasks.rules.simulation import PreparedWorkload, Trajectory, simulate

# An action is an example if it could be the best were the prices wrong by this share.
_PRICE_ERROR = 0.6


class Batch(NamedTuple):
    """B decisions. The tables are (B, A)."""

    graphs: Graphs
    prices: Floats  # the general bid prices, which the network corrects
    costs: Floats  # what the workload's later tasks lose by the action
    candidates: NDArray[np.bool_]  # the actions whose costs were worked out


def training_batch(workload: PreparedWorkload, coefficients: Floats, tasks: Ints) -> tuple[Batch, float]:
    """The rule's decisions on the ascending `tasks`, and the mean over all tasks of the best reward."""
    tables, estimates, network = workload
    _, played = simulate(workload, coefficients, record=True)
    reward, prices = played.outlooks[tasks, REWARD], played.prices[tasks]
    candidates = within_price_error(reward, prices, _PRICE_ERROR) & (reward > 0) & (prices > 0)
    batch = Batch(
        empty_graphs(len(tasks), tables), np.zeros(prices.shape), np.zeros(prices.shape), candidates
    )
    statistics = empty_statistics(network.n_users, network.n_servers)
    future = displacement.empty_future(len(estimates), network.server_units)
    scratch = empty_queues(network), statistics, np.empty(estimates.shape[:2]), future
    general = general_prices(network).coefficients
    _fill(tables, estimates, network.duration_s, coefficients, general, played, tasks, *scratch, batch)
    return batch, float(played.outlooks[:, REWARD].max(axis=1).mean())


@compiled_no_refcount
def _fill(
    tables: ActionTables,
    all_estimates: Floats,
    duration_s: float,
    coefficients: Floats,
    general_coefficients: Floats,
    played: Trajectory,
    tasks: Ints,
    queues: Queues,
    statistics: QueueStatistics,
    outside_options: Floats,
    future: FutureTasks,
    batch: Batch,
) -> None:
    """Replay the trajectory, and write the graph, prices and costs of each of `tasks` into the batch."""
    for task in range(len(played.actions)):
        pricing = tables, coefficients, all_estimates[task]
        offers = (
            played.radio_waits_s[task],
            played.outlooks[task],
            played.prices[task],
            played.radio_prices[task],
        )
        displacement.write_outside_options(task, *offers, *pricing, outside_options[task])
    index = 0
    for task in range(tasks[-1] + 1):
        estimates, outlook, now_s = all_estimates[task], played.outlooks[task], tables.arrival_s[task]
        if task == tasks[index]:
            prices, candidates, costs = batch.prices[index], batch.candidates[index], batch.costs[index]
            time_left_s, pricing = duration_s - now_s, (tables, coefficients, estimates)
            radio_wait_s, radio_prices = played.radio_waits_s[task], played.radio_prices[task]
            general = tables, general_coefficients, estimates
            write_prices(task, time_left_s, radio_wait_s, 0.0, outlook, *general, prices, costs)
            # Radios are not simulated, so their cost is the price that the rule put on them.
            for action in range(len(costs)):
                costs[action] = radio_prices[action]
            known = queues, estimates, tables, statistics
            write_graph(task, time_left_s, outlook, prices, *known, batch.graphs, index)
            for queue in range(DEVICE_QUEUE, tables.n_servers):
                end_s = now_s + displacement.horizon_s(task, queue, outlook, candidates, tables, estimates)
                if end_s > now_s:
                    count = _true_future(tables, task, queue, end_s, outside_options, future)
                    present = (
                        task,
                        queue,
                        radio_wait_s,
                        candidates,
                        queue_of(queues, queue, tables.user[task]),
                    )
                    displacement.add_displacement(*present, future, count, end_s, duration_s, *pricing, costs)
            index += 1
        count_task(task, estimates, tables, statistics)
        serve(tables, task, played.actions[task], queues)


@compiled_no_refcount
def _true_future(
    tables: ActionTables, task: int, queue: int, end_s: float, outside_options: Floats, future: FutureTasks
) -> int:
    """Put the workload's later tasks that might join the queue into `future`, and return their count."""
    count = 0
    for later in range(task + 1, len(outside_options)):
        if tables.arrival_s[later] > end_s:
            break
        can_reach = queue != DEVICE_QUEUE or tables.user[later] == tables.user[task]
        if can_reach and outside_options[later, queue] < np.inf:
            future.rows[count], future.arrival_s[count] = later, tables.arrival_s[later]
            future.outside_option[count] = outside_options[later, queue]
            count += 1
    return count
