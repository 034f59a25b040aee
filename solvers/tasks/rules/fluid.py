"""Estimates of what a unit-second of each queue is worth, from the tasks that have arrived so far.

They come from a fluid model, in which nothing waits. Each task picks the action with the largest reward less
`value` times its work in unit-seconds, and a queue's value is what a unit-second earns net of that price:

    value = (rewards - value * work) / (units * time),   so   value = rewards / (units * time + work)

Rewards count only as far as they exceed the cloud's. Under the cost objective all rewards are near the drop
penalty, so their mean would be far above the marginal value of capacity. There the value is

    congestion = delay costs / (units * time + work),   a delay cost being utility * delay_weight * hold
    value      = congestion + rewards / work * load**6 / (1 + load**6)

The last term is a penalty on the capacity constraint: it is near 0 while the queue has room, and otherwise
rises until enough tasks pick something else.

The sums run over the tasks that picked the queue, and decay with age. They do not depend on the actions that
were taken, and have no fixed scale, so the rules that use them suit any rates, sizes and weights.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model.rewards import ActionTables, reward_after
from dpe_gym.model.workload import DEVICE, TaskNetwork
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined

# A table of estimates has a row for each server, and then for the radio and the CPU of the present task's
# device. The means are over all queues of that kind. A LOAD of 1 is the queue's capacity.
VALUE, MEAN_VALUE, MEAN_HOLD_S, LOAD, CONGESTION, MEAN_CONGESTION, N_ESTIMATES = range(7)
RADIO_QUEUE, DEVICE_QUEUE = -2, -1  # in place of a server's index
SERVERS, DEVICES, RADIOS, N_KINDS = range(4)  # the kinds of queue

_REWARDS, _WORK, _DELAY_COSTS, _N_QUEUE_SUMS = range(4)
_NOW_S, _SPAN_S, _TASKS, _VALUES, _PICKS, _HOLDS_S, _CONGESTIONS, _N_KIND_SUMS = range(8)
# The time constant of the decay for each kind, in mean holds. A device sees few tasks, and so needs longer.
MEMORY_HOLDS = (8.0, 24.0, 24.0)
# This time counts as already observed, so that the first few tasks do not look like a high rate.
_PRIOR_HOLDS = 0.1
ENDLESS_S = 1e100  # the mean hold of a kind of queue that no task has picked yet
_STEEPNESS = 6  # the power of the load under the cost objective


class FluidModel(NamedTuple):
    """The decaying sums of the fluid model. With a status interval they are one device's, and N is 1."""

    servers: Floats  # (M, _N_QUEUE_SUMS)
    devices: Floats  # (N, _N_QUEUE_SUMS)
    radios: Floats  # likewise, with no rows unless uploads are serial
    by_kind: Floats  # (N_KINDS, _N_KIND_SUMS)
    # A device that sees only its own tasks takes them as a sample, which stands for this many users' tasks.
    n_users_sampled: int
    # (N_KINDS, N_ESTIMATES), what such a device assumes of the queues that it cannot watch; 0 if unknown.
    typical: Floats


def empty_fluid_model(network: TaskNetwork, typical: Floats | None = None) -> FluidModel:
    n_devices = 1 if network.status_interval_s else network.n_users
    return FluidModel(
        servers=np.zeros((network.n_servers, _N_QUEUE_SUMS)),
        devices=np.zeros((n_devices, _N_QUEUE_SUMS)),
        radios=np.zeros((n_devices if network.serial_uploads else 0, _N_QUEUE_SUMS)),
        by_kind=np.zeros((N_KINDS, _N_KIND_SUMS)),
        n_users_sampled=network.n_users // n_devices,
        typical=np.zeros((N_KINDS, N_ESTIMATES)) if typical is None else typical,
    )


@compiled_no_refcount
def update_estimates(task: int, tables: ActionTables, model: FluidModel, estimates: Floats) -> None:
    """Fill `estimates` (M + 2, N_ESTIMATES) from the earlier tasks, and then add this one to the model."""
    user, by_kind = tables.user[task] % len(model.devices), model.by_kind
    _estimate_servers(task, tables, model, estimates)
    _estimate_own(task, tables, model.devices, user, model, DEVICES, estimates[DEVICE_QUEUE])
    if len(model.radios):
        _estimate_own(task, tables, model.radios, user, model, RADIOS, estimates[RADIO_QUEUE])

    last = len(tables.units) - 1
    pick, best = last, 0.0
    for action in range(last):
        net = fluid_net_reward(tables, task, action, estimates)
        if net > best:
            pick, best = action, net
    if pick == last:
        return
    hold_s, radio_s = tables.hold_s[task, pick], tables.radio_s[task, pick]
    if pick == DEVICE:
        _add_pick(task, pick, tables, hold_s, 1, model.devices[user : user + 1], 1.0, by_kind[DEVICES])
        return
    if radio_s > 0:
        _add_pick(task, pick, tables, radio_s, 1, model.radios[user : user + 1], 1.0, by_kind[RADIOS])
    first, end, weight = tables.server[pick], tables.server[pick] + 1, 1.0
    if model.n_users_sampled > 1:
        # The other users have other links, so their tasks spread over all servers.
        first, end, weight = 0, tables.n_servers, model.n_users_sampled / tables.n_servers
    _add_pick(
        task, pick, tables, hold_s, tables.units[pick], model.servers[first:end], weight, by_kind[SERVERS]
    )


@inlined
def unqueued_reward(tables: ActionTables, task: int, action: int) -> float:
    """What the action earns with no wait."""
    _, reward = reward_after(tables, task, action, 0.0)
    return reward


@inlined
def gain_over_cloud(tables: ActionTables, task: int, action: int) -> float:
    """What the action earns with no wait, less what the last action does: the cloud's reward, or 0."""
    return unqueued_reward(tables, task, action) - unqueued_reward(tables, task, len(tables.units) - 1)


@inlined
def fluid_net_reward(tables: ActionTables, task: int, action: int, estimates: Floats) -> float:
    """The action's gain over the cloud, less the value of the unit-seconds and radio time that it holds."""
    work = tables.units[action] * tables.hold_s[task, action]
    net = gain_over_cloud(tables, task, action) - estimates[tables.server[action], VALUE] * work
    return net - estimates[RADIO_QUEUE, VALUE] * tables.radio_s[task, action]


@compiled_no_refcount
def _add_pick(
    task: int,
    action: int,
    tables: ActionTables,
    hold_s: float,
    units: int,
    queues: Floats,
    weight: float,
    kind_sums: Floats,
) -> None:
    """Add a task that holds `units` for `hold_s` to the sums of each of these queues, `weight` times."""
    for queue in range(len(queues)):
        queues[queue, _REWARDS] += weight * gain_over_cloud(tables, task, action)
        queues[queue, _WORK] += weight * units * hold_s
        queues[queue, _DELAY_COSTS] += weight * tables.utility[task] * tables.delay_weight[task] * hold_s
    kind_sums[_PICKS] += 1
    kind_sums[_HOLDS_S] += hold_s


@inlined
def _estimate_servers(task: int, tables: ActionTables, model: FluidModel, estimates: Floats) -> None:
    n_servers, kind_sums = tables.n_servers, model.by_kind[SERVERS]
    if model.typical[SERVERS, MEAN_HOLD_S]:
        for server in range(n_servers):
            for column in range(N_ESTIMATES):
                estimates[server, column] = model.typical[SERVERS, column]
        return
    _decay(model.servers, kind_sums, tables.arrival_s[task], MEMORY_HOLDS[SERVERS] * model.n_users_sampled)
    values = congestions = 0.0
    for server in range(n_servers):
        sums, estimate = model.servers[server], estimates[server]
        _estimate(sums, kind_sums, tables.server_units, tables.minimises_cost[task], estimate)
        values += estimate[VALUE]
        congestions += estimate[CONGESTION]
    for server in range(n_servers):
        estimates[server, MEAN_VALUE] = values / n_servers
        estimates[server, MEAN_CONGESTION] = congestions / n_servers


@compiled_no_refcount
def _estimate_own(
    task: int, tables: ActionTables, queues: Floats, user: int, model: FluidModel, kind: int, estimate: Floats
) -> None:
    """Fill the row of a user's CPU or radio. Means are over tasks, so that idle users do not count."""
    kind_sums = model.by_kind[kind]
    _decay(queues, kind_sums, tables.arrival_s[task], MEMORY_HOLDS[kind])
    _estimate(queues[user], kind_sums, 1, tables.minimises_cost[task], estimate)
    kind_sums[_TASKS] += 1
    kind_sums[_VALUES] += estimate[VALUE]
    kind_sums[_CONGESTIONS] += estimate[CONGESTION]
    estimate[MEAN_VALUE] = kind_sums[_VALUES] / kind_sums[_TASKS]
    estimate[MEAN_CONGESTION] = kind_sums[_CONGESTIONS] / kind_sums[_TASKS]
    if model.typical[kind, MEAN_HOLD_S]:
        for column in (MEAN_VALUE, MEAN_CONGESTION, MEAN_HOLD_S):
            estimate[column] = model.typical[kind, column]


@compiled_no_refcount
def _decay(by_queue: Floats, kind_sums: Floats, now_s: float, memory_holds: float) -> None:
    """Scale the sums of one kind of queue by exp(-elapsed time / memory), and add that time to the span."""
    elapsed_s, kind_sums[_NOW_S] = now_s - kind_sums[_NOW_S], now_s
    memory_s = memory_holds * _mean_hold_s(kind_sums)
    # After a long pause a little is kept, so that the means stay defined.
    lost = -math.expm1(-min(elapsed_s / memory_s, 20.0))
    for queue in range(len(by_queue)):
        for column in range(_N_QUEUE_SUMS):
            by_queue[queue, column] *= 1 - lost
    for column in range(_SPAN_S, _N_KIND_SUMS):
        kind_sums[column] *= 1 - lost
    kind_sums[_SPAN_S] += memory_s * lost


@inlined
def _mean_hold_s(kind_sums: Floats) -> float:
    """Until a task has picked this kind of queue, the hold is taken as endless, so that nothing decays."""
    return kind_sums[_HOLDS_S] / kind_sums[_PICKS] if kind_sums[_PICKS] > 1e-200 else ENDLESS_S


@inlined
def _estimate(queue_sums: Floats, kind_sums: Floats, units: int, is_cost: bool, estimate: Floats) -> None:
    """Fill one queue's row of the estimates, except for the means."""
    estimate[MEAN_HOLD_S] = _mean_hold_s(kind_sums)
    capacity = units * (kind_sums[_SPAN_S] + _PRIOR_HOLDS * estimate[MEAN_HOLD_S])
    rewards, work = queue_sums[_REWARDS], queue_sums[_WORK]
    estimate[VALUE], estimate[LOAD], estimate[CONGESTION] = rewards / (capacity + work), work / capacity, 0.0
    if is_cost and work > 0:
        estimate[CONGESTION] = queue_sums[_DELAY_COSTS] / (capacity + work)
        estimate[VALUE] = estimate[CONGESTION] + rewards / work / (1 + (capacity / work) ** _STEEPNESS)
