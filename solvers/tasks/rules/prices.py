"""The bid price of a unit-second of each queue, and so the price of each action."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.model import network_state
from dpe_gym.model.network_state import BACKLOG, DELAY, DEMAND, HOLD, IDLE, IN_TIME, REWARD, WAIT
from dpe_gym.model.offloading import OffloadingOptions
from dpe_gym.model.rewards import ActionTables, task_reward
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import inlined
from solvers.tasks.rules import fluid
from solvers.tasks.rules.fluid import DEVICE_QUEUE, DEVICES, MEAN_HOLD_S, RADIO_QUEUE, RADIOS, SERVERS

# The coefficients have a row for each kind of queue, with these columns.
_BASE, _SLOPE, _OWN_WORK, _POOLING, _IDLING, _ENDING, _CONGESTION_BASE, _CONGESTION_SLOPE = range(8)
# A last row, with the columns below, says what to expect of a server whose status is old.
_STALE = fluid.N_KINDS
_FLOOR, _SATURATION, _UNSEEN, _UNSEEN_LOAD, _UNSEEN_SIZE, _HALF_AGE, _LATENESS, _FORGETTING = range(8)
# Compromises between fits to many scenarios. gnn_tasks is trained on these.
_GENERAL = {
    "dpe": [
        [0.21, 1.55, 0.17, 0.15, 1.0, 0.42, 0, 0],
        [0.45, 0.8, 0.27, 2.2, 0.8, 0.85, 0, 0],
        [0.08, 0.3, 0.3, 4.0, 0.8, 1.0, 0, 0],
        [0.4, 0.4, 0.2, 0.1, 1.5, 3.0, 0.3, 0.3],
    ],
    "cost": [
        [0.25, 0.5, 0.12, 0.5, 1.2, 0.7, 0.25, 1.6],
        [0.25, 0.35, 0.15, 2.5, 0.8, 1.5, 0.3, 1.2],
        [0.07, 0.15, 0.15, 1.0, 0.8, 0.6, 0.2, 1.5],
        [0.6, 0.7, 0.2, 0.06, 4.0, 0.7, 0.5, 0.3],
    ],
}


class PriceModel(NamedTuple):
    """All that the bid prices need besides the tasks."""

    coefficients: Floats  # those that are in use are positive, and the others 0
    typical: Floats | None = None  # see FluidModel


def general_prices(options: OffloadingOptions) -> PriceModel:
    """The model that suits most scenarios with these options."""
    coefficients = np.array(_GENERAL[options.objective])
    if not options.serial_uploads:
        coefficients[RADIOS] = 0.0
    if options.status_interval_s:
        # An old backlog says less, and the base price has to make up for that.
        coefficients[SERVERS, _BASE] *= 3
        coefficients[SERVERS, _SLOPE] /= 2
    else:
        coefficients[_STALE] = 0.0
    return PriceModel(coefficients)


@inlined
def kind_of(queue: int) -> int:
    if queue >= 0:
        return SERVERS
    return DEVICES if queue == DEVICE_QUEUE else RADIOS


@inlined
def unit_price(
    coefficients: Floats, estimates: Floats, queue: int, time_left_s: float
) -> tuple[float, float]:
    """The intercept and the slope of the price of a unit-second, as a function of the backlog in seconds.

        price = value * (base + slope * backlog) * time left**2 / (time left**2 + ending**2)

    Here times are in mean holds, and the value is a weighted mean of the queue's own and that of its kind.
    The last factor takes the price to 0 as the time left for arrivals runs out. Under the cost objective,
    the congestion adds a second term of the same form.
    """
    weights, estimate = coefficients[kind_of(queue)], estimates[queue]
    pooling, left_squared = weights[_POOLING], (time_left_s / estimate[MEAN_HOLD_S]) ** 2
    scale = left_squared / ((left_squared + weights[_ENDING] ** 2) * (1 + pooling))
    value = scale * (estimate[fluid.VALUE] + pooling * estimate[fluid.MEAN_VALUE])
    congestion = scale * (estimate[fluid.CONGESTION] + pooling * estimate[fluid.MEAN_CONGESTION])
    slope = value * weights[_SLOPE] + congestion * weights[_CONGESTION_SLOPE]
    return value * weights[_BASE] + congestion * weights[_CONGESTION_BASE], slope / estimate[MEAN_HOLD_S]


@inlined
def charged_work(coefficients: Floats, queue: int, held: float, idle: float) -> tuple[float, float]:
    """The unit-seconds that an action pays for, and the part of them that counts towards the backlog.

    It pays for those that it holds, and for those that stand idle while they wait for its other resources.
    """
    work = held + coefficients[kind_of(queue), _IDLING] * idle
    return work, coefficients[kind_of(queue), _OWN_WORK] * work


@inlined
def write_prices(
    task: int,
    time_left_s: float,
    radio_wait_s: float,
    status_age_s: float,
    outlook: Floats,
    tables: ActionTables,
    coefficients: Floats,
    estimates: Floats,
    prices: Floats,
    radio_prices: Floats,
) -> int:
    """Fill `prices` (A,) and their part `radio_prices`, and return the action with the most net reward.

    docs/dispatch.md gives the equations for a server whose status is old.
    """
    last, stale = len(tables.units) - 1, coefficients[_STALE]
    choice, best, prices[last], radio_prices[last] = np.int64(last), outlook[REWARD, last], 0.0, 0.0
    base = slope = radio_base = radio_slope = unseen_s = 0.0
    if coefficients[RADIOS, _BASE]:
        radio_base, radio_slope = unit_price(coefficients, estimates, RADIO_QUEUE, time_left_s)
    priced_queue = RADIO_QUEUE
    for action in range(np.uint64(last)):  # unsigned indices are faster
        queue, units = tables.server[action], tables.units[action]
        if queue != priced_queue:
            priced_queue = queue
            base, slope = unit_price(coefficients, estimates, queue, time_left_s)
            if queue != DEVICE_QUEUE and stale[_FLOOR]:
                mean_hold_s = min(estimates[queue, MEAN_HOLD_S], tables.deadline_s[task])
                broadcast_s, age = tables.arrival_s[task] - status_age_s, status_age_s / mean_hold_s
                load = _offered_load(outlook[DEMAND, action], broadcast_s, mean_hold_s)
                base *= stale[_FLOOR] + load / (1 + stale[_SATURATION] * load)
                slope /= 1 + stale[_FORGETTING] * age
                longest_s = mean_hold_s * (stale[_UNSEEN] + stale[_UNSEEN_LOAD] * load)
                unseen_s = longest_s * age / (age + stale[_HALF_AGE])
        wait_s, reward, chance = outlook[WAIT, action], outlook[REWARD, action], 1.0
        if unseen_s and outlook[IN_TIME, action]:
            # Tasks that came since the broadcast add a wait, which is taken as exponential with this mean.
            extra_s = unseen_s * (1 + stale[_UNSEEN_SIZE] * units / tables.server_units)
            slack_s = tables.deadline_s[task] - outlook[DELAY, action]
            chance = -math.expm1(-slack_s / (stale[_LATENESS] * extra_s))
            wait_s += extra_s * slack_s / (extra_s + slack_s)  # about its mean if the task is in time
            reward = task_reward(tables, task, action, wait_s)
        radio_prices[action] = 0.0
        if tables.radio_s[task, action] > 0:
            idle_s = wait_s - radio_wait_s  # the radio is blocked while the task waits for its units
            work, own_work = charged_work(coefficients, RADIO_QUEUE, tables.radio_s[task, action], idle_s)
            radio_prices[action] = work * (radio_base + radio_slope * (radio_wait_s + own_work))
        held, n_units = units * outlook[HOLD, action], 1 if queue == DEVICE_QUEUE else tables.server_units
        work, own_work = charged_work(coefficients, queue, held, outlook[IDLE, action])
        backlog_s = outlook[BACKLOG, action] + own_work / n_units
        prices[action] = work * (base + slope * backlog_s) + radio_prices[action]
        # A task that proves late earns nothing and holds nothing.
        if chance * (reward - prices[action]) > best:
            choice, best = np.int64(action), chance * (reward - prices[action])
    return int(choice)


@inlined
def _offered_load(demand: float, time_s: float, mean_hold_s: float) -> float:
    """A broadcast's demand, corrected for having started from 0. Half a hold at full load is assumed."""
    prior = 0.5 * mean_hold_s / network_state.DEMAND_MEMORY_S
    return (demand + prior) / (prior - math.expm1(-time_s / network_state.DEMAND_MEMORY_S))


def within_price_error(reward: Floats, prices: Floats, error: float) -> np.ndarray:
    """(..., A), which actions could be the best if each price were wrong by the share `error`."""
    return reward - (1 - error) * prices >= (reward - (1 + error) * prices).max(axis=-1, keepdims=True)
