"""Prices from sampled futures."""

from dpe_gym import Scenario
from dpe_gym.support import checks
from solvers.dispatch.bidding import BidPrice
from solvers.dispatch.rule import Rule


def lookahead(scenario: Scenario, *, fit: bool = True, futures: int = 0, seed: int = 0) -> Rule:
    """With no futures, the prices are those of `bid_price`."""
    checks.integer("futures", futures, low=0, high=0)
    return BidPrice(scenario, fit)
