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
from dpe_gym.model.formulas import Tables, pack
from dpe_gym.support.checks import Floats
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined

# Columns of Links.table. A link's state is its log of nats per hertz, kept to start the next solve.
# PRESENCE is 1, except in a forecast: there it is the chance that the user is active.
PREFERENCE, FIXED, SNR, ENERGY, LOWEST, CEILING, STATE, PRESENCE = range(8)
# Columns of Links.servers.
RADIO, DATA, BLOCK, HEAT, PEAK_PULL, MIN_SLOPE, MAX_CPU = range(7)
LINK_SIZE, SERVER_SIZE = 8, 7
# Columns of a response. CURVE_* are the second derivatives of the profit in the two prices.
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
    for index, (slot, user, server) in enumerate(np.ndindex(gain.shape)):
        now = gain[slot, user, server], data_bits[slot, user], migration_s[user, server]
        describe_link(tables, 0, user, server, *now, servers[server], table[index])
    return Links(table, servers)


@compiled
def describe_servers(tables: Tables, row: int) -> Floats:
    """Links.servers for one of the networks in `tables`."""
    delay, energy = tables.users[5, row, 0], tables.users[6, row, 0]
    servers = np.zeros((tables.servers.shape[2], SERVER_SIZE))
    for index, server in enumerate(servers):
        cpu_hz, bandwidth_hz, data_cycles, block_cycles, capacitance, _ = tables.servers[:, row, index]
        server[RADIO] = delay * math.log(2) / bandwidth_hz
        server[DATA], server[BLOCK] = delay * data_cycles / cpu_hz, delay * block_cycles / cpu_hz
        server[HEAT] = energy * capacitance * cpu_hz**3 / delay
        # A stage costs least at the share 1 / sqrt(PEAK_PULL), and nobody buys more than that.
        server[PEAK_PULL] = (2 * server[HEAT]) ** (2 / 3)
        stages = 2 if server[BLOCK] > 0 else 1
        server[MAX_CPU] = min(stages / math.sqrt(server[PEAK_PULL]), 1.0)
        if server[MAX_CPU] == 1:
            # -C'(1), by bisection.
            low, high = 0.0, _cold_cost(server)
            for _ in range(60):
                middle = (low + high) / 2
                low, high = (middle, high) if _compute(server, middle)[0] > 1 else (low, middle)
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
    cost = link[FIXED] + _radio(link, server, nats)[2] + _compute(server, server[MIN_SLOPE])[1]
    link[CEILING] = link[PREFERENCE] / cost


@inlined
def _surplus(nats: float, snr: float) -> float:
    """nats - snr / (1 + snr): the slope of the rate in the bandwidth. A series where that would cancel."""
    if nats > 0.02:
        return nats - snr / (1 + snr)
    tail = 1 - nats / 5 * (1 - nats / 6 * (1 - nats / 7 * (1 - nats / 8)))
    return nats * nats / 2 * (1 - nats / 3 * (1 - nats / 4 * tail))


@inlined
def _stage(cycles: float, server: Floats, slope: float) -> tuple[float, float, float]:
    """The share x where cycles * (1 / x + heat * x**2) falls at this slope, that cost, and -dx/dslope."""
    if cycles == 0:
        return 0.0, 0.0, 0.0
    heat, pull = server[HEAT], slope / cycles
    # Halley's method on 2 heat x**3 + pull x**2 = 1. The start is within 7%, and a step cubes the error.
    share = 1 / math.sqrt(pull + server[PEAK_PULL])
    for _ in range(3):
        hot, cold = 2 * heat * share**3, pull * share**2
        excess, rise = hot + cold - 1, 3 * hot + 2 * cold
        share *= 1 - excess * rise / (rise * rise - excess * (3 * hot + cold))
    cube = share**3
    return share, cycles * (1 + heat * cube) / share, cube / (2 * cycles * (1 + heat * cube))


@inlined
def _cold_cost(server: Floats) -> float:
    """With so little CPU that heat does not count, C(x) is this over x."""
    return (math.sqrt(server[DATA]) + math.sqrt(server[BLOCK])) ** 2


@inlined
def _compute(server: Floats, slope: float) -> tuple[float, float, float, float]:
    """Both stages at one slope: their CPU share, their cost, -dshare/dslope, and the data stage's share."""
    data, data_cost, data_give = _stage(server[DATA], server, slope)
    block, block_cost, block_give = _stage(server[BLOCK], server, slope)
    return data + block, data_cost + block_cost, data_give + block_give, data


@inlined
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


@inlined
def _nats_at_full_bandwidth(link: Floats) -> float:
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
    stretch: float  # -dw / dlog(a)
    give: float  # -dx / ds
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
    state, point = _solve(link, server, bandwidth_price, cpu_price, 0.0)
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
    """`respond` in a third of the time, with no proof. Shares are off by about slack**2, profit by slack**3.

    Where (3) does not hold yet, the point is the exact response to both prices times (T / cost)**2. The
    curvature leads from there to the true prices.
    """
    if _priced_out(link, server, cpu_price):
        _buy_nothing(response, 0.0)
        return
    state, point = _solve(link, server, bandwidth_price, cpu_price, slack)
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
    """The first sliver of CPU is the most valuable. If even that does not pay, the user buys nothing."""
    return link[CEILING] == 0 or cpu_price * _cold_cost(server) >= link[PREFERENCE]


@inlined
def _point(link: Floats, server: Floats, bandwidth_price: float, cpu_price: float, state: float) -> _Point:
    preference, lowest = link[PREFERENCE], link[LOWEST]
    bandwidth, power, radio, gradient, growth, steepening = _radio(link, server, math.exp(max(state, lowest)))
    # (1), as a = A**2 * gradient. `total_growth` is dlog(T) / dstate.
    total, total_growth = radio * math.sqrt(preference * gradient / bandwidth_price), steepening / 2
    if state < lowest:
        # The user has all the bandwidth, so (1) no longer binds and the state lowers T alone.
        total, total_growth, growth = total * math.exp(state - lowest), 1.0, 0.0
    # (2), unless the user has all the CPU.
    slope = max(cpu_price * total * total / preference, server[MIN_SLOPE])
    cpu, compute, give, data_cpu = _compute(server, slope)
    if slope == server[MIN_SLOPE]:
        give = 0.0
    cost, radio_slope = link[FIXED] + radio + compute, radio * radio * gradient
    # dA = A * growth, and dC = -s dx = s * give * ds, where ds = 2 s * total_growth by (2).
    cost_growth = (radio * growth + 2 * slope * slope * give * total_growth) / cost
    stretch = radio * growth / (radio_slope * steepening)
    residual, rise = math.log(total / cost), total_growth - cost_growth
    return _Point(
        bandwidth, power, cpu, data_cpu / cpu, cost, radio_slope, slope, stretch, give, residual, rise
    )


@inlined
def _solve(
    link: Floats, server: Floats, bandwidth_price: float, cpu_price: float, slack: float
) -> tuple[float, _Point]:
    """A state within `slack` of where (3) holds. Steps keep to a reach that doubles, and to the bracket."""
    low, high = link[LOWEST] - 400, max(link[LOWEST] + 0.5, 5.0)
    state, reach = link[STATE], 1.0
    for attempt in range(100):
        point = _point(link, server, bandwidth_price, cpu_price, state)
        low, high = (low, state) if point.residual > 0 else (state, high)
        change = -point.residual / point.residual_slope
        # At a share of 1, a short step says nothing about what lies beyond the kink.
        near = abs(change) < slack and point.give > 0 and point.stretch > 0
        if near or not abs(point.residual) > 1e-11 or high - low < 1e-14 or attempt == 99:
            break
        if not abs(change) < reach:
            change, reach = -math.copysign(reach, point.residual), 2 * reach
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

    By (1) and (2), dlog(a) = dlog(p) + 2 dlog(T) and dlog(s) = dlog(q) + 2 dlog(T). With u = a * stretch and
    v = s**2 * give, (3) is dT = u dlog(a) + v dlog(s). So dlog(T) = (u dlog(p) + v dlog(q)) / (T - 2u - 2v).
    """
    u, v = point.radio_slope * point.stretch, point.cpu_slope**2 * point.give
    room = max(point.cost - 2 * u - 2 * v, 1e-9 * point.cost)
    slope_per_price = point.cost / value  # s / q, by (2)
    return (
        point.stretch / bandwidth_price * (1 + 2 * u / room),
        2 * point.stretch * point.cpu_slope * point.give * slope_per_price / room,
        point.give * slope_per_price * (1 + 2 * v / room),
    )


@inlined
def _buy_nothing(response: Floats, profit: float) -> None:
    for column in range(RESPONSE_SIZE):
        response[column] = 0.0
    response[PROFIT], response[SPLIT] = profit, 0.5
