"""The Lagrangian bound, and the search for the prices that make it least (steps 5 and 7 of docs/optimum.md).

Each server has four prices of at least 0: λ for its bandwidth, μ for its CPU, and a and b for passing the
most or the fewest users that it may have. A link's surplus is s = profit(λ, μ) - counted (a - b), where
`counted` is 1 for a user whom those limits count. Any prices give

    bound = Σ over servers (λ + μ + a most - b fewest)  +  Σ over users  max s.                   (1)

Good prices come from Newton's method on a smoothed bound, whose temperature T falls. In it, a user takes each
link with the chance p = softmax(s / T), and asks there for the shares w and x:

    smooth = bound + Σ over users  T log Σ over its links  exp(-(max s - s) / T),                 (2)
    its gradient = (1, 1, most, -fewest) - Σ over the server's links  p (w, x, counted, -counted).  (3)
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined
from solvers.optimal.budget import spend
from solvers.optimal.links import BANDWIDTH, CPU, CURVE_BB, CURVE_BC, CURVE_CC, PROFIT, Links, respond
from solvers.optimal.newton import (
    BANDWIDTH_PRICE,
    CPU_PRICE,
    FEWEST_PRICE,
    LEAST_CHANCE,
    MAX_DENSE_SERVERS,
    MIN_PRICE,
    MOST_PRICE,
    PRICES_PER_SERVER,
    Hessian,
    newton_step,
)

# exp(-36) is lost in a sum that holds a 1.
_NO_CHANCE = 36
MOST, FEWEST = range(2)  # the columns of Subproblem.limits


class Subproblem(NamedTuple):
    """K candidate links, sorted by user, to the S servers from `first_server` on."""

    candidates: Ints  # (K,), rows of Links.table
    counted: Floats  # (N,); 1 for a user whom the limits count, else 0
    limits: Floats  # (S, 2), the most and the fewest counted users
    first_server: int


class Choices(NamedTuple):
    """What the users do at the latest prices, for each of the K candidates."""

    responses: Floats  # (K, RESPONSE_SIZE)
    regret: Floats  # (K,), how far the profit falls short of the user's best
    chance: Floats  # (K,)


@compiled
def minimise_bound(
    links: Links,
    problem: Subproblem,
    prices: Floats,
    choices: Choices,
    temperature: float,
    cutoff: float,
    tolerance: float,
    budget: Floats,
) -> tuple[float, float, float]:
    """Improve `prices` (S, 4) in place, until the bound is below `cutoff` or cannot come much closer to it.

    `tolerance` is relative. Returns the least bound seen, the bound that `choices` belong to, and the last
    temperature.
    """
    flat, n_servers = prices.reshape(prices.size), len(links.servers)
    work = len(problem.candidates) + min(len(prices), MAX_DENSE_SERVERS) ** 3 // 100
    step, origin = np.zeros(prices.size), flat.copy()
    least = bound = accepted = math.inf
    damping, length, decrease = 1e-2, 1.0, 0.0
    for _ in range(400):
        _respond_all(links, problem, prices, choices.responses)
        bound, smooth, expected_regret = _evaluate_bound(n_servers, problem, prices, choices, temperature)
        least = min(least, bound)
        if not spend(budget, work) or bound <= cutoff:
            break
        # Armijo's test: did the last step gain a little of what it promised?
        if smooth <= accepted - 1e-4 * length * decrease + 1e-13 * abs(smooth):
            damping = max(damping / 10, 1e-12) if length == 1 else min(damping * 2 / length, 1e3)
            gradient, hessian = _derivatives(n_servers, problem, choices, temperature)
            decrease = newton_step(flat, gradient, hessian, damping, step)
            # A gain below this is not worth another step.
            enough = max(tolerance * abs(bound), 0.1 * (bound - cutoff) if cutoff > 0 else 0.0)
            # Cool once the smoothing costs more than better prices could gain.
            while decrease < 0.3 * expected_regret and expected_regret > enough:
                temperature /= 3
                bound, smooth, expected_regret = _evaluate_bound(
                    n_servers, problem, prices, choices, temperature
                )
                gradient, hessian = _derivatives(n_servers, problem, choices, temperature)
                decrease = newton_step(flat, gradient, hessian, damping, step)
            if not decrease > 0.3 * enough and expected_regret <= enough:
                break
            accepted, length = smooth, 1.0
            for index in range(prices.size):
                origin[index] = flat[index]
        elif length < 1e-9:
            break
        else:
            # The minimum of the parabola through what is known of the line.
            length *= min(0.5, max(0.1, 0.5 * length * decrease / (smooth - accepted + length * decrease)))
        for index in range(prices.size):
            is_resource = index % PRICES_PER_SERVER <= CPU_PRICE
            floor = max(origin[index] / 30, MIN_PRICE) if is_resource else 0.0
            flat[index] = max(origin[index] + length * step[index], floor)
    return least, bound, temperature


@compiled_no_refcount
def _respond_all(links: Links, problem: Subproblem, prices: Floats, responses: Floats) -> None:
    for index in range(len(problem.candidates)):
        link = problem.candidates[index]
        server = link % len(links.servers)
        price = prices[server - problem.first_server]
        bandwidth_price, cpu_price = price[BANDWIDTH_PRICE], price[CPU_PRICE]
        respond(links.table[link], links.servers[server], bandwidth_price, cpu_price, responses[index])


@compiled_no_refcount
def _evaluate_bound(
    n_servers: int, problem: Subproblem, prices: Floats, choices: Choices, temperature: float
) -> tuple[float, float, float]:
    """Set the regrets and chances. Returns (1), (2) and the expected regret, the cost of smoothing."""
    (candidates, counted, limits, first_server), (responses, regret, chance) = problem, choices
    bound = smoothing = expected_regret = 0.0
    for server in range(len(prices)):
        price, most, fewest = prices[server], limits[server, MOST], limits[server, FEWEST]
        resources = price[BANDWIDTH_PRICE] + price[CPU_PRICE]
        bound += resources + price[MOST_PRICE] * most - price[FEWEST_PRICE] * fewest
    start = 0
    while start < len(candidates):
        user, end, best = candidates[start] // n_servers, start, -math.inf
        while end < len(candidates) and candidates[end] < (user + 1) * n_servers:
            price = prices[candidates[end] - user * n_servers - first_server]
            surplus = responses[end, PROFIT] - counted[user] * (price[MOST_PRICE] - price[FEWEST_PRICE])
            regret[end], best = -surplus, max(best, surplus)
            end += 1
        total = 0.0
        for index in range(start, end):
            regret[index] += best
            possible = regret[index] < _NO_CHANCE * temperature
            chance[index] = math.exp(-regret[index] / temperature) if possible else 0.0
            total += chance[index]
        for index in range(start, end):
            chance[index] /= total
            expected_regret += chance[index] * regret[index]
        bound += best
        smoothing += temperature * math.log(total)
        start = end
    return bound, bound + smoothing, expected_regret


@compiled
def _derivatives(
    n_servers: int, problem: Subproblem, choices: Choices, temperature: float
) -> tuple[Floats, Hessian]:
    """The gradient (3), and the Hessian (4) and (5) of `newton`."""
    limits = problem.limits
    gradient, blocks = np.empty((len(limits), PRICES_PER_SERVER)), np.zeros((len(limits), 3, 3))
    for server in range(len(limits)):
        gradient[server, BANDWIDTH_PRICE] = gradient[server, CPU_PRICE] = 1.0
        gradient[server, MOST_PRICE] = limits[server, MOST]
        gradient[server, FEWEST_PRICE] = -limits[server, FEWEST]
    size = 0
    for chance in choices.chance:
        size += _is_undecided(chance)
    hessian = Hessian(blocks, np.empty(size, np.int64), np.empty(size, np.int64), np.empty((size, 3)))
    _add_demands(n_servers, problem, choices, temperature, gradient, hessian)
    return gradient.reshape(gradient.size), hessian


@inlined
def _is_undecided(chance: float) -> bool:
    """True if this link and another of the same user may both have more than the least chance."""
    return LEAST_CHANCE < chance < 1 - LEAST_CHANCE


@compiled_no_refcount
def _add_demands(
    n_servers: int,
    problem: Subproblem,
    choices: Choices,
    temperature: float,
    gradient: Floats,
    hessian: Hessian,
) -> None:
    """Add each link's part of the sums in (3) and (4), and list the links of (5)."""
    undecided = 0
    for index in range(len(choices.chance)):
        chance = choices.chance[index]
        if chance == 0:
            continue
        user, server = divmod(problem.candidates[index], n_servers)
        server -= problem.first_server
        response, block = choices.responses[index], hessian.blocks[server]
        demand = response[BANDWIDTH], response[CPU], problem.counted[user]
        variance = chance * (1 - chance) / temperature
        for kind in range(3):
            gradient[server, kind] -= chance * demand[kind]
            for other in range(3):
                block[kind, other] += variance * demand[kind] * demand[other]
        gradient[server, FEWEST_PRICE] += chance * problem.counted[user]
        block[BANDWIDTH_PRICE, BANDWIDTH_PRICE] += chance * response[CURVE_BB]
        block[BANDWIDTH_PRICE, CPU_PRICE] += chance * response[CURVE_BC]
        block[CPU_PRICE, BANDWIDTH_PRICE] += chance * response[CURVE_BC]
        block[CPU_PRICE, CPU_PRICE] += chance * response[CURVE_CC]
        if _is_undecided(chance):
            hessian.undecided_user[undecided], hessian.undecided_server[undecided] = user, server
            for kind in range(3):
                hessian.undecided_demand[undecided, kind] = chance * demand[kind] / math.sqrt(temperature)
            undecided += 1
