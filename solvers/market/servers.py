"""The servers' side. Server m has row m of every array, and sees nothing but the demands sent to it."""

import numpy as np

from dpe_gym.support.checks import Floats
from solvers.market.messages import OPENING_PRICE, Demands, Prices

# Users also answer a price by leaving, which no demand tells. Servers allow for that with an elasticity
# that grows to this one, and is half of it in that round: bold steps find the scale, and careful ones settle.
_CAUTION, _HALFWAY_ROUND = 5.0, 20
# The limit on a step of log(price) keeps between these.
_LEAST_REACH, _MOST_REACH = 0.01, 2.0
# A spare resource keeps this part of the other one's price, so that it soon recovers if it runs short.
_FLOOR = 1e-2
_LEAST_PRICE = 1e-100


class Servers:
    def __init__(self, n_users: int, n_servers: int) -> None:
        self._prices = np.full((n_servers, 2), OPENING_PRICE)
        self._step, self._reach = np.zeros((n_servers, 2)), np.full((n_servers, 2), _MOST_REACH)
        # Each (M, 2, N), from the last message of each user. It stands until another arrives.
        self._expected, self._give, self._claimed = np.zeros((3, n_servers, 2, n_users))
        self._user, self._server = np.indices((n_users, n_servers)).reshape(2, -1)

    def post(self) -> Prices:
        return Prices(self._user, self._server, self._prices[self._server])

    def hear(self, demands: Demands) -> None:
        entries = demands.server, slice(None), demands.user
        self._expected[entries] = demands.shares * demands.chance[:, None]
        self._give[entries] = demands.give * demands.chance[:, None]
        self._claimed[entries] = demands.shares * demands.first_choice[:, None]

    def move_prices(self, round_: int) -> None:
        """If demand goes like price ** -elasticity, the factor demand ** (1 / elasticity) brings it to 1."""
        demand = np.maximum(self._expected.sum(axis=2), 1e-9)
        elasticity = self._give.sum(axis=2) / demand + _CAUTION * round_ / (round_ + _HALFWAY_ROUND)
        step = np.log(demand) / elasticity
        # Demand can drop from all to nothing at one price. Halving the reach at each turn closes in on it.
        reach = np.where(step * self._step < 0, self._reach / 2, self._reach * 1.2)
        self._step, self._reach = step, reach.clip(_LEAST_REACH, _MOST_REACH)
        prices = self._prices * np.exp(step.clip(-self._reach, self._reach))
        self._prices = np.maximum(prices, _FLOOR * prices.max(axis=1, keepdims=True) + _LEAST_PRICE)

    def grants(self) -> Floats:
        """Shares (M, 2, N) for the users whose first choice a server is, in proportion to their demands.

        All the bandwidth is handed out. Spare CPU is not, as more speed than was asked for wastes energy.
        """
        bandwidth, cpu = self._claimed.sum(axis=2).T
        total = np.column_stack([np.where(bandwidth > 0, bandwidth, 1), np.maximum(cpu, 1)])
        return self._claimed / total[:, :, None]
