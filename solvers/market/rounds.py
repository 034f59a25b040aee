"""The rounds of the market. This carries the messages and keeps the history, and decides nothing."""

import time
from typing import TypeVar

import numpy as np

from dpe_gym import Instance, Scenario, evaluate
from dpe_gym.support import checks
from solvers.baselines import generator
from solvers.market.messages import Demands, Prices
from solvers.market.servers import Servers
from solvers.market.users import Users
from solvers.solution import Outcome, Step

_Messages = TypeVar("_Messages", Prices, Demands)


def market(
    instance: Instance, scenario: Scenario, *, rounds: int = 100, message_loss: float = 0.0, seed: int = 0
) -> Outcome:
    """Run the market, and return its last round's allocation: nobody in it can tell which round was best.

    Each message fails to reach its receiver with the chance `message_loss`.
    """
    rounds = checks.integer("rounds", rounds, high=1_000_000)
    message_loss = checks.number("message_loss", message_loss, checks.RATIO)
    began, history = time.perf_counter(), []
    # The users' draws come from the seed alone: a stream that depends on the instance would tell them of it.
    channel, users = generator(instance, seed), Users(instance, rounds, np.random.default_rng(seed))
    servers = Servers(instance.n_users, instance.n_servers)

    def delivered(messages: _Messages) -> _Messages:
        if not message_loss:
            return messages
        arrives = channel.random(len(messages.user)) >= message_loss
        return type(messages)._make(column[arrives] for column in messages)

    for round_ in range(1, rounds + 1):
        users.receive(delivered(servers.broadcast()))
        demands = users.demand(round_)
        servers.receive(delivered(demands))
        servers.move_prices(round_)

        allocation = users.allocation(servers.grants())
        result, seconds = evaluate(instance, allocation), time.perf_counter() - began
        sent = instance.n_servers + len(demands.user)
        history.append(Step("round", result.dpe, result.server_dpe, seconds, round=round_, messages=sent))
    return Outcome(allocation, history=tuple(history))
