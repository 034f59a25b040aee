"""Feasible associations: their exact value, rounding from chances, and local search."""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled
from solvers.optimal.budget import spend, spent, unlimited
from solvers.optimal.links import BANDWIDTH, CEILING, CPU, PROFIT, RESPONSE_SIZE, VALUE, Links, respond
from solvers.optimal.newton import MIN_PRICE, PRICES_PER_SERVER
from solvers.optimal.prices import Choices, Market, minimise_bound


class Association(NamedTuple):
    """Each user's server, and each server's resources shared at their best among its users."""

    server: Ints  # (N,); -1 for a user with no live link
    prices: Floats  # (M, 4), at which each server's own users buy what it has
    values: Floats  # (M,)
    responses: Floats  # (N, RESPONSE_SIZE)


def associate(links: Links, server: Ints, prices: Floats, budget: Floats) -> Association:
    """Share out every server, starting from `prices`. This always runs to its end."""
    association = Association(
        server, prices.copy(), np.zeros(len(prices)), np.zeros((len(server), RESPONSE_SIZE))
    )
    _share_all(links, association, budget)
    return association


@compiled
def _share(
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
    prices[0, 2] = prices[0, 3] = 0.0
    if not count:
        prices[0, 0] = prices[0, 1] = MIN_PRICE
        return 0.0, users[:0], choices.responses
    own = unlimited()
    market = Market(candidates, np.zeros(len(server)), np.zeros((1, 2)), host)
    minimise_bound(links, market, prices, choices, 1.0, -math.inf, 1e-15, own)
    spend(budget, spent(own))
    value = bandwidth = cpu = 0.0
    for response in choices.responses:
        value, bandwidth, cpu = value + response[VALUE], bandwidth + response[BANDWIDTH], cpu + response[CPU]
    # By concavity, scaling the shares down to fit costs no more than this.
    return value / max(1.0, bandwidth, cpu), users[:count], choices.responses


@compiled
def _keep(association: Association, host: int, shared: tuple[float, Ints, Floats], prices: Floats) -> None:
    association.values[host], users, responses = shared
    for kind in range(PRICES_PER_SERVER):
        association.prices[host, kind] = prices[0, kind]
    for index, user in enumerate(users):
        for column in range(RESPONSE_SIZE):
            association.responses[user, column] = responses[index, column]


@compiled
def _share_all(links: Links, association: Association, budget: Floats) -> None:
    for host in range(len(links.servers)):
        prices = association.prices[host : host + 1]
        _keep(association, host, _share(links, association.server, host, prices, budget), prices)


@compiled
def round_chances(candidates: Ints, chance: Floats, n_users: int, n_servers: int) -> Ints:
    """A server for each user. Rounding errors carry over, so each server gets about its expected number."""
    server, owed = np.full(n_users, -1), np.zeros(n_servers)
    for index, link in enumerate(candidates):
        user, host = divmod(link, n_servers)
        owed[host] += chance[index]
        if chance[index] > 0.1 / n_servers and (server[user] < 0 or owed[host] > owed[server[user]]):
            server[user] = host
        if index + 1 == len(candidates) or candidates[index + 1] // n_servers != user:
            owed[server[user]] -= 1
    return server


def improve(links: Links, association: Association, least_gain: float, budget: Floats) -> None:
    """Move and swap users, in place, until no change that is tried gains `least_gain`."""
    while spend(budget, len(links.table)):
        gain, mover = _best_movers(links, association)
        # Swaps first: their estimate is close, as the loads hardly change.
        swaps = _ranked(np.triu(gain + gain.T, 1), mover, mover.T, least_gain)
        moves = _ranked(gain, mover, np.full_like(mover, -1), least_gain)
        if not _try_changes(links, association, np.vstack([swaps, moves]), least_gain, budget):
            return


def _ranked(hope: Floats, goes: Ints, comes: Ints, least_gain: float) -> Ints:
    """The trials that may gain enough, the most hopeful first."""
    pairs = np.nonzero(hope > least_gain)
    return np.column_stack([*pairs, goes[pairs], comes[pairs]])[np.argsort(-hope[pairs], kind="stable")]


@compiled
def _best_movers(links: Links, association: Association) -> tuple[Floats, Ints]:
    """For each source and target (M, M): the most that one user's move can gain, and that user."""
    n_servers = len(links.servers)
    gain, mover = np.full((n_servers, n_servers), -math.inf), np.full((n_servers, n_servers), -1)
    response, prices = np.empty(RESPONSE_SIZE), association.prices
    for user, source in enumerate(association.server):
        for target in range(n_servers):
            link = links.table[user * n_servers + target]
            if target != source and link[CEILING] > 0:
                respond(link, links.servers[target], prices[target, 0], prices[target, 1], response)
                hope = response[PROFIT] - association.responses[user, PROFIT]
                if hope > gain[source, target]:
                    gain[source, target], mover[source, target] = hope, user
    return gain, mover


@compiled
def _try_changes(
    links: Links, association: Association, trials: Ints, least_gain: float, budget: Floats
) -> bool:
    """Each trial is (source, target, user who goes, user who comes back or -1). True if any is kept."""
    server, values = association.server, association.values
    changed, failures, improved = np.zeros(len(values)), np.zeros(len(values)), False
    for trial in trials:
        source, target, goes, comes = trial[0], trial[1], trial[2], trial[3]
        if changed[source] or changed[target] or min(failures[source], failures[target]) > 8:
            continue
        if not spend(budget, 1):
            break
        server[goes] = target
        if comes >= 0:
            server[comes] = source
        source_prices = association.prices[source : source + 1].copy()
        target_prices = association.prices[target : target + 1].copy()
        left = _share(links, server, source, source_prices, budget)
        joined = _share(links, server, target, target_prices, budget)
        if left[0] + joined[0] > values[source] + values[target] + least_gain:
            _keep(association, source, left, source_prices)
            _keep(association, target, joined, target_prices)
            changed[source] = changed[target] = improved = True
        else:
            failures[source] += 1
            failures[target] += 1
            server[goes] = source
            if comes >= 0:
                server[comes] = target
    return improved
