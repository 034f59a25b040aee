"""The best shares of one server among given users, and what each of them adds.

With prices p and q on its bandwidth and CPU, D(p, q) = p + q + the users' profits is at least what they can
earn together, and its minimum equals that (step 5 of docs/optimum.md, with the association fixed). A profit
is close to a quadratic in the square roots of the prices, so Newton's method in those takes very few steps.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym import Allocation, Instance
from dpe_gym.model import allocation
from dpe_gym.model.formulas import Tables, pack
from dpe_gym.model.instance import check_instance
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined
from solvers.optimal.links import (
    BANDWIDTH,
    CEILING,
    CPU,
    CURVE_BB,
    CURVE_BC,
    CURVE_CC,
    LINK_SIZE,
    POWER,
    PREFERENCE,
    PRESENCE,
    PROFIT,
    RESPONSE_SIZE,
    SPLIT,
    describe_link,
    describe_servers,
    estimate,
)

# Prices are for links whose ceilings are about 1.
FIRST_PRICE, LEAST_PRICE = 0.2, 1e-14
# Relative errors of a server's value: where it is shared, and where it is only compared with another.
EXACT, CLOSE = 1e-11, 1e-4
ROUGH = 0.04  # the slack of a response that only has to show the way
_MAX_FACTOR = 30.0  # by which one step may change a price
_N_RATIOS = len(allocation.RATIOS)


class Demand(NamedTuple):
    """D at some prices, with its gradient and Hessian."""

    bandwidth_price: float
    cpu_price: float
    bound: float
    spare_bandwidth: float
    spare_cpu: float
    curve_bb: float
    curve_bc: float
    curve_cc: float
    slack: float  # of the responses


@inlined
def joined(demand: Demand, response: Floats, weight: float) -> Demand:
    """The demand with one user more (weight 1) or less (-1), whose `response` is to the same prices."""
    return Demand(
        demand.bandwidth_price,
        demand.cpu_price,
        demand.bound + weight * response[PROFIT],
        demand.spare_bandwidth - weight * response[BANDWIDTH],
        demand.spare_cpu - weight * response[CPU],
        max(demand.curve_bb + weight * response[CURVE_BB], 0.0),
        max(demand.curve_bc + weight * response[CURVE_BC], 0.0),
        max(demand.curve_cc + weight * response[CURVE_CC], 0.0),
        demand.slack,
    )


@compiled_no_refcount
def demand_at(
    links: Floats, server: Floats, bandwidth_price: float, cpu_price: float, slack: float, responses: Floats
) -> Demand:
    """D for `links` at these prices. Each link's response is written to `responses`."""
    demand = Demand(bandwidth_price, cpu_price, bandwidth_price + cpu_price, 1.0, 1.0, 0.0, 0.0, 0.0, slack)
    for index in range(len(links)):
        estimate(links[index], server, bandwidth_price, cpu_price, slack, responses[index])
        demand = joined(demand, responses[index], links[index, PRESENCE])
    return demand


@compiled_no_refcount
def settle(
    links: Floats, server: Floats, demand: Demand, tolerance: float, responses: Floats
) -> tuple[float, Demand]:
    """Minimise D from `demand` on. Returns the minimum, which is what `links` can earn, and the last demand.

    If any step is taken, `responses` are those of the demand that is returned.
    """
    for steps in range(100):
        bandwidth_price, cpu_price, decrease = _newton_step(demand)
        # The quadratic model errs by about its decrease times the relative step.
        relative_step = abs(bandwidth_price / demand.bandwidth_price - 1) + abs(
            cpu_price / demand.cpu_price - 1
        )
        error = decrease * min(relative_step + math.sqrt(tolerance), 1.0) / demand.bound
        # A price can look settled where all its users are at their caps, and still have far to rise.
        overfull = min(demand.spare_bandwidth, demand.spare_cpu) < -0.02
        if not (overfull or max(error, 0.01 * demand.slack**3) > tolerance):
            return demand.bound - decrease, demand
        slack = min(math.sqrt(decrease / demand.bound), ROUGH / steps) if steps else ROUGH
        for _ in range(20):
            trial = demand_at(links, server, bandwidth_price, cpu_price, slack, responses)
            if trial.bound <= demand.bound * (1 + 1e-12 + demand.slack**3 + slack**3):
                break
            bandwidth_price = _backtrack(demand.bandwidth_price, bandwidth_price)
            cpu_price = _backtrack(demand.cpu_price, cpu_price)
        demand = trial
    return demand.bound, demand


@inlined
def _backtrack(old: float, new: float) -> float:
    """The price 30% of the way from the old one to the new, in square roots."""
    return (0.7 * math.sqrt(old) + 0.3 * math.sqrt(new)) ** 2


@inlined
def _newton_step(demand: Demand) -> tuple[float, float, float]:
    """The next two prices, and the decrease of D that they promise.

    In the square roots, Newton's step d solves (H + diag(gradient / 2 price)) d = -gradient, and the new
    price is price * (1 + d / 2 price)**2. Where that matrix is not safely positive, it steps in the prices.
    """
    p, q, _, spare_b, spare_c, bb, bc, cc, _ = demand
    in_root_b, in_root_c = bb + spare_b / (2 * p) > 0.2 * bb, cc + spare_c / (2 * q) > 0.2 * cc
    # Where no user reacts to a price, it grows by the largest factor.
    bb = bb + spare_b / (2 * p) if in_root_b else max(bb, -spare_b / (_MAX_FACTOR * p), 1e-30)
    cc = cc + spare_c / (2 * q) if in_root_c else max(cc, -spare_c / (_MAX_FACTOR * q + p), 1e-30)
    bc = min(bc, 0.99 * math.sqrt(bb * cc))
    step_b = (bc * spare_c - cc * spare_b) / (bb * cc - bc * bc)
    step_c = (bc * spare_b - bb * spare_c) / (bb * cc - bc * bc)
    decrease = -(spare_b * step_b + spare_c * step_c) / 2
    new_p = p * max(1 + step_b / (2 * p), 0.0) ** 2 if in_root_b else p + step_b
    new_q = q * max(1 + step_c / (2 * q), 0.0) ** 2 if in_root_c else q + step_c
    # Free bandwidth would have every user ask for all of it, which tells nothing about the right price.
    return max(new_p, p / _MAX_FACTOR, LEAST_PRICE), max(new_q, LEAST_PRICE), decrease


@compiled
def share_batch(
    tables: Tables,
    first: int,
    gain: Floats,
    data_bits: Floats,
    migration_s: Floats,
    server: Ints,
    added: Floats,
) -> Floats:
    """The best ratios (6, B, N) for the associations `server` (B, N). `migration_s` may have no rows.

    The networks are those of `tables` from the row `first` on.
    If `added` has rows, it gets the server DPE that each user's server would lose without that user.
    """
    count, n_users, n_servers = gain.shape
    ratios = np.empty((_N_RATIOS, count, n_users))
    users, order = np.empty(n_users, np.int64), np.empty(n_users, np.int64)
    links, responses = np.empty((n_users, LINK_SIZE)), np.empty((n_users, RESPONSE_SIZE))
    for row in range(count):
        servers = describe_servers(tables, first + row)
        for index in range(n_servers):
            size = 0
            for user in range(n_users):
                if server[row, user] == index:
                    wait = migration_s[row, user, index] if len(migration_s) else 0.0
                    now = gain[row, user, index], data_bits[row, user], wait
                    describe_link(tables, first + row, user, index, *now, servers[index], links[size])
                    users[size] = user
                    size += 1
            if size:
                own_ratios, own_added = ratios[:, row], added[row : row + 1]
                _share_server(links[:size], servers[index], users, order, responses, own_ratios, own_added)
        for user in range(n_users):
            cpu_hz, _, _, capacitance, _, delay, energy, _ = tables.users[:, first + row, user]
            best_hz = np.cbrt(delay / (2 * energy * capacitance))
            ratios[allocation.USER_CPU, row, user] = min(best_hz / cpu_hz, 1.0)
            ratios[allocation.OFFLOAD, row, user] = tables.max_offload[first + row]
    return ratios


@compiled_no_refcount
def _share_server(
    links: Floats, server: Floats, users: Ints, order: Ints, responses: Floats, ratios: Floats, added: Floats
) -> None:
    """One server's part of `share_batch`, for `ratios` (6, N) and `added` (1 or 0, N).

    `users` holds each link's user. `order` and `responses` are scratch space.
    """
    unit = 1e-300
    for link in links:
        unit = max(unit, link[CEILING])
    for link in links:
        link[PREFERENCE] /= unit
        link[CEILING] /= unit
    first = demand_at(links, server, FIRST_PRICE, FIRST_PRICE, ROUGH, responses)
    value, demand = settle(links, server, first, EXACT, responses)
    # What the last step left over is handed out too: all bandwidth, and the CPU if it is scarce.
    bandwidth = cpu = 0.0
    for index in range(len(links)):
        bandwidth, cpu = bandwidth + responses[index, BANDWIDTH], cpu + responses[index, CPU]
    if demand.spare_cpu >= min(demand.curve_cc * demand.cpu_price, 1e-2):
        cpu = 1.0
    for index in range(len(links)):
        user, response = users[index], responses[index]
        ratios[allocation.BANDWIDTH, user] = response[BANDWIDTH] / bandwidth if bandwidth > 0 else 0.0
        ratios[allocation.SERVER_CPU, user] = response[CPU] / cpu
        ratios[allocation.POWER, user], ratios[allocation.SPLIT, user] = response[POWER], response[SPLIT]
    if not len(added):
        return
    # Without users of similar shares, the prices settle close to each other. So they are left out in the
    # order of their shares, each from where the last one ended, which spares most of them any step.
    _sort_by_bandwidth(responses, order[: len(links)])
    for index in order[: len(links)]:
        link, without = links[index], 0.0
        if link[CEILING] > 0 and len(links) > 1:
            without, demand = _settle_without(links, index, server, demand, responses)
        added[0, users[index]] = unit * max(value - without, 0.0) if link[CEILING] > 0 else 0.0


@inlined
def _sort_by_bandwidth(responses: Floats, order: Ints) -> None:
    for index in range(len(order)):
        place = index
        while place and responses[order[place - 1], BANDWIDTH] > responses[index, BANDWIDTH]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = index


@inlined
def _settle_without(
    links: Floats, index: int, server: Floats, demand: Demand, responses: Floats
) -> tuple[float, Demand]:
    """What the other links earn together. Both demands, and `responses`, are those of all links."""
    start, ceiling = joined(demand, responses[index], -1.0), links[index, CEILING]
    links[index, CEILING] = 0.0
    without, last = settle(links, server, start, CLOSE, responses)
    links[index, CEILING] = ceiling
    if last == start:
        return without, demand
    estimate(links[index], server, last.bandwidth_price, last.cpu_price, last.slack, responses[index])
    return without, joined(last, responses[index], 1.0)


def share_exactly(instance: Instance, server: Ints) -> Allocation:
    """The best allocation that puts each user on its `server` (N,), as under `ExactResources`."""
    check_instance(instance)
    server = checks.shaped(
        "server", checks.indices("server", server, instance.n_servers), (instance.n_users,)
    )
    tables = pack(vars(instance), 1, instance.n_users, instance.n_servers)
    arrays = instance.gain, instance.data_bits, instance.migration_delay_s, server
    batch_of_one = [array[None].copy() for array in arrays]
    ratios = share_batch(tables, 0, *batch_of_one, np.empty((0, instance.n_users)))
    return Allocation(server, *ratios[:, 0])
