"""A plan that can be played: who is on each server in each slot, and what they earn by sharing it exactly."""

from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined
from solvers.mobility.paths import SERVER, SLOT, Paths, best_path
from solvers.optimal.links import CEILING, LINK_SIZE, PRESENCE, RESPONSE_SIZE, estimate
from solvers.optimal.sharing import CLOSE, FIRST_PRICE, ROUGH, Demand, demand_at, joined, settle

_DEMAND_SIZE = len(Demand._fields)
# A plan is changed for gains of more than this, so that errors of the size CLOSE do not go round in circles.
_LEAST_GAIN = 2e-3


class Seating(NamedTuple):
    """A table is one server in one slot."""

    route: Ints  # (N, T), each user's rows of Paths
    seated: Ints  # (T, M), the users at each table who have something to earn
    users: Ints  # (T, M, N)
    links: Floats  # (T, M, N + 1, LINK_SIZE), theirs, with a seat to spare
    demand: Floats  # (T, M, 9), a Demand near each table's own prices
    value: Floats  # (T, M)


def seat_all(paths: Paths, servers: Floats, prices: Floats, score: Floats) -> Seating:
    """Each user on its best path by `score` (K,)."""
    (n_slots, n_servers, _), n_users = prices.shape, len(paths.starts) - 1
    tables = n_slots, n_servers
    seating = Seating(
        np.empty((n_users, n_slots), np.int64),
        np.zeros(tables, np.int64),
        np.empty((*tables, n_users), np.int64),
        np.empty((*tables, n_users + 1, LINK_SIZE)),
        np.empty((*tables, _DEMAND_SIZE)),
        np.empty(tables),
    )
    _seat_all(seating, paths, servers, prices, score)
    return seating


def worth(seating: Seating, paths: Paths) -> float:
    return float(seating.value.sum() - paths.tolls[seating.route].sum())


@compiled
def _seat_all(seating: Seating, paths: Paths, servers: Floats, prices: Floats, score: Floats) -> None:
    after, hubs = np.empty(len(score)), np.empty(len(prices) + 1)
    for user, route in enumerate(seating.route):
        own = slice(paths.starts[user], paths.starts[user + 1])
        best_path(paths.nodes[own], score[own], after, hubs, route)
        for slot in range(len(route)):
            route[slot] += paths.starts[user]
            _sit(seating, slot, paths.nodes[route[slot], SERVER], user, paths.links[route[slot]])
    responses = np.empty((len(seating.route) + 1, RESPONSE_SIZE))
    for slot, server in np.ndindex(seating.seated.shape):
        links, price = seating.links[slot, server, : seating.seated[slot, server]], prices[slot, server]
        demand = demand_at(links, servers[server], price[0], price[1], ROUGH, responses)
        _settle_table(seating, slot, server, servers, demand, responses)


@compiled
def replan(seating: Seating, paths: Paths, servers: Floats, users: Ints) -> bool:
    """Take `users` out, and give each in turn its best path among the others. Undone unless that gains."""
    responses = np.empty((len(seating.route) + 1, RESPONSE_SIZE))
    old, gain = np.empty((len(users), seating.route.shape[1]), np.int64), 0.0
    for rank, user in enumerate(users):
        for slot in range(old.shape[1]):
            old[rank, slot] = seating.route[user, slot]
        gain += _change(seating, paths, servers, user, -1, responses)
    for user in users:
        _choose_route(seating, paths, servers, user, responses)
        gain += _change(seating, paths, servers, user, 1, responses)
    if gain > _LEAST_GAIN:
        return True
    for rank, user in enumerate(users):
        differs = False
        for slot in range(old.shape[1]):
            differs |= old[rank, slot] != seating.route[user, slot]
        if differs:
            _change(seating, paths, servers, user, -1, responses)
            for slot in range(old.shape[1]):
                seating.route[user, slot] = old[rank, slot]
            _change(seating, paths, servers, user, 1, responses)
    return False


@compiled
def _choose_route(seating: Seating, paths: Paths, servers: Floats, user: int, responses: Floats) -> None:
    """A node scores what its table would earn more with the user there."""
    first, count = paths.starts[user], paths.starts[user + 1] - paths.starts[user]
    nodes, score = paths.nodes[first : first + count], np.empty(count)
    for index in range(count):
        slot, server, link = nodes[index, SLOT], nodes[index, SERVER], paths.links[first + index]
        score[index] = -paths.tolls[first + index]
        if link[CEILING] > 0:
            demand = _with(seating, slot, server, servers, link, 1, responses)
            links = seating.links[slot, server, : seating.seated[slot, server] + 1]
            _copy(link, links[-1])
            score[index] += (
                settle(links, servers[server], demand, 10 * CLOSE, responses)[0] - seating.value[slot, server]
            )
    route = seating.route[user]
    best_path(nodes, score, np.empty(count), np.empty(len(route) + 1), route)
    for slot in range(len(route)):
        route[slot] += first


@compiled_no_refcount
def _change(
    seating: Seating, paths: Paths, servers: Floats, user: int, sign: int, responses: Floats
) -> float:
    """Seat the user along its route (sign 1) or take it out (-1). Returns the change in the plan's worth."""
    change = 0.0
    for slot, row in enumerate(seating.route[user]):
        server, link = paths.nodes[row, SERVER], paths.links[row]
        change -= sign * paths.tolls[row]
        if link[CEILING] > 0:
            demand, before = (
                _with(seating, slot, server, servers, link, sign, responses),
                seating.value[slot, server],
            )
            if sign > 0:
                _sit(seating, slot, server, user, link)
            else:
                _leave(seating, slot, server, user)
            _settle_table(seating, slot, server, servers, demand, responses)
            change += seating.value[slot, server] - before
    return change


@compiled_no_refcount
def _with(
    seating: Seating, slot: int, server: int, servers: Floats, link: Floats, sign: int, responses: Floats
) -> Demand:
    """The table's demand with one link more or less."""
    p, q, bound, spare_bandwidth, spare_cpu, bb, bc, cc, slack = seating.demand[slot, server]
    estimate(link, servers[server], p, q, ROUGH, responses[0])
    demand = Demand(p, q, bound, spare_bandwidth, spare_cpu, bb, bc, cc, slack)
    return joined(demand, responses[0], sign * link[PRESENCE])


@compiled_no_refcount
def _settle_table(
    seating: Seating, slot: int, server: int, servers: Floats, demand: Demand, responses: Floats
) -> None:
    links, value = seating.links[slot, server, : seating.seated[slot, server]], 0.0
    if len(links):
        value, demand = settle(links, servers[server], demand, CLOSE, responses)
    else:
        demand = demand_at(links, servers[server], FIRST_PRICE, FIRST_PRICE, ROUGH, responses)
    seating.value[slot, server] = value
    for field in range(_DEMAND_SIZE):
        seating.demand[slot, server, field] = demand[field]


@inlined
def _sit(seating: Seating, slot: int, server: int, user: int, link: Floats) -> None:
    if link[CEILING] > 0:
        seat = seating.seated[slot, server]
        seating.users[slot, server, seat] = user
        _copy(link, seating.links[slot, server, seat])
        seating.seated[slot, server] += 1


@inlined
def _leave(seating: Seating, slot: int, server: int, user: int) -> None:
    """The last user at the table takes the free seat."""
    users, links, last = (
        seating.users[slot, server],
        seating.links[slot, server],
        seating.seated[slot, server] - 1,
    )
    for seat in range(last):
        if users[seat] == user:
            users[seat] = users[last]
            _copy(links[last], links[seat])
    seating.seated[slot, server] = last


@inlined
def _copy(link: Floats, target: Floats) -> None:
    for column in range(LINK_SIZE):
        target[column] = link[column]
