"""The users' side. User n has row n of every array, and sees only its links, its data and the prices."""

import numpy as np

from dpe_gym import Allocation, Instance
from dpe_gym.model.formulas import pack
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_no_refcount
from solvers.baselines import best_user_cpu, resting_server
from solvers.market.messages import OPENING_PRICE, Demands, Prices
from solvers.optimal.links import (
    BANDWIDTH,
    CEILING,
    CPU,
    CURVE_BB,
    CURVE_BC,
    CURVE_CC,
    POWER,
    PREFERENCE,
    PROFIT,
    RESPONSE_SIZE,
    SPLIT,
    Links,
    describe_links,
    respond,
)
from solvers.optimal.newton import MIN_PRICE

# Each user settles on a server at its own moment between these parts of the rounds. Prices then steer those
# who are still undecided, which makes up for the rounding of those before them.
_SETTLING = 0.4, 0.85
# A floor on the logits, so that a server that fell out of favour can come back.
_LEAST_LOGIT = -10.0
# A server with less chance is not written to, once it has been told so this often, as messages can be lost.
_LEAST_CHANCE, _REPEATS = 1e-3, 5


class Users:
    def __init__(self, instance: Instance, rounds: int, rng: np.random.Generator) -> None:
        self._instance, shape = instance, instance.gain.shape
        tables = pack(vars(instance), 1, *shape)
        gain, data_bits = instance.gain[None], instance.data_bits[None]
        self._links = describe_links(tables, gain, data_bits, instance.migration_delay_s)
        table = self._links.table.reshape(*shape, -1)
        self._open = table[..., CEILING] > 0
        self._buys = self._open.any(axis=1)
        # Each user counts in its own unit: the most that it could earn.
        self._unit = np.where(self._buys, table[..., CEILING].max(axis=1), 1.0)[:, None, None]
        table[..., [PREFERENCE, CEILING]] /= self._unit
        self._prices = np.full((*shape, 2), OPENING_PRICE)
        self._responses = np.zeros((*shape, RESPONSE_SIZE))
        self._logits = np.zeros(shape)
        self._rounds_unwanted = np.full(shape, _REPEATS)
        self._deadline = rounds * rng.uniform(*_SETTLING, (instance.n_users, 1))
        self._server = self._resting = resting_server(instance)

    def receive(self, prices: Prices) -> None:
        """A price stands until another arrives."""
        self._prices[prices.user, prices.server] = prices.price

    def demand(self, round_: int) -> Demands:
        """Respond to the latest prices, update the choice of server, and write to the likely servers."""
        prices = np.maximum(self._prices / self._unit, MIN_PRICE)
        _respond_all(self._links, *np.nonzero(self._open), prices, self._responses)
        shares = self._responses[..., [BANDWIDTH, CPU]]
        self._update_logits((shares * prices).sum(axis=2))

        favourite = np.where(self._open, self._logits, -np.inf).argmax(axis=1)
        self._server = np.where(self._buys, favourite, self._resting)
        first_choice = self._server[:, None] == np.arange(self._instance.n_servers)
        self._open &= first_choice | (round_ < self._deadline)

        chance = self._chance()
        wanted = first_choice & self._open | (chance >= _LEAST_CHANCE)
        self._rounds_unwanted = np.where(wanted, 0, self._rounds_unwanted + 1)
        user, server = links = np.nonzero(self._rounds_unwanted <= _REPEATS)
        curvature = self._responses[links][:, [[CURVE_BB, CURVE_BC], [CURVE_BC, CURVE_CC]]]
        sensitivity = (curvature * prices[links][:, None]).sum(axis=2)
        # A server that is not wanted learns nothing more.
        sent = wanted[links][:, None]
        told_chance = (chance * wanted)[links]
        return Demands(
            user, server, shares[links] * sent, sensitivity * sent, told_chance, first_choice[links]
        )

    def allocation(self, grants: Floats) -> Allocation:
        """Each user on its first choice, with what `grants` (M, 2, N) gives it there."""
        instance, users = self._instance, np.arange(self._instance.n_users)
        bandwidth, cpu = grants[self._server, :, users].T
        power, split = self._responses[users, self._server][:, [POWER, SPLIT]].T
        offload = np.full(instance.n_users, instance.max_offload)
        return Allocation(self._server, offload, split, bandwidth, power, cpu, best_user_cpu(instance))

    def _chance(self) -> Floats:
        """The softmax of the logits, over the links that are still open."""
        weight = np.exp(self._logits) * self._open
        return weight / np.where(self._buys, weight.sum(axis=1), 1.0)[:, None]

    def _update_logits(self, payment: Floats) -> None:
        """Multiplicative weights: add to each link's logit its lead over the user's expected profit.

        The lead counts relative to what the user pays, as that is how far a change of prices can move it.
        """
        chance, profit = self._chance(), self._responses[..., PROFIT] * self._open
        lead = profit - (chance * profit).sum(axis=1, keepdims=True)
        expected_payment = (chance * payment).sum(axis=1, keepdims=True)
        # No logit grows by more than 1 in a round.
        scale = np.maximum(expected_payment, lead.max(axis=1, keepdims=True)) + MIN_PRICE
        logits = self._logits + lead / scale
        most = logits.max(axis=1, keepdims=True, where=self._open, initial=_LEAST_LOGIT)
        self._logits = np.clip(logits - most, _LEAST_LOGIT, 0)


@compiled_no_refcount
def _respond_all(links: Links, users: Ints, servers: Ints, prices: Floats, responses: Floats) -> None:
    for index in range(len(users)):
        user, server = users[index], servers[index]
        link, price = links.table[user * len(links.servers) + server], prices[user, server]
        bandwidth_price, cpu_price = price
        respond(link, links.servers[server], bandwidth_price, cpu_price, responses[user, server])
