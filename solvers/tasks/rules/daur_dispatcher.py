"""The paper's algorithm as a rule for tasks."""

import dataclasses
import math
from typing import Any

import numpy as np

from dpe_gym import Decision, Instance, Scenario
from dpe_gym.model.network import Network, specs
from dpe_gym.support.checks import Floats, Ints
from solvers.daur import algorithm
from solvers.daur.options import Options
from solvers.daur.relaxation import check_size as check_size
from solvers.solution import OK
from solvers.tasks.rules.rule import Rule
from solvers.tasks.rules.simple import largest_or_rejection

# solvers.methods looks up OPTION_NAMES and check_size in this module.
OPTION_NAMES = {"daur": tuple(field.name for field in dataclasses.fields(Options))}


def daur(scenario: Scenario, **options: Any) -> Rule:
    """In each slot DAUR associates the users on their latest tasks. A task takes the largest reward on its
    device, that server or the cloud. Until DAUR has placed a user, it takes the server with the best gain.
    """
    Options(**options)  # refuses bad values before the first task
    return DaurDispatcher(scenario, options)


class DaurDispatcher(Rule):
    def __init__(self, scenario: Scenario, options: dict[str, Any]) -> None:
        self._scenario, self._options = scenario, options
        self.reset()

    def reset(self) -> None:
        self.status, self._slot = OK, 0
        self._latest: dict[int, tuple[float, Floats]] = {}  # each user's data bits and gains
        self._cycles_per_bit: dict[int, float] = {}  # of each user's latest task, if tasks state them
        self._server: dict[int, int] = {}

    def dispatch(self, decision: Decision) -> int:
        self._latest[decision.user] = decision.data_bits, decision.gain
        if decision.cycles_per_bit is not None:
            self._cycles_per_bit[decision.user] = decision.cycles_per_bit
        slot = math.floor(decision.arrival_s / self._scenario.slot_s)
        if slot != self._slot:
            self._slot, server = slot, self._associate(decision)
            self._server = {user: int(server[user]) for user in self._latest}
        own = self._server.get(decision.user, decision.gain.argmax())
        allowed = (decision.server == own) | (decision.server < 0)
        return largest_or_rejection(np.where(allowed, decision.reward, 0.0))

    def _associate(self, decision: Decision) -> Ints:
        """Each user's server, by DAUR on the latest tasks. `status` keeps the first failure or warning."""
        network = decision.network
        data_bits, gain = np.zeros(network.n_users), np.zeros((network.n_users, network.n_servers))
        for user, task in self._latest.items():
            data_bits[user], gain[user] = task
        fields = {name: getattr(network, name) for name in specs(Network)}
        if cycles := self._cycles_per_bit:
            # A server of the static problem has one figure for all its users.
            fields["server_cycles_per_bit"] = mean = np.mean(list(cycles.values()))
            fields["user_cycles_per_bit"] = [cycles.get(user, mean) for user in range(network.n_users)]
        instance = Instance(gain=gain, data_bits=data_bits, **fields)
        outcome = algorithm.daur(instance, self._scenario, **self._options)
        if self.status.good or (outcome.status.failed and not self.status.failed):
            self.status = outcome.status
        return outcome.allocation.server
