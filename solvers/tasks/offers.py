"""A workload's tables in the form that the bound and the planner take."""

from typing import NamedTuple

import numpy as np

from dpe_gym import Workload
from dpe_gym.model.task_tables import task_tables
from dpe_gym.support.checks import Floats, Ints

DEVICE = 0


class Offers(NamedTuple):
    """K tasks and their A actions other than rejection. After a wait of up to `patience_s`, an action earns

    reward = worth / (cost + delay_weight * wait)
    """

    arrival_s: Floats  # (K,)
    user: Ints  # (K,)
    hold_s: Floats  # (K, A)
    patience_s: Floats  # (K, A); negative where the action earns nothing even with no wait
    worth: Floats  # (K, A)
    cost: Floats  # (K, A), with no wait
    server: Ints  # (A,), -1 for the device
    units: Ints  # (A,)
    delay_weight: float
    n_servers: int
    server_units: int


def offers_of(workload: Workload) -> Offers:
    tables, deadline_s = task_tables(workload), workload.deadline_s[:, None]
    hold_s, delay_s, worth = tables.hold_s[:, :-1], tables.delay_s[:, :-1], tables.weighted_bits[:, :-1]
    earns = (delay_s <= deadline_s) & (worth > 0)
    cost = workload.delay_weight * delay_s + workload.energy_weight * tables.energy_j[:, :-1]
    return Offers(
        arrival_s=tables.arrival_s,
        user=tables.user,
        hold_s=np.where(earns, hold_s, 0.0),
        # The evaluator rounds wait + delay, and so may let a slightly longer wait pass.
        patience_s=np.where(earns, deadline_s * (1 + 1e-15) - delay_s, -1.0),
        worth=np.where(earns, worth, 0.0),
        cost=np.where(earns, cost, 1.0),
        server=tables.server[:-1].copy(),
        units=tables.units[:-1].copy(),
        delay_weight=workload.delay_weight,
        n_servers=workload.n_servers,
        server_units=workload.server_units,
    )
