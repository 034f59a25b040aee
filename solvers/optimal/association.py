"""Feasible associations: their exact value, rounding from chances, and local search."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount
from solvers.optimal.budget import spend, spent, unlimited
from solvers.optimal.links import BANDWIDTH, CEILING, CPU, PROFIT, RESPONSE_SIZE, VALUE, Links, respond
from solvers.optimal.newton import (
    BANDWIDTH_PRICE,
    CPU_PRICE,
    FEWEST_PRICE,
    MIN_PRICE,
    MOST_PRICE,
    PRICES_PER_SERVER,
)
from solvers.optimal.prices import Choices, Subproblem, minimise_bound

_NO_TRIALS = np.empty((0, 4), np.int64)
_MAX_FAILURES = 8  # a server is left alone for the rest of a pass after more failed trials than this


class Association(NamedTuple):
    """Each user's server, and each server's resources shared at their best among its users."""

    server: Ints  # (N,); -1 for a user with no live link
    prices: Floats  # (M, 4), at which each server's own users buy what it has
    values: Floats  # (M,), each server's DPE; NaN until it is shared
    responses: Floats  # (N, RESPONSE_SIZE)


def associate(links: Links, server: Ints, prices: Floats, budget: Floats) -> Association:
    """Share out every server, starting from `prices`. This always runs to its end."""
    values, responses = np.full(len(prices), np.nan), np.zeros((len(server), RESPONSE_SIZE))
    association = Association(server, prices.copy(), values, responses)
    _share_and_try(links, association, _NO_TRIALS, 0.0, budget)
    return association


@compiled
def _share_server(
    links: Links, server: Ints, host: int, prices: Floats, budget: Floats
) -> tuple[float, Ints, Floats]:
    """A value that the users of `host` can reach, the users, and their responses. Sets `prices` (1, 4)."""
    users, count = np.empty(len(server), np.int64), 0
    for user in range(len(server)):
        users[count] = user
        count += server[user] == host
    candidates = np.empty(count, np.int64)
    for index in range(count):
        candidates[index] = users[index] * len(links.servers) + host
    choices = Choices(np.empty((count, RESPONSE_SIZE)), np.empty(count), np.empty(count))
    prices[0, MOST_PRICE] = prices[0, FEWEST_PRICE] = 0.0
    if not count:
        prices[0, BANDWIDTH_PRICE] = prices[0, CPU_PRICE] = MIN_PRICE
        return 0.0, users[:0], choices.responses
    own_budget = unlimited()
    problem = Subproblem(candidates, np.zeros(len(server)), np.zeros((1, 2)), host)
    minimise_bound(links, problem, prices, choices, 1.0, -math.inf, 1e-15, own_budget)
    spend(budget, spent(own_budget))
    value = bandwidth = cpu = 0.0
    for response in choices.responses:
        value, bandwidth, cpu = value + response[VALUE], bandwidth + response[BANDWIDTH], cpu + response[CPU]
    # By concavity, scaling the shares down to fit costs no more than this.
    return value / max(1.0, bandwidth, cpu), users[:count], choices.responses


@compiled_no_refcount
def _store(association: Association, host: int, shared: tuple[float, Ints, Floats], prices: Floats) -> None:
    """Enter a result of `_share_server`, and its prices, in the association."""
    association.values[host], users, responses = shared
    for kind in range(PRICES_PER_SERVER):
        association.prices[host, kind] = prices[0, kind]
    for index in range(len(users)):
        for column in range(RESPONSE_SIZE):
            association.responses[users[index], column] = responses[index, column]


def round_chances(candidates: Ints, chance: Floats, n_users: int, n_servers: int) -> Ints:
    """A server for each user. Rounding errors carry over, so each server gets about its expected number."""
    server = np.full(n_users, -1)
    _round_chances(candidates, chance, server, np.zeros(n_servers))
    return server


@compiled_no_refcount
def _round_chances(candidates: Ints, chance: Floats, server: Ints, shortfall: Floats) -> None:
    """Each user takes the likely server with the largest `shortfall`: its expected users less its own."""
    n_servers = len(shortfall)
    for index in range(len(candidates)):
        user, host = divmod(candidates[index], n_servers)
        shortfall[host] += chance[index]
        is_likely = chance[index] > 0.1 / n_servers
        if is_likely and (server[user] < 0 or shortfall[host] > shortfall[server[user]]):
            server[user] = host
        is_users_last = index + 1 == len(candidates) or candidates[index + 1] // n_servers != user
        if is_users_last:
            shortfall[server[user]] -= 1


def improve(links: Links, association: Association, least_gain: float, budget: Floats) -> None:
    """Move and swap users, in place, until no change that is tried gains `least_gain`."""
    shape = len(links.servers), len(links.servers)
    while spend(budget, len(links.table)):
        gain, mover = np.full(shape, -math.inf), np.full(shape, -1)
        _find_best_movers(links, association, gain, mover)
        # Swaps first: their estimate is close, as the loads hardly change.
        swaps = _ranked(np.triu(gain + gain.T, 1), mover, mover.T, least_gain)
        moves = _ranked(gain, mover, np.full_like(mover, -1), least_gain)
        if not _share_and_try(links, association, np.vstack([swaps, moves]), least_gain, budget):
            return


def _ranked(estimate: Floats, leaver: Ints, joiner: Ints, least_gain: float) -> Ints:
    """The trials that may gain enough, as rows for `_share_and_try`, the largest estimate first."""
    pairs = np.nonzero(estimate > least_gain)
    trials = np.column_stack([*pairs, leaver[pairs], joiner[pairs]])
    return trials[np.argsort(-estimate[pairs], kind="stable")]


@compiled
def _find_best_movers(links: Links, association: Association, gain: Floats, mover: Ints) -> None:
    """Fill in, for each source and target (M, M), the most that one user's move can gain, and that user."""
    n_servers, response = len(links.servers), np.empty(RESPONSE_SIZE)
    for user in range(len(association.server)):
        source = association.server[user]
        for target in range(n_servers):
            link, price = links.table[user * n_servers + target], association.prices[target]
            if target != source and link[CEILING] > 0:
                respond(link, links.servers[target], price[BANDWIDTH_PRICE], price[CPU_PRICE], response)
                estimate = response[PROFIT] - association.responses[user, PROFIT]
                if estimate > gain[source, target]:
                    gain[source, target], mover[source, target] = estimate, user


@compiled
def _share_and_try(
    links: Links, association: Association, trials: Ints, least_gain: float, budget: Floats
) -> bool:
    """Share the servers that have no value yet, and then keep the trials that gain. True if any does.

    A trial is (source, target, user who leaves the source, user who joins it or -1). One function does both
    jobs, as `minimise_bound` is compiled anew into each function that Python calls.
    """
    server, values = association.server, association.values
    for host in range(len(values)):
        if math.isnan(values[host]):
            prices = association.prices[host : host + 1]
            _store(association, host, _share_server(links, server, host, prices, budget), prices)
    changed, failures, improved = np.zeros(len(values)), np.zeros(len(values)), False
    for trial in trials:
        source, target, leaver, joiner = trial
        if changed[source] or changed[target] or min(failures[source], failures[target]) > _MAX_FAILURES:
            continue
        if not spend(budget, 1):
            break
        server[leaver] = target
        if joiner >= 0:
            server[joiner] = source
        source_prices = association.prices[source : source + 1].copy()
        target_prices = association.prices[target : target + 1].copy()
        left = _share_server(links, server, source, source_prices, budget)
        joined = _share_server(links, server, target, target_prices, budget)
        (source_value, _, _), (target_value, _, _) = left, joined
        if source_value + target_value > values[source] + values[target] + least_gain:
            _store(association, source, left, source_prices)
            _store(association, target, joined, target_prices)
            changed[source] = changed[target] = improved = True
        else:
            failures[source] += 1
            failures[target] += 1
            server[leaver] = source
            if joiner >= 0:
                server[joiner] = target
    return improved
