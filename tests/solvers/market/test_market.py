import dataclasses

import numpy as np
import pytest

import solvers
from solvers.market.messages import Demands, Prices
from solvers.market.servers import Servers
from solvers.market.users import Users
from tests.helpers import sample, wide_instance


def lost(instance, **options):
    """The part of the optimal server DPE that the market misses."""
    best = solvers.solve(instance)
    return (best.dpe - solvers.solve(instance, "market", **options).dpe) / (best.server_dpe or 1)


@pytest.mark.parametrize(("scenario", "count"), [("paper", 3), ("hotspot", 6), ("mixed", 6), ("city", 1)])
@pytest.mark.parametrize(("message_loss", "most"), [(0, 0.01), (0.1, 0.03)])
def test_the_presets(scenario, count, message_loss, most):
    assert np.mean([lost(sample(scenario, seed), message_loss=message_loss) for seed in range(count)]) < most


@pytest.mark.parametrize(
    "fields",
    [
        {"server_preference": 2e-10},
        {"server_preference": 2e-3},
        {"server_cpu_hz": 5e8},
        {"n_servers": 1},
        {"n_users": 1},
        {"radius_m": 15_000},
    ],
    ids=str,
)
def test_other_scales_and_sizes(fields):
    assert lost(sample("hotspot", **fields)) < 0.03


@pytest.mark.parametrize("seed", range(15))
def test_every_round_is_feasible_and_below_the_bound(seed):
    instance = wide_instance(seed, decades=1 + seed % 3 * 2)
    solution = solvers.solve(instance, "market", rounds=15, message_loss=seed / 14)
    assert max(step.dpe for step in solution.history) <= solvers.solve(instance).upper_bound


def test_the_history_has_each_round_and_the_last_one_is_returned():
    solution = solvers.solve(sample("mixed"), "market", rounds=60)
    first, *_, last = history = solution.history
    assert [step.round for step in history] == list(range(1, 61)) and solution.dpe == last.dpe > first.dpe
    # Four broadcasts, and a demand from each user: at first to every server, in the end to one.
    assert (first.messages, last.messages) == (4 + 30 * 4, 4 + 30)
    assert solvers.Solution.from_dict(solution.to_dict()) == solution


def test_the_seed_decides_what_is_lost():
    first, again, other = (
        solvers.solve(sample("hotspot"), "market", rounds=10, message_loss=0.3, seed=seed).allocation
        for seed in (0, 0, 1)
    )
    assert first == again != other


def test_with_every_message_lost_nobody_is_served():
    assert solvers.solve(sample(), "market", rounds=5, message_loss=1).server_dpe == 0


def test_a_users_messages_do_not_depend_on_the_other_users():
    own, other = sample("mixed", 0), sample("mixed", 1)
    first = np.arange(30) == 0
    changed = dataclasses.replace(
        own,
        gain=np.where(first[:, None], own.gain, other.gain),
        data_bits=np.where(first, own.data_bits, 100 * other.data_bits),
    )
    sides = [Users(instance, 10, np.random.default_rng(0)) for instance in (own, changed)]
    user, server = np.indices((30, 4)).reshape(2, -1)
    for round_ in range(1, 11):
        prices = Prices(user, server, np.random.default_rng(round_).uniform(0.5, 5, (4, 2))[server])
        sent = []
        for side in sides:
            side.receive(prices)
            demands = side.demand(round_)
            sent.append([column[demands.user == 0] for column in demands])
        np.testing.assert_equal(*sent)


def test_a_server_answers_its_own_demand_alone():
    def after(elsewhere):
        servers, shares = Servers(3, 2), np.array([[0.9, 0.1], [0.6, 0.3], [elsewhere, elsewhere]])
        servers.receive(
            Demands(np.arange(3), np.array([0, 0, 1]), shares, shares, np.ones(3), np.ones(3, bool))
        )
        servers.move_prices(1)
        return servers.broadcast().price[0], servers.grants()[0]

    np.testing.assert_equal(after(0.1), after(1.0))
    (bandwidth_price, cpu_price), grants = after(0.1)
    assert bandwidth_price > 1 > cpu_price
    np.testing.assert_allclose(grants, [[0.6, 0.4, 0], [0.1, 0.3, 0]])


@pytest.mark.parametrize(("name", "value"), [("rounds", 0), ("message_loss", 1.5), ("seed", -1)])
def test_refusals(name, value):
    with pytest.raises(ValueError, match=f"{name} is {value}"):
        solvers.solve(sample(), "market", **{name: value})
