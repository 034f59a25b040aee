"""The bid price of a unit-second of each queue, and so the price of each action."""

import numpy as np

from dpe_gym.model.network_state import BACKLOG, HOLD, IDLE, REWARD
from dpe_gym.model.rewards import ActionTables
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled_no_refcount, inlined
from solvers.tasks.rules.fluid import DEVICE_QUEUE, DEVICES, MEAN_HOLD_S, MEAN_VALUE, SERVERS, VALUE

# The columns of the coefficients, which have a row for each kind of queue. All are positive.
_BASE, _SLOPE, _OWN_WORK, _POOLING, _IDLING, _ENDING = range(6)
# A compromise between fits to the small presets and to random scenarios. gnn_tasks is trained on these.
COEFFICIENTS = np.array([[0.21, 1.55, 0.17, 0.15, 1.0, 0.42], [0.45, 0.8, 0.27, 2.2, 0.8, 0.85]])


@inlined
def unit_price(
    coefficients: Floats, estimates: Floats, queue: int, time_left_s: float
) -> tuple[float, float]:
    """The intercept and the slope of the price of a unit-second, as a function of the backlog in seconds.

        price = value * (base + slope * backlog) * time left**2 / (time left**2 + ending**2)

    Here times are in mean holds, and the value is a weighted mean of the queue's own and that of its kind.
    The last factor takes the price to 0 as the time left for arrivals runs out.
    """
    kind, mean_hold_s = DEVICES if queue == DEVICE_QUEUE else SERVERS, estimates[queue, MEAN_HOLD_S]
    pooling, left_squared = coefficients[kind, _POOLING], (time_left_s / mean_hold_s) ** 2
    value = (estimates[queue, VALUE] + pooling * estimates[queue, MEAN_VALUE]) / (1 + pooling)
    value *= left_squared / (left_squared + coefficients[kind, _ENDING] ** 2)
    return value * coefficients[kind, _BASE], value * coefficients[kind, _SLOPE] / mean_hold_s


@inlined
def charged_work(coefficients: Floats, queue: int, held: float, idle: float) -> tuple[float, float]:
    """The unit-seconds that an action pays for, and the part of them that counts towards the backlog.

    It pays for those that it holds, and for those that stand idle while its units wait for each other.
    """
    kind = DEVICES if queue == DEVICE_QUEUE else SERVERS
    work = held + coefficients[kind, _IDLING] * idle
    return work, coefficients[kind, _OWN_WORK] * work


@compiled_no_refcount
def write_prices(
    time_left_s: float,
    outlook: Floats,
    tables: ActionTables,
    coefficients: Floats,
    estimates: Floats,
    prices: Floats,
) -> int:
    """Fill `prices` (A,), and return the action with the most reward net of its price."""
    last = len(tables.units) - 1
    choice, best, base, slope, prices[last] = last, 0.0, 0.0, 0.0, 0.0
    for action in range(last):
        queue = tables.server[action]
        if queue == DEVICE_QUEUE or queue != tables.server[action - 1]:
            base, slope = unit_price(coefficients, estimates, queue, time_left_s)
        held = tables.units[action] * outlook[HOLD, action]
        work, own_work = charged_work(coefficients, queue, held, outlook[IDLE, action])
        n_units = 1 if queue == DEVICE_QUEUE else tables.server_units
        prices[action] = work * (base + slope * (outlook[BACKLOG, action] + own_work / n_units))
        if outlook[REWARD, action] - prices[action] > best:
            choice, best = action, outlook[REWARD, action] - prices[action]
    return choice


def within_price_error(reward: Floats, prices: Floats, error: float) -> np.ndarray:
    """(..., A), which actions could be the best if each price were wrong by the share `error`."""
    return reward - (1 - error) * prices >= (reward - (1 + error) * prices).max(axis=-1, keepdims=True)
