"""A feasible plan, which assigns each user to a server in each slot, and local search over it."""

from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined
from solvers.mobility.paths import SERVER, SLOT, Paths, write_best_path
from solvers.optimal.links import CEILING, LINK_SIZE, PRESENCE, RESPONSE_SIZE, estimate
from solvers.optimal.sharing import CLOSE, FIRST_PRICE, ROUGH, Demand, demand_at, joined, settle

_DEMAND_SIZE = len(Demand._fields)
_ADD, _REMOVE = 1, -1
# A plan is changed only for a larger gain, so that errors of the size CLOSE do not make the search cycle.
_LEAST_GAIN = 2e-3


class Assignment(NamedTuple):
    """Each user's path, and the members of each server-slot, which is one server in one slot."""

    path: Ints  # (N, T), each user's rows of Paths
    n_members: Ints  # (T, M), which leaves out users who can earn nothing
    members: Ints  # (T, M, N)
    links: Floats  # (T, M, N + 1, LINK_SIZE), the members' links, and a spare row to try one more
    demand: Floats  # (T, M, _DEMAND_SIZE), a Demand near the prices that clear the server-slot
    value: Floats  # (T, M), what the members earn when resources are shared optimally


def assign_best_paths(paths: Paths, servers: Floats, prices: Floats, score: Floats) -> Assignment:
    """Put each user on its best path by the nodes' `score` (K,), with no regard for the other users."""
    (n_slots, n_servers, _), n_users = prices.shape, len(paths.starts) - 1
    assignment = Assignment(
        path=np.empty((n_users, n_slots), np.int64),
        n_members=np.zeros((n_slots, n_servers), np.int64),
        members=np.empty((n_slots, n_servers, n_users), np.int64),
        links=np.empty((n_slots, n_servers, n_users + 1, LINK_SIZE)),
        demand=np.empty((n_slots, n_servers, _DEMAND_SIZE)),
        value=np.empty((n_slots, n_servers)),
    )
    _fill(assignment, paths, servers, prices, score)
    return assignment


def objective_of(assignment: Assignment, paths: Paths) -> float:
    """The plan's server DPE less its migration penalties, in the horizon's unit."""
    return float(assignment.value.sum() - paths.penalties[assignment.path].sum())


@compiled
def _fill(assignment: Assignment, paths: Paths, servers: Floats, prices: Floats, score: Floats) -> None:
    n_users, n_slots = assignment.path.shape
    for user in range(n_users):
        path = assignment.path[user]
        write_best_path(paths, user, score[paths.starts[user] : paths.starts[user + 1]], path)
        for slot in range(n_slots):
            _add_member(assignment, slot, paths.nodes[path[slot], SERVER], user, paths.links[path[slot]])
    responses = np.empty((n_users + 1, RESPONSE_SIZE))
    for slot in range(n_slots):
        for server in range(len(servers)):
            links = assignment.links[slot, server, : assignment.n_members[slot, server]]
            bandwidth_price, cpu_price = prices[slot, server]
            demand = demand_at(links, servers[server], bandwidth_price, cpu_price, ROUGH, responses)
            _update_value(assignment, slot, server, servers, demand, responses)


@compiled
def replan(assignment: Assignment, paths: Paths, servers: Floats, users: Ints) -> None:
    """Remove `users`, and add each in turn on its best path given the others. Undo that unless it gains."""
    n_users, n_slots = assignment.path.shape
    responses = np.empty((n_users + 1, RESPONSE_SIZE))
    old, gain = np.empty((len(users), n_slots), np.int64), 0.0
    for rank in range(len(users)):
        for slot in range(n_slots):
            old[rank, slot] = assignment.path[users[rank], slot]
        gain += _change(assignment, paths, servers, users[rank], _REMOVE, responses)
    for user in users:
        _choose_path(assignment, paths, servers, user, responses)
        gain += _change(assignment, paths, servers, user, _ADD, responses)
    if gain > _LEAST_GAIN:
        return
    for rank in range(len(users)):
        user, differs = users[rank], False
        for slot in range(n_slots):
            differs |= old[rank, slot] != assignment.path[user, slot]
        if differs:
            _change(assignment, paths, servers, user, _REMOVE, responses)
            for slot in range(n_slots):
                assignment.path[user, slot] = old[rank, slot]
            _change(assignment, paths, servers, user, _ADD, responses)


@compiled
def _choose_path(assignment: Assignment, paths: Paths, servers: Floats, user: int, responses: Floats) -> None:
    """Set the path of a removed user. A node scores what the user would add to its server-slot's value."""
    first = paths.starts[user]
    score = np.empty(paths.starts[user + 1] - first)
    for row in range(first, first + len(score)):
        slot, server, link = paths.nodes[row, SLOT], paths.nodes[row, SERVER], paths.links[row]
        score[row - first] = -paths.penalties[row]
        if link[CEILING] > 0:
            demand = _changed_demand(assignment, slot, server, servers, link, _ADD, responses[0])
            links = assignment.links[slot, server, : assignment.n_members[slot, server] + 1]
            _copy(link, links[-1])
            value, _ = settle(links, servers[server], demand, 10 * CLOSE, responses)
            score[row - first] += value - assignment.value[slot, server]
    write_best_path(paths, user, score, assignment.path[user])


@compiled_no_refcount
def _change(
    assignment: Assignment, paths: Paths, servers: Floats, user: int, sign: int, responses: Floats
) -> float:
    """_ADD the user along its path, or _REMOVE it. Returns the change in the objective."""
    change = 0.0
    for row in assignment.path[user]:
        slot, server, link = paths.nodes[row, SLOT], paths.nodes[row, SERVER], paths.links[row]
        change -= sign * paths.penalties[row]
        if link[CEILING] > 0:
            before = assignment.value[slot, server]
            demand = _changed_demand(assignment, slot, server, servers, link, sign, responses[0])
            if sign == _ADD:
                _add_member(assignment, slot, server, user, link)
            else:
                _remove_member(assignment, slot, server, user)
            _update_value(assignment, slot, server, servers, demand, responses)
            change += assignment.value[slot, server] - before
    return change


@compiled_no_refcount
def _changed_demand(
    assignment: Assignment, slot: int, server: int, servers: Floats, link: Floats, sign: int, response: Floats
) -> Demand:
    """The server-slot's demand at its present prices, with one link added or removed."""
    bandwidth_price, cpu_price, bound, spare_b, spare_c, bb, bc, cc, slack = assignment.demand[slot, server]
    demand = Demand(bandwidth_price, cpu_price, bound, spare_b, spare_c, bb, bc, cc, slack)
    estimate(link, servers[server], bandwidth_price, cpu_price, ROUGH, response)
    return joined(demand, response, sign * link[PRESENCE])


@compiled_no_refcount
def _update_value(
    assignment: Assignment, slot: int, server: int, servers: Floats, demand: Demand, responses: Floats
) -> None:
    """Find the prices that clear the server-slot, starting from `demand`, and store its value and demand."""
    links, value = assignment.links[slot, server, : assignment.n_members[slot, server]], 0.0
    if len(links):
        value, demand = settle(links, servers[server], demand, CLOSE, responses)
    else:
        demand = demand_at(links, servers[server], FIRST_PRICE, FIRST_PRICE, ROUGH, responses)
    assignment.value[slot, server] = value
    for field in range(_DEMAND_SIZE):
        assignment.demand[slot, server, field] = demand[field]


@compiled_no_refcount
def _add_member(assignment: Assignment, slot: int, server: int, user: int, link: Floats) -> None:
    if link[CEILING] > 0:
        index = assignment.n_members[slot, server]
        assignment.members[slot, server, index] = user
        _copy(link, assignment.links[slot, server, index])
        assignment.n_members[slot, server] += 1


@compiled_no_refcount
def _remove_member(assignment: Assignment, slot: int, server: int, user: int) -> None:
    """Remove the user from the server-slot, by moving the last member into its place."""
    members, links = assignment.members[slot, server], assignment.links[slot, server]
    last = assignment.n_members[slot, server] - 1
    for index in range(last):
        if members[index] == user:
            members[index] = members[last]
            _copy(links[last], links[index])
    assignment.n_members[slot, server] = last


@inlined
def _copy(link: Floats, target: Floats) -> None:
    for column in range(LINK_SIZE):
        target[column] = link[column]
