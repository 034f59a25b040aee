"""The Lagrangian bound, and the search for the prices that make it least.

Each server has four prices of at least 0: for its bandwidth, for its CPU, and for passing the upper or the
lower limit on its number of users. Any prices give a bound. Good ones come from Newton's method on a smoothed
bound, in which each user picks its server by a softmax whose temperature falls.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, lean
from solvers.optimal.budget import spend
from solvers.optimal.links import BANDWIDTH, CPU, CURVE_BB, CURVE_BC, CURVE_CC, PROFIT, Links, respond

PRICES_PER_SERVER = 4
# Positive, because a free resource has no marginal condition to solve.
MIN_PRICE = 1e-14


class Market(NamedTuple):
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
    market: Market,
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
    flat = prices.reshape(prices.size)
    gradient, hessian = np.empty(prices.size), np.empty((3 * len(prices), 3 * len(prices)))
    step, origin = np.zeros(prices.size), flat.copy()
    least = bound = accepted = math.inf
    damping, length, decrease = 1e-2, 1.0, 0.0
    for _ in range(400):
        _respond_all(links, market, prices, choices.responses)
        bound, smooth, blur = _assemble(links, market, prices, choices, temperature, gradient, hessian)
        least = min(least, bound)
        if not spend(budget, len(market.candidates) + len(prices) ** 3 // 100) or bound <= cutoff:
            break
        if smooth <= accepted - 1e-4 * length * decrease + 1e-13 * abs(smooth):
            damping = max(damping / 10, 1e-12) if length == 1 else min(damping * 2 / length, 1e3)
            decrease = _newton_step(flat, gradient, hessian, damping, step)
            enough = max(tolerance * abs(bound), 0.1 * (bound - cutoff) if cutoff > 0 else 0.0)
            while decrease < 0.3 * blur and blur > enough:
                temperature /= 3
                bound, smooth, blur = _assemble(
                    links, market, prices, choices, temperature, gradient, hessian
                )
                decrease = _newton_step(flat, gradient, hessian, damping, step)
            if not decrease > 0.3 * enough and blur <= enough:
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
            floor = max(origin[index] / 30, MIN_PRICE) if index % PRICES_PER_SERVER < 2 else 0.0
            flat[index] = max(origin[index] + length * step[index], floor)
    return least, bound, temperature


@lean
def _respond_all(links: Links, market: Market, prices: Floats, responses: Floats) -> None:
    for index, link in enumerate(market.candidates):
        server = link % len(links.servers)
        price = prices[server - market.first_server]
        respond(links.table[link], links.servers[server], price[0], price[1], responses[index])


@lean
def _assemble(
    links: Links,
    market: Market,
    prices: Floats,
    choices: Choices,
    temperature: float,
    gradient: Floats,
    hessian: Floats,
) -> tuple[float, float, float]:
    """The bound, the smoothed bound and the expected regret; and the smoothed bound's derivatives.

    The Hessian has three rows a server, as the two prices on the count act through their difference.
    """
    (candidates, counted, limits, first_server), (responses, regret, chance) = market, choices
    n_servers = len(links.servers)
    bound = excess = blur = 0.0
    for row in range(len(hessian)):
        for column in range(len(hessian)):
            hessian[row, column] = 0.0
    for slot in range(len(prices)):
        for kind, supply in enumerate((1.0, 1.0, limits[slot, 0], -limits[slot, 1])):
            gradient[4 * slot + kind] = supply
            bound += supply * prices[slot, kind]

    start = 0
    while start < len(candidates):
        user, end, best = candidates[start] // n_servers, start, -math.inf
        base, weight = user * n_servers + first_server, counted[user]
        while end < len(candidates) and candidates[end] < (user + 1) * n_servers:
            slot = candidates[end] - base
            regret[end] = responses[end, PROFIT] - weight * (prices[slot, 2] - prices[slot, 3])
            best = max(best, regret[end])
            end += 1
        total = 0.0
        for index in range(start, end):
            regret[index] = best - regret[index]
            chance[index] = (
                math.exp(-regret[index] / temperature) if regret[index] < 36 * temperature else 0.0
            )
            total += chance[index]
        bound += best
        excess += temperature * math.log(total)
        for index in range(start, end):
            chance[index] /= total
        for index in range(start, end):
            share, slot, response = chance[index], candidates[index] - base, responses[index]
            if share == 0:
                continue
            blur += share * regret[index]
            demand = (response[BANDWIDTH], response[CPU], weight)
            for kind in range(3):
                gradient[4 * slot + kind] -= share * demand[kind]
            gradient[4 * slot + 3] += share * weight
            hessian[3 * slot, 3 * slot] += share * response[CURVE_BB]
            hessian[3 * slot + 1, 3 * slot] += share * response[CURVE_BC]
            hessian[3 * slot + 1, 3 * slot + 1] += share * response[CURVE_CC]
            # The covariance of the demand. Leaving out small cross terms only adds curvature.
            for other in range(start if share > 1e-4 else index, index + 1):
                if other == index or chance[other] > 1e-4:
                    factor = share * ((other == index) - chance[other]) / temperature
                    column = 3 * (candidates[other] - base)
                    for kind in range(3):
                        hessian[3 * slot + kind, column] += (
                            factor * demand[kind] * responses[other, BANDWIDTH]
                        )
                        hessian[3 * slot + kind, column + 1] += factor * demand[kind] * responses[other, CPU]
                        hessian[3 * slot + kind, column + 2] += factor * demand[kind] * weight
        start = end
    return bound, bound + excess, blur


@compiled
def _newton_step(prices: Floats, gradient: Floats, hessian: Floats, damping: float, step: Floats) -> float:
    """A damped step that slows as a price falls towards 0 (affine scaling). Returns -gradient . step."""
    free, size = np.empty(len(prices), np.int64), 0
    for index in range(len(prices)):
        step[index] = 0.0
        if prices[index] > MIN_PRICE or gradient[index] < -1e-9:
            free[size] = index
            size += 1
    # Cholesky's method, on the lower triangle, with the forward substitution in the same pass.
    factor, solution = np.empty((size, size)), np.empty(size)
    for row in range(size):
        index = free[row]
        for column in range(row + 1):
            other = free[column]
            entry = hessian[index // 4 * 3 + min(index % 4, 2), other // 4 * 3 + min(other % 4, 2)]
            entry *= -1 if (index % 4 == 3) != (other % 4 == 3) else 1
            if column < row:
                factor[row, column] = (entry - _dot(factor[row], factor[column], column)) / factor[
                    column, column
                ]
            else:
                extra = damping / (prices[index] + 1e-2) + 1e-12 * entry
                extra += max(gradient[index], 0.0) / max(prices[index], MIN_PRICE)
                factor[row, row] = math.sqrt(max(entry - _dot(factor[row], factor[row], row), 0.0) + extra)
        solution[row] = (-gradient[index] - _dot(factor[row], solution, row)) / factor[row, row]
    decrease = _dot(solution, solution, size)
    if not math.isfinite(decrease):
        return 0.0
    for row in range(size - 1, -1, -1):
        step[free[row]] = change = solution[row] / factor[row, row]
        for column in range(row):
            solution[column] -= factor[row, column] * change
    return decrease


@lean
def _dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += left[index] * right[index]
    return total
