"""What one user would buy from one server at given prices, and a proven cap on its profit.

With the best offload, power and split, a link's server term is (step 1 of docs/optimum.md)

    V(w, x) = c / T,    T = k + A(w) + C(x).

w and x are the user's shares of the bandwidth and the CPU, and c its preference. T is the cost of one bit:
k for the fixed delay, A for the radio, and C for both stages of computing. V is concave (steps 2 to 4).
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym import Instance
from dpe_gym.model.formulas import DELAY_WEIGHT, ENERGY_WEIGHT, Tables, pack
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined

# Columns of Links.table:
PREFERENCE = 0  # c
FIXED = 1  # k
SNR = 2  # at full power and with all the bandwidth
ENERGY = 3  # the cost of a second's energy at full power, over that of a second's delay
LOWEST = 4  # the state at which the user has all the bandwidth
CEILING = 5  # V with the server to itself; 0 for a link that can earn nothing
STATE = 6  # log(nats per hertz) of the last response, from which the next one starts
PRESENCE = 7  # 1, except in a forecast: there it is the chance that the user is active
# Columns of Links.servers. A stage with the CPU share x costs (DATA or BLOCK) * (1 / x + CPU_ENERGY * x**2).
RADIO = 0  # the delay cost of a bit, at one nat per hertz on all the bandwidth
DATA, BLOCK, CPU_ENERGY = 1, 2, 3
BEST_SHARE_TERM = 4  # 1 / x**2 for the share x at which a stage costs least. Nobody buys more than that.
MIN_SLOPE, MAX_CPU = 5, 6  # -C'(x) and x, for the largest share x that a user would buy
LINK_SIZE, SERVER_SIZE = 8, 7
# Columns of a response. CURVE_* are the profit's second derivatives in the bandwidth (B) and CPU (C) prices.
PROFIT, VALUE, BANDWIDTH, CPU, CURVE_BB, CURVE_BC, CURVE_CC, POWER, SPLIT = range(9)
RESPONSE_SIZE = 9


class Links(NamedTuple):
    table: Floats  # (N * M, 8), user by user
    servers: Floats  # (M, 7)


def link_tables(instance: Instance) -> tuple[Links, float]:
    """The links, and the unit of their values: a user's best link has a ceiling of 1 on average."""
    tables = pack(vars(instance), 1, instance.n_users, instance.n_servers)
    links = describe_links(tables, instance.gain[None], instance.data_bits[None], instance.migration_delay_s)
    return links, normalise(links)


def normalise(links: Links) -> float:
    """Change the links' values to the unit that this returns."""
    unit = float(links.table[:, CEILING].reshape(-1, len(links.servers)).max(axis=1).mean()) or 1.0
    links.table[:, PREFERENCE] /= unit
    links.table[:, CEILING] /= unit
    return unit


@compiled
def describe_links(tables: Tables, gain: Floats, data_bits: Floats, migration_s: Floats) -> Links:
    """The links of one network, slot after slot, for `gain` (T, N, M) and `data_bits` (T, N)."""
    servers, table = describe_servers(tables, 0), np.empty((gain.size, LINK_SIZE))
    n_slots, n_users, n_servers = gain.shape
    for row in range(n_slots * n_users):
        slot, user = row // n_users, row % n_users
        for server in range(n_servers):
            now = gain[slot, user, server], data_bits[slot, user], migration_s[user, server]
            describe_link(tables, 0, user, server, *now, servers[server], table[row * n_servers + server])
    return Links(table, servers)


@compiled
def describe_servers(tables: Tables, row: int) -> Floats:
    """Links.servers for one of the networks in `tables`."""
    delay, energy = tables.users[DELAY_WEIGHT, row, 0], tables.users[ENERGY_WEIGHT, row, 0]
    servers = np.zeros((tables.servers.shape[2], SERVER_SIZE))
    for index in range(len(servers)):
        server = servers[index]
        cpu_hz, bandwidth_hz, data_cycles, block_cycles, capacitance, _ = tables.servers[:, row, index]
        server[RADIO] = delay * math.log(2) / bandwidth_hz
        server[DATA], server[BLOCK] = delay * data_cycles / cpu_hz, delay * block_cycles / cpu_hz
        server[CPU_ENERGY] = energy * capacitance * cpu_hz**3 / delay
        server[BEST_SHARE_TERM] = (2 * server[CPU_ENERGY]) ** (2 / 3)
        stages = 2 if server[BLOCK] > 0 else 1
        server[MAX_CPU] = min(stages / math.sqrt(server[BEST_SHARE_TERM]), 1.0)
        if server[MAX_CPU] == 1:
            # -C'(1), by bisection.
            low, high = 0.0, _delay_coefficient(server)
            for _ in range(60):
                middle = (low + high) / 2
                share, _, _, _ = _both_stages(server, middle)
                low, high = (middle, high) if share > 1 else (low, middle)
            server[MIN_SLOPE] = high
    return servers


@compiled_no_refcount
def describe_link(
    tables: Tables,
    row: int,
    user: int,
    index: int,
    gain: float,
    data_bits: float,
    migration_s: float,
    server: Floats,
    link: Floats,
) -> None:
    """Fill `link` for a user and the server of this index, in one of the networks in `tables`."""
    _, power_w, _, _, _, delay, energy, noise = tables.users[:, row, user]
    _, bandwidth_hz, _, _, _, consensus_s = tables.servers[:, row, index]
    bits = tables.max_offload[row] * data_bits
    for column in range(LINK_SIZE):
        link[column] = 0.0
    if not (bits > 0 and gain > 0 and tables.preference[row, user, index] > 0):
        return
    link[PREFERENCE], link[PRESENCE] = tables.preference[row, user, index], 1.0
    link[FIXED] = delay * (consensus_s + migration_s) / bits
    # Raising a hopeless link's SNR keeps the arithmetic in range, and can only raise the bound.
    link[SNR] = max(gain * power_w / (noise * bandwidth_hz), 1e-60)
    link[ENERGY] = energy * power_w / delay
    nats = _nats_at_full_bandwidth(link)
    link[LOWEST], link[STATE] = math.log(nats), math.log(nats + 1)
    _, _, radio_cost, _, _, _ = _radio(link, server, nats)
    _, compute_cost, _, _ = _both_stages(server, server[MIN_SLOPE])
    link[CEILING] = link[PREFERENCE] / (link[FIXED] + radio_cost + compute_cost)


@inlined
def _rate_slope(nats: float, snr: float) -> float:
    """nats - snr / (1 + snr): the slope of the rate in the bandwidth. A series where that would cancel."""
    if nats > 0.02:
        return nats - snr / (1 + snr)
    tail = 1 - nats / 5 * (1 - nats / 6 * (1 - nats / 7 * (1 - nats / 8)))
    return nats * nats / 2 * (1 - nats / 3 * (1 - nats / 4 * tail))


@inlined
def _stage(cycles: float, server: Floats, slope: float) -> tuple[float, float, float]:
    """The share x where cycles * (1 / x + energy * x**2) has this slope down, that cost, and -dx/dslope."""
    if cycles == 0:
        return 0.0, 0.0, 0.0
    energy, unit_slope = server[CPU_ENERGY], slope / cycles
    # Halley's method on 2 energy x**3 + unit_slope x**2 = 1. The start errs by 7%, and a step cubes that.
    share = 1 / math.sqrt(unit_slope + server[BEST_SHARE_TERM])
    for _ in range(3):
        cubic, quadratic = 2 * energy * share**3, unit_slope * share**2
        excess, rise = cubic + quadratic - 1, 3 * cubic + 2 * quadratic
        share *= 1 - excess * rise / (rise * rise - excess * (3 * cubic + quadratic))
    cube = share**3
    return share, cycles * (1 + energy * cube) / share, cube / (2 * cycles * (1 + energy * cube))


@inlined
def _delay_coefficient(server: Floats) -> float:
    """x C(x) for a CPU share x near 0, where all the cost is delay."""
    return (math.sqrt(server[DATA]) + math.sqrt(server[BLOCK])) ** 2


@inlined
def _both_stages(server: Floats, slope: float) -> tuple[float, float, float, float]:
    """Both stages at one slope: their CPU share, their cost, -dshare/dslope, and the data stage's share."""
    data, data_cost, data_sensitivity = _stage(server[DATA], server, slope)
    block, block_cost, block_sensitivity = _stage(server[BLOCK], server, slope)
    return data + block, data_cost + block_cost, data_sensitivity + block_sensitivity, data


@inlined
def _radio(link: Floats, server: Floats, nats: float) -> tuple[float, float, float, float, float, float]:
    """The point with this many nats per hertz and the best power for its bandwidth.

    Returns the bandwidth, the power, the cost, the slope of 1 / cost in the bandwidth, and the slopes of
    log(cost) and log(-dcost/dbandwidth) in log(nats).
    """
    snr = math.expm1(nats)
    rate_slope, saturation = _rate_slope(nats, snr), snr / (1 + snr)
    power = saturation / (link[ENERGY] * rate_slope)
    if power < 1:
        growth, steepening = nats, 2 * saturation * nats / rate_slope - 1
    else:
        power, growth, steepening = 1.0, rate_slope / saturation, saturation * nats / rate_slope
    bandwidth, rate_cost = power * link[SNR] / snr, server[RADIO] * (1 + link[ENERGY] * power)
    cost = rate_cost / (bandwidth * nats)
    return bandwidth, power, cost, rate_slope / rate_cost, growth, steepening + 2 * growth


@inlined
def _nats_at_full_bandwidth(link: Floats) -> float:
    """log(1 + SNR) at the best power, for a user who has all the bandwidth (step 2)."""
    nats = math.log1p(link[SNR])
    # Below full power, (1 + snr) * rate_slope = SNR / ENERGY at bandwidth 1. It is at least nats**2 / 2.
    target = link[SNR] / link[ENERGY]
    if (1 + link[SNR]) * _rate_slope(nats, link[SNR]) > target:
        nats = min(nats, math.sqrt(2 * target))
        for _ in range(100):
            rate_slope = _rate_slope(nats, math.expm1(nats))
            change = (nats + math.log(rate_slope / target)) * rate_slope / nats
            nats -= change
            if abs(change) < 1e-9 * nats:
                break
    return nats


class _Point(NamedTuple):
    """Shares that meet (1) and (2) of `respond`, and how they change along the state."""

    bandwidth: float  # w
    power: float
    cpu: float  # x
    split: float
    cost: float  # k + A + C
    radio_slope: float  # a = -A'(w)
    cpu_slope: float  # s = -C'(x)
    bandwidth_sensitivity: float  # -dw / dlog(a)
    cpu_sensitivity: float  # -dx / ds
    residual: float  # log(T / cost), which (3) wants to be 0
    residual_slope: float  # its derivative in the state


@compiled_no_refcount
def respond(link: Floats, server: Floats, bandwidth_price: float, cpu_price: float, response: Floats) -> None:
    """Maximise V(w, x) - bandwidth_price * w - cpu_price * x, and write the result to `response`.

    With a = -A'(w) and s = -C'(x), the maximum has

        (1) c a / T**2 = bandwidth_price,    (2) c s / T**2 = cpu_price,    (3) T = k + A(w) + C(x).

    The state, log(nats per hertz), fixes w and a. Then (1) gives T, (2) gives s and so x, and Newton's method
    moves the state until (3) holds. PROFIT is at least the maximum whether or not that converges.
    """
    if _priced_out(link, server, cpu_price):
        _buy_nothing(response, 0.0)
        return
    state, point = _solve_state(link, server, bandwidth_price, cpu_price, 0.0)
    value = link[PREFERENCE] / point.cost
    profit = _profit_cap(point, value, bandwidth_price, cpu_price, server[MAX_CPU])
    if not math.isfinite(profit):
        _buy_nothing(response, link[CEILING])
        return
    link[STATE] = state
    response[PROFIT], response[VALUE] = min(profit, link[CEILING]), value
    response[BANDWIDTH], response[CPU] = min(point.bandwidth, 1.0), min(point.cpu, 1.0)
    response[POWER], response[SPLIT] = point.power, point.split
    response[CURVE_BB], response[CURVE_BC], response[CURVE_CC] = _curvature(point, value, bandwidth_price)


@compiled_no_refcount
def estimate(
    link: Floats, server: Floats, bandwidth_price: float, cpu_price: float, slack: float, response: Floats
) -> None:
    """A faster, approximate `respond`. Its shares are off by about slack**2, and its profit by slack**3.

    Where (3) does not hold yet, the point is the exact response to both prices times (T / cost)**2. The
    curvature leads from there to the true prices.
    """
    if _priced_out(link, server, cpu_price):
        _buy_nothing(response, 0.0)
        return
    state, point = _solve_state(link, server, bandwidth_price, cpu_price, slack)
    value, excess = link[PREFERENCE] / point.cost, math.expm1(2 * point.residual)
    bb, bc, cc = _curvature(point, value, bandwidth_price * (1 + excess))
    more_bandwidth = excess * (bb * bandwidth_price + bc * cpu_price)
    more_cpu = excess * (bc * bandwidth_price + cc * cpu_price)
    profit = value - bandwidth_price * point.bandwidth - cpu_price * point.cpu
    profit += excess * (bandwidth_price * more_bandwidth + cpu_price * more_cpu) / 2
    if not math.isfinite(profit):
        _buy_nothing(response, 0.0)
        return
    link[STATE] = state + min(max(-point.residual / point.residual_slope, -slack), slack)
    response[PROFIT], response[VALUE] = profit, value
    response[BANDWIDTH] = min(max(point.bandwidth + more_bandwidth, 0.0), 1.0)
    response[CPU] = min(max(point.cpu + more_cpu, 0.0), 1.0)
    response[POWER], response[SPLIT] = point.power, point.split
    response[CURVE_BB], response[CURVE_BC], response[CURVE_CC] = bb, bc, cc


@inlined
def _priced_out(link: Floats, server: Floats, cpu_price: float) -> bool:
    """True if the user buys nothing, because the CPU price is at least dV/dx at x = 0, its largest value."""
    return link[CEILING] == 0 or cpu_price * _delay_coefficient(server) >= link[PREFERENCE]


@inlined
def _point(link: Floats, server: Floats, bandwidth_price: float, cpu_price: float, state: float) -> _Point:
    """The shares that (1) and (2) of `respond` give in this state."""
    preference, lowest = link[PREFERENCE], link[LOWEST]
    bandwidth, power, radio, gradient, growth, steepening = _radio(link, server, math.exp(max(state, lowest)))
    # (1), as a = A**2 * gradient. `total_growth` is dlog(T) / dstate.
    total, total_growth = radio * math.sqrt(preference * gradient / bandwidth_price), steepening / 2
    if state < lowest:
        # The user has all the bandwidth, so (1) no longer binds and the state lowers T alone.
        total, total_growth, growth = total * math.exp(state - lowest), 1.0, 0.0
    # (2), unless the user has all the CPU.
    slope = max(cpu_price * total * total / preference, server[MIN_SLOPE])
    cpu, compute, dx, data_cpu = _both_stages(server, slope)  # dx is -dx/ds
    if slope == server[MIN_SLOPE]:
        dx = 0.0
    cost, radio_slope = link[FIXED] + radio + compute, radio * radio * gradient
    # dA = A * growth, and dC = s * dx * ds, where ds = 2 s * total_growth by (2).
    cost_growth = (radio * growth + 2 * slope * slope * dx * total_growth) / cost
    dw = radio * growth / (radio_slope * steepening)  # -dw/dlog(a)
    residual, rise = math.log(total / cost), total_growth - cost_growth
    return _Point(bandwidth, power, cpu, data_cpu / cpu, cost, radio_slope, slope, dw, dx, residual, rise)


@inlined
def _solve_state(
    link: Floats, server: Floats, bandwidth_price: float, cpu_price: float, slack: float
) -> tuple[float, _Point]:
    """A state within `slack` of where (3) holds, by Newton's method with limited steps and bisection."""
    low, high = link[LOWEST] - 400, max(link[LOWEST] + 0.5, 5.0)
    state, max_step = link[STATE], 1.0
    for attempt in range(100):
        point = _point(link, server, bandwidth_price, cpu_price, state)
        low, high = (low, state) if point.residual > 0 else (state, high)
        change = -point.residual / point.residual_slope
        # At a share of 1, a short step says nothing about what lies beyond the kink.
        near = abs(change) < slack and point.cpu_sensitivity > 0 and point.bandwidth_sensitivity > 0
        if near or not abs(point.residual) > 1e-11 or high - low < 1e-14 or attempt == 99:
            break
        if not abs(change) < max_step:
            change, max_step = -math.copysign(max_step, point.residual), 2 * max_step
        state = state + change if low < state + change < high else (low + high) / 2
    return state, point


@inlined
def _profit_cap(
    point: _Point, value: float, bandwidth_price: float, cpu_price: float, max_cpu: float
) -> float:
    """Step 6: the profit is concave, so it lies below its tangent plane, which peaks at a corner of the box.

    The plane's slopes are V a / T - bandwidth_price and V s / T - cpu_price.
    """
    bandwidth_excess = value * point.radio_slope / point.cost - bandwidth_price
    cpu_excess = value * point.cpu_slope / point.cost - cpu_price
    profit = value - bandwidth_price * point.bandwidth - cpu_price * point.cpu
    profit += max(bandwidth_excess * (1 - point.bandwidth), -bandwidth_excess * point.bandwidth)
    return profit + max(cpu_excess * (max_cpu - point.cpu), -cpu_excess * point.cpu)


@inlined
def _curvature(point: _Point, value: float, bandwidth_price: float) -> tuple[float, float, float]:
    """-dw/dp, -dw/dq = -dx/dp and -dx/dq, for the prices p and q. No bound rests on these.

    By (1) and (2), dlog(a) = dlog(p) + 2 dlog(T) and dlog(s) = dlog(q) + 2 dlog(T). With u = -a dw/dlog(a)
    and v = -s**2 dx/ds, (3) is dT = u dlog(a) + v dlog(s). So dlog(T) = (u dlog(p) + v dlog(q)) / (T-2u-2v).
    """
    dw, dx = point.bandwidth_sensitivity, point.cpu_sensitivity
    u, v = point.radio_slope * dw, point.cpu_slope**2 * dx
    denominator = max(point.cost - 2 * u - 2 * v, 1e-9 * point.cost)
    slope_per_price = point.cost / value  # s / q, by (2)
    return (
        dw / bandwidth_price * (1 + 2 * u / denominator),
        2 * dw * point.cpu_slope * dx * slope_per_price / denominator,
        dx * slope_per_price * (1 + 2 * v / denominator),
    )


@inlined
def _buy_nothing(response: Floats, profit: float) -> None:
    for column in range(RESPONSE_SIZE):
        response[column] = 0.0
    response[PROFIT], response[SPLIT] = profit, 0.5
