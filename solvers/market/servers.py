"""The servers' side. Server m has row m of every array, and sees nothing but the demands sent to it."""

import numpy as np

from dpe_gym.support.checks import Floats
from solvers.market.messages import OPENING_PRICE, Demands, Prices

# Users also react to a price by leaving, which their demands do not show. So servers add an elasticity,
# which grows towards this value and is half of it in this round. Steps are large first, and small later.
_EXTRA_ELASTICITY, _HALFWAY_ROUND = 5.0, 20
# The limit on a step of log(price) keeps between these.
_MIN_STEP_LIMIT, _MAX_STEP_LIMIT = 0.01, 2.0
# A spare resource keeps this part of the other one's price, so that it soon recovers if it runs short.
_FLOOR = 1e-2
_LEAST_PRICE = 1e-100


class Servers:
    def __init__(self, n_users: int, n_servers: int) -> None:
        self._prices = np.full((n_servers, 2), OPENING_PRICE)
        self._step, self._step_limit = np.zeros((n_servers, 2)), np.full((n_servers, 2), _MAX_STEP_LIMIT)
        # Each (M, 2, N), from the last message of each user. It stands until another arrives.
        self._expected, self._sensitivity, self._claimed = np.zeros((3, n_servers, 2, n_users))
        self._user, self._server = np.indices((n_users, n_servers)).reshape(2, -1)

    def broadcast(self) -> Prices:
        return Prices(self._user, self._server, self._prices[self._server])

    def receive(self, demands: Demands) -> None:
        entries = demands.server, slice(None), demands.user
        self._expected[entries] = demands.shares * demands.chance[:, None]
        self._sensitivity[entries] = demands.sensitivity * demands.chance[:, None]
        self._claimed[entries] = demands.shares * demands.first_choice[:, None]

    def move_prices(self, round_: int) -> None:
        """If demand goes like price ** -elasticity, the factor demand ** (1 / elasticity) brings it to 1."""
        demand = np.maximum(self._expected.sum(axis=2), 1e-9)
        elasticity = self._sensitivity.sum(axis=2) / demand + _EXTRA_ELASTICITY * round_ / (
            round_ + _HALFWAY_ROUND
        )
        step = np.log(demand) / elasticity
        # Demand can drop from all to nothing at one price. Halving the limit at each reversal finds it.
        step_limit = np.where(step * self._step < 0, self._step_limit / 2, self._step_limit * 1.2)
        self._step, self._step_limit = step, step_limit.clip(_MIN_STEP_LIMIT, _MAX_STEP_LIMIT)
        prices = self._prices * np.exp(step.clip(-self._step_limit, self._step_limit))
        self._prices = np.maximum(prices, _FLOOR * prices.max(axis=1, keepdims=True) + _LEAST_PRICE)

    def grants(self) -> Floats:
        """Shares (M, 2, N) for the users whose first choice a server is, in proportion to their demands.

        All the bandwidth is handed out. Spare CPU is not, as more speed than was asked for wastes energy.
        """
        bandwidth, cpu = self._claimed.sum(axis=2).T
        total = np.column_stack([np.where(bandwidth > 0, bandwidth, 1), np.maximum(cpu, 1)])
        return self._claimed / total[:, :, None]
