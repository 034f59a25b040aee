"""The bid price of a queue, and what it makes each action cost."""

import numpy as np

from dpe_gym.model.network_state import BACKLOG, HOLD, IDLE, REWARD
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount, inlined
from solvers.tasks.traffic import COMMON, DEVICES, LEVEL, SERVERS, TYPICAL_S

# The columns of the coefficients, whose rows are for servers and for devices. All are positive.
_BASE, _SLOPE, _OWN, _POOLING, _IDLING, _ENDING = range(6)
# Between the fits to the small presets and to varied random scenarios. gnn_tasks is trained on these.
COEFFICIENTS = np.array([[0.21, 1.55, 0.17, 0.15, 1.0, 0.42], [0.45, 0.8, 0.27, 2.2, 0.8, 0.85]])


@inlined
def tariff(coefficients: Floats, summary: Floats, server: int, time_left_s: float) -> tuple[float, float]:
    """(a, b) of the price of a unit-second, a + b * backlog, on a server or, for -1, on the device.

        price = level * (base + slope * backlog) * time left**2 / (time left**2 + ending**2)

    Times are in typical holds. The level is a weighted mean of the queue's own and that of its kind. The last
    factor takes the price away as the time left for arrivals runs out.
    """
    kind, typical_s = DEVICES if server < 0 else SERVERS, summary[server, TYPICAL_S]
    pooling, left = coefficients[kind, _POOLING], (time_left_s / typical_s) ** 2
    level = (summary[server, LEVEL] + pooling * summary[server, COMMON]) / (1 + pooling)
    level *= left / (left + coefficients[kind, _ENDING] ** 2)
    return level * coefficients[kind, _BASE], level * coefficients[kind, _SLOPE] / typical_s


@inlined
def charged_work(coefficients: Floats, server: int, held: float, idle: float) -> tuple[float, float]:
    """The unit-seconds that an action pays for, and those by which it raises its own price.

    It pays for those that it holds, and for those that stand idle while its units wait for each other.
    """
    kind = DEVICES if server < 0 else SERVERS
    work = held + coefficients[kind, _IDLING] * idle
    return work, coefficients[kind, _OWN] * work


@compiled_no_refcount
def write_charges(
    time_left_s: float,
    outlook: Floats,
    coefficients: Floats,
    summary: Floats,
    server: Ints,
    units: Ints,
    server_units: int,
    charges: Floats,
) -> int:
    """Fill `charges` (A,) with each action's price, and return the action with the most reward net of it."""
    choice, best, base, slope = len(units) - 1, 0.0, 0.0, 0.0
    for action in range(len(units) - 1):
        if not action or server[action] != server[action - 1]:
            base, slope = tariff(coefficients, summary, server[action], time_left_s)
        held = units[action] * outlook[HOLD, action]
        work, own = charged_work(coefficients, server[action], held, outlook[IDLE, action])
        backlog_s = outlook[BACKLOG, action] + own / (server_units if action else 1)
        charges[action] = work * (base + slope * backlog_s)
        if outlook[REWARD, action] - charges[action] > best:
            choice, best = action, outlook[REWARD, action] - charges[action]
    charges[-1] = 0.0
    return choice
