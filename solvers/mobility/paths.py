"""Each user's best sequence of servers at given prices, as a shortest path (docs/hindsight.md, steps 2-4).

A node is a slot, a server, and the number of slots since the user migrated there. From a node the user either
stays, which leads to one node of the next slot, or migrates, to any server's arrival node in that slot. A
further chain of nodes, one for each slot, stands for the user that has never migrated.
"""

import math
from typing import NamedTuple

import numpy as np

from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled, compiled_no_refcount, inlined
from solvers.mobility.horizon import Horizon
from solvers.optimal.links import (
    BANDWIDTH,
    CPU,
    FIXED,
    LINK_SIZE,
    PREFERENCE,
    PRESENCE,
    PROFIT,
    RESPONSE_SIZE,
    estimate,
    respond,
)

# Columns of Paths.nodes. NEXT is the node that staying leads to, as a row among the user's own, or -1.
# ARRIVAL is 1 on the nodes that a migration leads to, and UNMOVED is 1 on the chain that never migrated.
SLOT, SERVER, NEXT, ARRIVAL, UNMOVED = range(5)
_NODE_SIZE = 5
# The last axis of prices (T, M, 2).
BANDWIDTH_PRICE, CPU_PRICE = range(2)
_SLACK = 0.01
_NEGLIGIBLE = 12  # a path that is this many temperatures behind another has no weight in the softmax


class Paths(NamedTuple):
    """The K nodes that pruning kept, ordered by user and then by slot. A user's first node is its start."""

    nodes: Ints  # (K, _NODE_SIZE)
    links: Floats  # (K, LINK_SIZE), with the node's migration delay
    penalties: Floats  # (K,), charged for the migration that leads to the node
    starts: Ints  # (N + 1,), each user's first row


def bound_and_paths(horizon: Horizon, prices: Floats, penalties: Floats, width: float) -> tuple[float, Paths]:
    """The upper bound at `prices` (T, M, 2), and the nodes of all paths within `width` of their user's best.

    `penalties` (N, M) is charged for each migration of a user to a server.
    """
    found = [_user_paths(horizon, user, prices, penalties[user], width) for user in range(len(penalties))]
    best, nodes, links, charged = zip(*found, strict=True)
    starts = np.cumsum([0, *map(len, nodes)])
    paths = Paths(np.concatenate(nodes), np.concatenate(links), np.concatenate(charged), starts)
    return math.fsum(best) + float(prices.sum()), paths


@compiled
def _user_paths(
    horizon: Horizon, user: int, prices: Floats, penalties: Floats, width: float
) -> tuple[float, Ints, Floats, Floats]:
    """One user's best profit, and its part of `Paths`.

    Every node starts with a cap on its profit (step 3), and only those near the best path are solved exactly.
    """
    n_slots, _, n_servers, _ = horizon.links.shape
    nodes, delay = _all_nodes(horizon, user)
    response, link = np.empty(RESPONSE_SIZE), np.empty(LINK_SIZE)
    undelayed = np.empty((n_slots, n_servers))
    for slot in range(n_slots):
        for server in range(n_servers):
            profit = _profit(horizon, horizon.links[slot, user, server], prices[slot], server, response)
            undelayed[slot, server] = max(profit, 0.0)

    score, penalty, solved = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(len(nodes))
    for index in range(len(nodes)):
        slot, server = nodes[index, SLOT], nodes[index, SERVER]
        own, profit = horizon.links[slot, user, server], undelayed[slot, server]
        solved[index] = profit == 0 or delay[index] == 0
        if not solved[index]:
            profit = 1 / (1 / profit + delay[index] * horizon.delay_cost[slot, user] / own[PREFERENCE])
        penalty[index] = penalties[server] * nodes[index, ARRIVAL]
        score[index] = own[PRESENCE] * profit - penalty[index]

    regret, to_go, by_moving = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(n_slots + 1)
    best, changed = 0.0, True
    while changed:
        best, changed = regrets(nodes, score, 0.0, regret, to_go, by_moving), False
        for index in range(len(nodes)):
            if regret[index] <= width and not solved[index]:
                slot, server = nodes[index, SLOT], nodes[index, SERVER]
                write_delayed_link(horizon, user, slot, server, delay[index], link)
                profit = _profit(horizon, link, prices[slot], server, response)
                score[index] = min(link[PRESENCE] * profit - penalty[index], score[index])
                solved[index] = changed = True

    kept, links, kept_penalties = _prune(horizon, user, nodes, delay, penalty, regret, width)
    return best, kept, links, kept_penalties


@compiled_no_refcount
def _profit(horizon: Horizon, link: Floats, prices: Floats, server: int, response: Floats) -> float:
    """A proven cap on the link's profit, at one slot's `prices` (M, 2)."""
    bandwidth_price, cpu_price = prices[server]
    respond(link, horizon.servers[server], bandwidth_price, cpu_price, response)
    return response[PROFIT]


@compiled
def _prune(
    horizon: Horizon, user: int, nodes: Ints, delay: Floats, penalty: Floats, regret: Floats, width: float
) -> tuple[Ints, Floats, Floats]:
    """Keep the nodes of regret up to `width`, and the unmoved chain, so that a whole path is always left."""
    new_row, count = np.empty(len(nodes), np.int64), 0
    for index in range(len(nodes)):
        new_row[index] = -1
        if regret[index] <= width or nodes[index, UNMOVED]:
            new_row[index] = count
            count += 1
    kept, links = np.empty((count, _NODE_SIZE), np.int64), np.empty((count, LINK_SIZE))
    penalties = np.empty(count)
    for index in range(len(nodes)):
        row, following = new_row[index], nodes[index, NEXT]
        if row >= 0:
            for column in range(_NODE_SIZE):
                kept[row, column] = nodes[index, column]
            kept[row, NEXT], penalties[row] = new_row[following] if following >= 0 else -1, penalty[index]
            write_delayed_link(horizon, user, kept[row, SLOT], kept[row, SERVER], delay[index], links[row])
    return kept, links, penalties


@compiled
def _all_nodes(horizon: Horizon, user: int) -> tuple[Ints, Floats]:
    """One user's nodes, and their migration delays in seconds."""
    n_slots, slot_s, transfer_s = len(horizon.links), horizon.slot_s, horizon.transfer_s[user]
    # A node's age is the slots since the migration. The last age has no delay left, or is past the horizon.
    ages, per_slot = np.empty(len(transfer_s), np.int64), 1
    for server in range(len(transfer_s)):
        ages[server] = min(math.ceil(transfer_s[server] / slot_s) + 1, n_slots)
        per_slot += ages[server]
    nodes, delay = np.empty((n_slots * per_slot, _NODE_SIZE), np.int64), np.empty(n_slots * per_slot)
    index = 0
    for slot in range(n_slots):
        nodes[index, SLOT], nodes[index, SERVER] = slot, horizon.host[user]
        nodes[index, NEXT], nodes[index, ARRIVAL], nodes[index, UNMOVED] = index + per_slot, 0, 1
        delay[index] = max(horizon.wait_s[user] - slot * slot_s, 0.0)
        index += 1
        # A migration right after an idle slot is never better than one in that slot.
        may_move = slot == 0 or horizon.delay_cost[slot - 1, user] > 0
        for server in range(len(transfer_s)):
            for age in range(ages[server]):
                nodes[index, SLOT], nodes[index, SERVER] = slot, server
                nodes[index, ARRIVAL], nodes[index, UNMOVED] = may_move and age == 0, 0
                nodes[index, NEXT] = index + per_slot + (age + 1 < ages[server])
                delay[index] = max(transfer_s[server] - age * slot_s, 0.0)
                index += 1
    for index in range(len(nodes) - per_slot, len(nodes)):
        nodes[index, NEXT] = -1
    return nodes, delay


@inlined
def write_delayed_link(
    horizon: Horizon, user: int, slot: int, server: int, delay_s: float, link: Floats
) -> None:
    """Fill `link` with the horizon's link under a migration delay."""
    for column in range(LINK_SIZE):
        link[column] = horizon.links[slot, user, server, column]
    link[FIXED] += delay_s * horizon.delay_cost[slot, user]


@inlined
def _soft_max(first: float, second: float, temperature: float) -> float:
    """temperature * log(exp(first / temperature) + exp(second / temperature)); the maximum at 0."""
    apart = abs(first - second)
    if apart < _NEGLIGIBLE * temperature:
        return max(first, second) + temperature * math.log1p(math.exp(-apart / temperature))
    return max(first, second)


@compiled_no_refcount
def values_to_go(nodes: Ints, score: Floats, temperature: float, to_go: Floats, by_moving: Floats) -> float:
    """The backward pass for one user. It returns the best path's total score, and fills two arrays:

    to_go[node] = score[node] + soft max of to_go[its NEXT] and by_moving[its slot + 1],
    by_moving[slot] = soft max of to_go over the slot's ARRIVAL nodes.
    """
    for slot in range(len(by_moving)):
        by_moving[slot] = -math.inf if slot + 1 < len(by_moving) else 0.0
    for index in range(len(nodes) - 1, -1, -1):
        slot, following = nodes[index, SLOT], nodes[index, NEXT]
        by_staying = to_go[following] if following >= 0 else -math.inf
        to_go[index] = score[index] + _soft_max(by_staying, by_moving[slot + 1], temperature)
        if nodes[index, ARRIVAL]:
            by_moving[slot] = _soft_max(by_moving[slot], to_go[index], temperature)
    return _soft_max(to_go[0], by_moving[0], temperature)


@compiled_no_refcount
def regrets(
    nodes: Ints, score: Floats, temperature: float, regret: Floats, to_go: Floats, by_moving: Floats
) -> float:
    """Return one user's best total score, and fill `regret` with how much less the paths through a node earn.

    At a temperature above 0, exp(-regret / temperature) is the chance that the user passes the node.
    """
    best = values_to_go(nodes, score, temperature, to_go, by_moving)
    # The forward pass reuses two arrays, for what was earned before a slot and before a node.
    before_slot, before_node = by_moving, regret
    for slot in range(len(before_slot)):
        before_slot[slot] = -math.inf if slot else 0.0
    for index in range(len(nodes)):
        before_node[index] = -math.inf if index else 0.0
    for index in range(len(nodes)):
        slot, following, before = nodes[index, SLOT], nodes[index, NEXT], before_node[index]
        if nodes[index, ARRIVAL]:
            before = _soft_max(before, before_slot[slot], temperature)
        regret[index] = best - before - to_go[index]
        before_slot[slot + 1] = _soft_max(before_slot[slot + 1], before + score[index], temperature)
        if following >= 0:
            before_node[following] = _soft_max(before_node[following], before + score[index], temperature)
    return best


@compiled
def write_best_path(paths: Paths, user: int, score: Floats, path: Ints) -> None:
    """Fill `path` (T,) with the rows of the user's best nodes, given a `score` for each of its nodes.

    On a tie the user stays.
    """
    first = paths.starts[user]
    nodes, to_go = paths.nodes[first : first + len(score)], np.empty(len(score))
    values_to_go(nodes, score, 0.0, to_go, np.empty(len(path) + 1))
    best = index = 0
    for slot in range(len(path)):
        while index < len(nodes) and nodes[index, SLOT] == slot:
            if nodes[index, ARRIVAL] and (best < 0 or to_go[index] > to_go[best] + 1e-12):
                best = index
            index += 1
        path[slot], best = first + best, nodes[best, NEXT]


@compiled
def smoothed_bound(
    paths: Paths, servers: Floats, prices: Floats, temperature: float, score: Floats, gradient: Floats
) -> float:
    """The bound with a softmax over each user's paths (step 4). It is an estimate, and never reported.

    `score` (K,) gets each node's profit less its penalty. `gradient` (T, M, 2) gets the derivative in the
    prices, which is each resource's supply less its expected demand.
    """
    nodes, links, penalties, starts = paths
    responses, total = np.empty((len(nodes), RESPONSE_SIZE)), 0.0
    for index in range(len(nodes)):
        server = nodes[index, SERVER]
        bandwidth_price, cpu_price = prices[nodes[index, SLOT], server]
        estimate(links[index], servers[server], bandwidth_price, cpu_price, _SLACK, responses[index])
        score[index] = links[index, PRESENCE] * responses[index, PROFIT] - penalties[index]
    for index in range(prices.size):
        total += prices.flat[index]
        gradient.flat[index] = 1.0
    regret, to_go, by_moving = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(len(prices) + 1)
    for user in range(len(starts) - 1):
        own = slice(starts[user], starts[user + 1])
        total += regrets(nodes[own], score[own], temperature, regret[own], to_go[own], by_moving)
    for index in range(len(nodes)):
        if regret[index] < _NEGLIGIBLE * temperature:
            slot, server = nodes[index, SLOT], nodes[index, SERVER]
            chance = links[index, PRESENCE] * math.exp(-regret[index] / temperature)
            gradient[slot, server, BANDWIDTH_PRICE] -= chance * responses[index, BANDWIDTH]
            gradient[slot, server, CPU_PRICE] -= chance * responses[index, CPU]
    return total
