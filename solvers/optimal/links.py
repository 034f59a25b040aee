"""What one user would buy from one server at given prices, and a proven cap on its profit.

With the best offload, power and split, a link's server term is

    value = preference / (fixed + radio(bandwidth) + compute(cpu)),

where the three costs are for one bit, and `bandwidth` and `cpu` are shares. It is concave in the two shares.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym import Instance
from dpe_gym.model.formulas import fixed_delay_s, noise_w_per_hz
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled, inlined, lean

# Columns of Links.table. A link's state is its log of nats per hertz, kept to start the next solve.
PREFERENCE, FIXED, SNR, ENERGY, LOWEST, CEILING, STATE = range(7)
# Columns of Links.servers.
RADIO, DATA, BLOCK, HEAT, MIN_SLOPE, MAX_CPU = range(6)
# Columns of a response. CURVE_* are the second derivatives of the profit in the two prices.
PROFIT, VALUE, BANDWIDTH, CPU, CURVE_BB, CURVE_BC, CURVE_CC, POWER, SPLIT = range(9)
RESPONSE_SIZE = 9


class Links(NamedTuple):
    table: Floats  # (N * M, 7), user by user
    servers: Floats  # (M, 6)


def link_tables(instance: Instance) -> tuple[Links, float]:
    """The links, and the unit of their values: a user's best link has a ceiling of 1 on average."""
    delay, energy = instance.delay_weight, instance.energy_weight
    cpu_hz, bandwidth_hz = instance.server_cpu_hz, instance.bandwidth_hz
    servers = np.zeros((instance.n_servers, 6))
    servers[:, RADIO] = delay * math.log(2) / bandwidth_hz
    servers[:, DATA] = delay * instance.server_cycles_per_bit / cpu_hz
    servers[:, BLOCK] = delay * instance.block_cycles_per_bit * instance.block_data_ratio / cpu_hz
    servers[:, HEAT] = energy * instance.server_capacitance * cpu_hz**3 / delay

    bits, power_w = instance.max_offload * instance.data_bits[:, None], instance.max_power_w[:, None]
    table = np.zeros((*instance.gain.shape, 7))
    table[..., PREFERENCE] = instance.server_preference * ((bits > 0) & (instance.gain > 0))
    with np.errstate(over="ignore"):
        table[..., FIXED] = delay * fixed_delay_s(instance) / np.where(bits > 0, bits, 1.0)
    # Raising a hopeless link's SNR keeps the arithmetic in range, and can only raise the bound.
    snr = instance.gain * power_w / (noise_w_per_hz(instance.noise_dbm_per_hz) * bandwidth_hz)
    table[..., SNR] = np.maximum(snr, 1e-60)
    table[..., ENERGY] = energy * power_w / delay
    links = Links(table.reshape(-1, 7), servers)
    _complete(*links)
    unit = float(table[..., CEILING].max(axis=1).mean()) or 1.0
    table[..., PREFERENCE] /= unit
    table[..., CEILING] /= unit
    return links, unit


@inlined
def _surplus(nats: float, snr: float) -> float:
    """nats - snr / (1 + snr): the slope of the rate in the bandwidth. A series where that would cancel."""
    if nats > 0.02:
        return nats - snr / (1 + snr)
    tail = 1 - nats / 5 * (1 - nats / 6 * (1 - nats / 7 * (1 - nats / 8)))
    return nats * nats / 2 * (1 - nats / 3 * (1 - nats / 4 * tail))


@lean
def _stage(cycles: float, heat: float, slope: float) -> tuple[float, float, float]:
    """The share x where cycles * (1 / x + heat * x**2) falls at this slope, that cost, and -dx/dslope."""
    if cycles == 0:
        return 0.0, 0.0, 0.0
    pull = slope / cycles
    share = 1 / math.sqrt(pull)
    if not 2 * heat * share**3 < 1:
        share = (2 * heat) ** (-1 / 3)
    # Newton's method descends on the root of this convex cubic from above.
    for _ in range(30):
        change = ((2 * heat * share + pull) * share * share - 1) / ((6 * heat * share + 2 * pull) * share)
        share -= change
        if not change > 1e-8 * share:
            break
    cube = share**3
    return share, cycles * (1 + heat * cube) / share, cube / (2 * cycles * (1 + heat * cube))


@lean
def _compute(server: Floats, slope: float) -> tuple[float, float, float, float]:
    """Both stages at one slope: their CPU share, their cost, -dshare/dslope, and the data stage's share."""
    data, data_cost, data_give = _stage(server[DATA], server[HEAT], slope)
    block, block_cost, block_give = _stage(server[BLOCK], server[HEAT], slope)
    return data + block, data_cost + block_cost, data_give + block_give, data


@lean
def _radio(link: Floats, server: Floats, nats: float) -> tuple[float, float, float, float, float, float]:
    """The point with this many nats per hertz and the best power for its bandwidth.

    Returns the bandwidth, the power, the cost, the slope of 1 / cost in the bandwidth, and the slopes of
    log(cost) and log(-dcost/dbandwidth) in log(nats).
    """
    snr = math.expm1(nats)
    surplus, saturation = _surplus(nats, snr), snr / (1 + snr)
    power = saturation / (link[ENERGY] * surplus)
    if power < 1:
        growth, steepening = nats, 2 * saturation * nats / surplus - 1
    else:
        power, growth, steepening = 1.0, surplus / saturation, saturation * nats / surplus
    bandwidth, rate_cost = power * link[SNR] / snr, server[RADIO] * (1 + link[ENERGY] * power)
    return (
        bandwidth,
        power,
        rate_cost / (bandwidth * nats),
        surplus / rate_cost,
        growth,
        steepening + 2 * growth,
    )


@compiled
def _complete(table: Floats, servers: Floats) -> None:
    """Fill the columns that describe a user who has a whole server."""
    for server in servers:
        stages = 2 if server[BLOCK] > 0 else 1
        server[MAX_CPU] = min(stages * (2 * server[HEAT]) ** (-1 / 3), 1.0) if server[HEAT] > 0 else 1.0
        if server[MAX_CPU] == 1:
            low, high = 0.0, (math.sqrt(server[DATA]) + math.sqrt(server[BLOCK])) ** 2
            for _ in range(60):
                middle = (low + high) / 2
                low, high = (middle, high) if _compute(server, middle)[0] > 1 else (low, middle)
            server[MIN_SLOPE] = high
    for index in range(len(table)):
        link, server = table[index], servers[index % len(servers)]
        if link[PREFERENCE] == 0:
            continue
        nats = math.log1p(link[SNR])
        # Below full power, (1 + snr) * surplus = SNR / ENERGY at bandwidth 1. It is at least nats**2 / 2.
        target = link[SNR] / link[ENERGY]
        if (1 + link[SNR]) * _surplus(nats, link[SNR]) > target:
            nats = min(nats, math.sqrt(2 * target))
            for _ in range(100):
                surplus = _surplus(nats, math.expm1(nats))
                change = (nats + math.log(surplus / target)) * surplus / nats
                nats -= change
                if abs(change) < 1e-9 * nats:
                    break
        link[LOWEST] = math.log(nats)
        link[STATE] = math.log(nats + 1)
        cost = link[FIXED] + _radio(link, server, nats)[2] + _compute(server, server[MIN_SLOPE])[1]
        link[CEILING] = link[PREFERENCE] / cost


@lean
def respond(link: Floats, server: Floats, bandwidth_price: float, cpu_price: float, response: Floats) -> None:
    """Maximise value - prices . shares. PROFIT is at least that maximum, whether or not this converges."""
    preference, lowest = link[PREFERENCE], link[LOWEST]
    # The first sliver of CPU is the most valuable. If even that does not pay, the user buys nothing.
    if (
        link[CEILING] == 0
        or cpu_price * (math.sqrt(server[DATA]) + math.sqrt(server[BLOCK])) ** 2 >= preference
    ):
        _buy_nothing(response, 0.0)
        return

    # Each state fixes a bandwidth, hence the total cost at which the price is met, hence a CPU share. The
    # optimum is where that total is the true one. Below `lowest`, the bandwidth stays at 1.
    low, high = lowest - 400, math.log(math.exp(lowest) + 100)
    state, reach = link[STATE], 1.0
    for attempt in range(100):
        bandwidth, power, radio, gradient, growth, steepening = _radio(
            link, server, math.exp(max(state, lowest))
        )
        total, total_growth = radio * math.sqrt(preference * gradient / bandwidth_price), steepening / 2
        if state < lowest:
            total, total_growth, growth = total * math.exp(state - lowest), 1.0, 0.0
        slope = max(cpu_price * total * total / preference, server[MIN_SLOPE])
        cpu, compute, give, data_cpu = _compute(server, slope)
        if slope == server[MIN_SLOPE]:
            give = 0.0
        cost = link[FIXED] + radio + compute
        residual = math.log(total / cost)
        low, high = (low, state) if residual > 0 else (state, high)
        if not abs(residual) > 1e-11 or high - low < 1e-14 or attempt == 99:
            break
        change = -residual / (
            total_growth - (radio * growth + 2 * slope * slope * give * total_growth) / cost
        )
        if not abs(change) < reach:
            change, reach = -math.copysign(reach, residual), 2 * reach
        state = state + change if low < state + change < high else (low + high) / 2

    # A concave function lies below its tangent plane, whose maximum over the box of shares is at a corner.
    value = preference / cost
    bandwidth_excess = value * (radio * gradient) * (radio / cost) - bandwidth_price
    cpu_excess = value * slope / cost - cpu_price
    profit = value - bandwidth_price * bandwidth - cpu_price * cpu
    profit += max(bandwidth_excess * (1 - bandwidth), -bandwidth_excess * bandwidth)
    profit += max(cpu_excess * (server[MAX_CPU] - cpu), -cpu_excess * cpu)
    if not math.isfinite(profit):
        _buy_nothing(response, link[CEILING])
        return
    link[STATE] = state
    response[PROFIT], response[VALUE] = min(profit, link[CEILING]), value
    response[BANDWIDTH], response[CPU] = min(bandwidth, 1.0), min(cpu, 1.0)
    response[POWER], response[SPLIT] = power, data_cpu / cpu

    # Implicit differentiation of the three optimality conditions. Only Newton's steps depend on this.
    scale, radio_slope = cost / value, radio * radio * gradient
    stretch = radio * growth / (radio_slope * steepening)
    room = max(cost - 2 * radio_slope * stretch - 2 * slope * slope * give, 1e-9 * cost)
    response[CURVE_BB] = stretch / bandwidth_price * (1 + 2 * radio_slope * stretch / room)
    response[CURVE_BC] = 2 * stretch * slope * give * scale / room
    response[CURVE_CC] = give * scale * (1 + 2 * slope * slope * give / room)


@inlined
def _buy_nothing(response: Floats, profit: float) -> None:
    for column in range(RESPONSE_SIZE):
        response[column] = 0.0
    response[PROFIT], response[SPLIT] = profit, 0.5
