"""A user's possible ways through the slots, and what each earns at given prices.

A node is a slot, a server, and how long ago the user moved there. From each node the user stays, which leads
to one node of the next slot, or it moves, to any server's first node there. A further chain of nodes, one for
each slot, is the user that has never moved.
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

# Columns of Paths.nodes. STAY is the next node's row among the user's own, or -1. MOVED is 1 where a move
# can end, and HOME is 1 on the chain that never moved.
SLOT, SERVER, STAY, MOVED, HOME = range(5)
_SLACK = 0.01


class Paths(NamedTuple):
    """The K nodes that are worth keeping, user by user and slot by slot. Each user's first is its start."""

    nodes: Ints  # (K, 5)
    links: Floats  # (K, LINK_SIZE), with the node's migration delay
    tolls: Floats  # (K,), what is charged for the move that ends here
    starts: Ints  # (N + 1,), each user's first row


def survey(horizon: Horizon, prices: Floats, tolls: Floats, width: float) -> tuple[float, Paths]:
    """The bound at `prices` (T, M, 2), and the nodes on paths that come within `width` of their user's best.

    `tolls` (N, M) is charged for each move.
    """
    found = [_survey_user(horizon, user, prices, tolls[user], width) for user in range(len(tolls))]
    best, nodes, links, charged = zip(*found, strict=True)
    starts = np.cumsum([0, *map(len, nodes)])
    paths = Paths(np.concatenate(nodes), np.concatenate(links), np.concatenate(charged), starts)
    return math.fsum(best) + float(prices.sum()), paths


@compiled
def _survey_user(
    horizon: Horizon, user: int, prices: Floats, tolls: Floats, width: float
) -> tuple[float, Ints, Floats, Floats]:
    """Step 3: every node starts with a cap on its profit, and only the promising ones are solved."""
    n_slots, _, n_servers, _ = horizon.links.shape
    nodes, delay = _all_nodes(horizon, user)
    response, link = np.empty(RESPONSE_SIZE), np.empty(LINK_SIZE)
    settled = np.empty((n_slots, n_servers))
    for slot, server in np.ndindex(settled.shape):
        price = prices[slot, server]
        respond(horizon.links[slot, user, server], horizon.servers[server], price[0], price[1], response)
        settled[slot, server] = max(response[PROFIT], 0.0)

    score, toll, solved = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(len(nodes), np.bool_)
    for index in range(len(nodes)):
        slot, server = nodes[index, SLOT], nodes[index, SERVER]
        own, profit = horizon.links[slot, user, server], settled[slot, server]
        solved[index] = profit == 0 or delay[index] == 0
        if not solved[index]:
            profit = 1 / (1 / profit + delay[index] * horizon.second_cost[slot, user] / own[PREFERENCE])
        toll[index] = tolls[server] * nodes[index, MOVED]
        score[index] = own[PRESENCE] * profit - toll[index]

    regret, after, hubs = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(n_slots + 1)
    best, changed = 0.0, True
    while changed:
        best, changed = regrets(nodes, score, 0.0, regret, after, hubs), False
        for index in range(len(nodes)):
            if regret[index] <= width and not solved[index]:
                slot, server = nodes[index, SLOT], nodes[index, SERVER]
                _delayed(horizon, user, slot, server, delay[index], link)
                respond(
                    link, horizon.servers[server], prices[slot, server, 0], prices[slot, server, 1], response
                )
                score[index] = min(link[PRESENCE] * response[PROFIT] - toll[index], score[index])
                solved[index] = changed = True

    kept, links, kept_tolls = _keep(horizon, user, nodes, delay, toll, regret, width)
    return best, kept, links, kept_tolls


@compiled
def _keep(
    horizon: Horizon, user: int, nodes: Ints, delay: Floats, toll: Floats, regret: Floats, width: float
) -> tuple[Ints, Floats, Floats]:
    """The chain that never moved is always kept, so that a whole path is left whatever the rounding."""
    # One entry more, so that a STAY of -1 maps to -1.
    rows, count = np.full(len(nodes) + 1, -1), 0
    for index in range(len(nodes)):
        if regret[index] <= width or nodes[index, HOME]:
            rows[index] = count
            count += 1
    kept, links, tolls = np.empty((count, 5), np.int64), np.empty((count, LINK_SIZE)), np.empty(count)
    for index in range(len(nodes)):
        row = rows[index]
        if row >= 0:
            for column in range(5):
                kept[row, column] = nodes[index, column]
            kept[row, STAY], tolls[row] = rows[nodes[index, STAY]], toll[index]
            _delayed(horizon, user, nodes[index, SLOT], nodes[index, SERVER], delay[index], links[row])
    return kept, links, tolls


@compiled
def _all_nodes(horizon: Horizon, user: int) -> tuple[Ints, Floats]:
    """One user's nodes, and their migration delays."""
    n_slots, slot_s, transfer_s = len(horizon.links), horizon.slot_s, horizon.transfer_s[user]
    # The last age has no delay left, or lies beyond the last slot.
    ages, per_slot = np.empty(len(transfer_s), np.int64), 1
    for server in range(len(transfer_s)):
        ages[server] = min(math.ceil(transfer_s[server] / slot_s) + 1, n_slots)
        per_slot += ages[server]
    nodes, delay = np.zeros((n_slots * per_slot, 5), np.int64), np.empty(n_slots * per_slot)
    index = 0
    for slot in range(n_slots):
        nodes[index, SLOT], nodes[index, SERVER], nodes[index, HOME] = slot, horizon.host[user], 1
        nodes[index, STAY], delay[index] = index + per_slot, max(horizon.wait_s[user] - slot * slot_s, 0.0)
        index += 1
        # After an idle slot, a move would better have been made in that slot, at no loss.
        may_move = slot == 0 or horizon.second_cost[slot - 1, user] > 0
        for server in range(len(transfer_s)):
            for age in range(ages[server]):
                nodes[index, SLOT], nodes[index, SERVER] = slot, server
                nodes[index, MOVED] = may_move and age == 0
                nodes[index, STAY] = index + per_slot + (age + 1 < ages[server])
                delay[index] = max(transfer_s[server] - age * slot_s, 0.0)
                index += 1
    for index in range(len(nodes) - per_slot, len(nodes)):
        nodes[index, STAY] = -1
    return nodes, delay


@inlined
def _delayed(horizon: Horizon, user: int, slot: int, server: int, delay_s: float, link: Floats) -> None:
    for column in range(LINK_SIZE):
        link[column] = horizon.links[slot, user, server, column]
    link[FIXED] += delay_s * horizon.second_cost[slot, user]


@inlined
def _either(first: float, second: float, temperature: float) -> float:
    """The larger, or temperature * log(exp(first / temperature) + exp(second / temperature))."""
    apart = abs(first - second)
    if apart < 12 * temperature:
        return max(first, second) + temperature * math.log1p(math.exp(-apart / temperature))
    return max(first, second)


@compiled_no_refcount
def values_to_go(nodes: Ints, score: Floats, temperature: float, after: Floats, hubs: Floats) -> float:
    """What one user's best path earns. `after` gets that from each node on, and `hubs` from a move on.

    after[node] = score[node] + either(after[its stay], hubs[slot + 1]), and hubs[slot] = either of `after`
    over the slot's MOVED nodes.
    """
    for slot in range(len(hubs)):
        hubs[slot] = -math.inf if slot + 1 < len(hubs) else 0.0
    for index in range(len(nodes) - 1, -1, -1):
        slot, stay = nodes[index, SLOT], nodes[index, STAY]
        after[index] = score[index] + _either(
            after[stay] if stay >= 0 else -math.inf, hubs[slot + 1], temperature
        )
        if nodes[index, MOVED]:
            hubs[slot] = _either(hubs[slot], after[index], temperature)
    return _either(after[0], hubs[0], temperature)


@compiled_no_refcount
def regrets(
    nodes: Ints, score: Floats, temperature: float, regret: Floats, after: Floats, hubs: Floats
) -> float:
    """`values_to_go`, and for each node how much less the paths through it earn.

    At a temperature above 0, exp(-regret / temperature) is the chance that the user passes the node.
    """
    best = values_to_go(nodes, score, temperature, after, hubs)
    # The same recursion forwards. Until a node's turn, `regret` holds what was earned before it.
    for slot in range(len(hubs)):
        hubs[slot] = -math.inf if slot else 0.0
    for index in range(len(nodes)):
        regret[index] = -math.inf if index else 0.0
    for index in range(len(nodes)):
        slot, stay, before = nodes[index, SLOT], nodes[index, STAY], regret[index]
        if nodes[index, MOVED]:
            before = _either(before, hubs[slot], temperature)
        regret[index] = best - before - after[index]
        hubs[slot + 1] = _either(hubs[slot + 1], before + score[index], temperature)
        if stay >= 0:
            regret[stay] = _either(regret[stay], before + score[index], temperature)
    return best


@compiled_no_refcount
def best_path(nodes: Ints, score: Floats, after: Floats, hubs: Floats, path: Ints) -> float:
    """Fill `path` (T,) with the rows of one user's best nodes, and return what it earns. A tie stays."""
    best, stay, index = values_to_go(nodes, score, 0.0, after, hubs), 0, 0
    for slot in range(len(path)):
        path[slot] = stay
        while index < len(nodes) and nodes[index, SLOT] == slot:
            if nodes[index, MOVED] and (path[slot] < 0 or after[index] > after[path[slot]] + 1e-12):
                path[slot] = index
            index += 1
        stay = nodes[path[slot], STAY]
    return best


@compiled
def smoothed_bound(
    paths: Paths, servers: Floats, prices: Floats, temperature: float, score: Floats
) -> tuple[float, Floats]:
    """Step 4, and its gradient in the prices: each resource's supply less its expected demand.

    `score` (K,) gets the nodes' profits. This is an estimate, and never reported.
    """
    nodes, links, tolls, starts = paths
    responses = np.empty((len(nodes), RESPONSE_SIZE))
    for index in range(len(nodes)):
        slot, server = nodes[index, SLOT], nodes[index, SERVER]
        price = prices[slot, server]
        estimate(links[index], servers[server], price[0], price[1], _SLACK, responses[index])
        score[index] = links[index, PRESENCE] * responses[index, PROFIT] - tolls[index]
    regret, after, hubs = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(len(prices) + 1)
    total, gradient = prices.sum(), np.ones(prices.shape)
    for user in range(len(starts) - 1):
        own = slice(starts[user], starts[user + 1])
        total += regrets(nodes[own], score[own], temperature, regret[own], after[own], hubs)
    for index in range(len(nodes)):
        if regret[index] < 12 * temperature:
            slot, server = nodes[index, SLOT], nodes[index, SERVER]
            chance = links[index, PRESENCE] * math.exp(-regret[index] / temperature)
            gradient[slot, server, 0] -= chance * responses[index, BANDWIDTH]
            gradient[slot, server, 1] -= chance * responses[index, CPU]
    return total, gradient
