"""A task's reward under each objective. The evaluator, the envs and the solvers all take it from here."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.model.workload import TaskNetwork
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined


class ActionTables(NamedTuple):
    """What each of A actions would take for each of K tasks if nothing queued, for compiled code.

    An action that leads nowhere has a `delay_s` of inf, and 0 in the other tables. That is a server with no
    link, and the last action unless a cloud would be in time and earn more than 0.
    """

    hold_s: Floats  # (K, A), how long the task holds its units
    radio_s: Floats  # (K, A), how long it holds its device's radio: the upload under serial_uploads, else 0
    delay_s: Floats  # (K, A), without the wait
    energy_j: Floats  # (K, A)
    weighted_bits: Floats  # (K, A), utility * preference * data_bits
    arrival_s: Floats  # (K,)
    user: Ints  # (K,)
    utility: Floats  # (K,)
    deadline_s: Floats  # (K,)
    # (K,) too, because a batched env keeps the present tasks of different networks in one table.
    delay_weight: Floats
    energy_weight: Floats
    drop_penalty: Floats
    minimises_cost: NDArray[np.bool_]
    server: Ints  # (A,), -1 for the device and for the last action
    units: Ints  # (A,), 1 for the device and 0 for the last action
    n_servers: int
    server_units: int


def empty_tables(network: TaskNetwork, n_tasks: int) -> ActionTables:
    """Tables with the network's objective and actions, in which no action leads anywhere yet."""
    shape = n_tasks, network.n_actions
    return ActionTables(
        hold_s=np.zeros(shape),
        radio_s=np.zeros(shape),
        delay_s=np.full(shape, np.inf),
        energy_j=np.zeros(shape),
        weighted_bits=np.zeros(shape),
        arrival_s=np.zeros(n_tasks),
        user=np.zeros(n_tasks, np.int64),
        utility=np.zeros(n_tasks),
        deadline_s=np.zeros(n_tasks),
        delay_weight=np.full(n_tasks, network.delay_weight),
        energy_weight=np.full(n_tasks, network.energy_weight),
        drop_penalty=np.full(n_tasks, network.drop_penalty),
        minimises_cost=np.full(n_tasks, network.objective == "cost"),
        server=network.action_server.copy(),
        units=network.action_units.copy(),
        n_servers=network.n_servers,
        server_units=network.server_units,
    )


@inlined
def task_reward(tables: ActionTables, task: int, action: int, wait_s: float) -> float:
    """What the action earns after that wait if it is in time. This falls with the wait, and is convex in it.

    cost   = delay_weight * (wait + delay) + energy_weight * energy
    reward = weighted_bits / cost                                        under "dpe"
             utility * (drop_penalty * delay_weight * deadline - cost)   under "cost"
    """
    delay_weight, delay_s = tables.delay_weight[task], wait_s + tables.delay_s[task, action]
    cost = delay_weight * delay_s + tables.energy_weight[task] * tables.energy_j[task, action]
    if tables.minimises_cost[task]:
        drop_cost = tables.drop_penalty[task] * delay_weight * tables.deadline_s[task]
        return tables.utility[task] * (drop_cost - cost)
    return tables.weighted_bits[task, action] / cost


@inlined
def reward_after(tables: ActionTables, task: int, action: int, wait_s: float) -> tuple[bool, float]:
    """Whether the action meets the task's deadline after that wait, and its reward, which is 0 if not."""
    in_time = wait_s + tables.delay_s[task, action] <= tables.deadline_s[task]
    return in_time, task_reward(tables, task, action, wait_s) if in_time else 0.0


def unqueued_rewards(tables: ActionTables) -> Floats:
    """(K, A), what each action earns with no wait; 0 if it is late even then."""
    rewards = np.empty(tables.hold_s.shape)
    _write_unqueued_rewards(tables, rewards)
    return rewards


@compiled_no_refcount
def _write_unqueued_rewards(tables: ActionTables, rewards: Floats) -> None:
    for task in range(len(rewards)):
        for action in range(rewards.shape[1]):
            _, rewards[task, action] = reward_after(tables, task, action, 0.0)
