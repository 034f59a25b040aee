import dataclasses
import itertools

import gymnasium as gym
import numpy as np
import pytest

import solvers
from dpe_gym import evaluate
from solvers import baselines, methods
from solvers.daur import relaxation
from solvers.score import score
from tests.helpers import sample, wide_instance

OPTIMISERS = ("greedy", "daur", "daur_tuned", "market", "optimal")


def score_of(method, instances, **options):
    best = [solvers.solve(instance) for instance in instances]
    dpe = [solvers.solve(instance, method, **options).dpe for instance in instances]
    return score(np.array(dpe), *np.array([(one.dpe, one.server_dpe) for one in best]).T)


@pytest.mark.parametrize("env_id", ["DPE-v0", "DPEMobility-v0"])
def test_zero_earns_what_the_zero_action_does(env_id):
    env = gym.make(env_id)
    env.reset(seed=0)
    for _ in range(3):
        expected = solvers.solve(env.unwrapped.instance, "zero").dpe
        assert env.step(np.zeros(env.action_space.shape))[1] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("scenario", "count"), [("paper", 20), ("hotspot", 40), ("mixed", 40), ("city", 2)])
def test_greedy_scores(scenario, count):
    assert score_of("greedy", [sample(scenario, seed) for seed in range(count)]) >= 0.93


@pytest.mark.parametrize("seed", range(10))
def test_greedy_is_what_trying_each_placement_gives(seed):
    instance = wide_instance(seed)
    placed = {}

    def server_dpe(choice):
        server = np.array([choice.get(user, 0) for user in range(instance.n_users)])
        present = np.isin(np.arange(instance.n_users), list(choice))
        part = dataclasses.replace(instance, data_bits=instance.data_bits * present)
        return evaluate(part, baselines._equal_shares(part, server)).server_dpe

    while waiting := set(np.flatnonzero(instance.data_bits)) - set(placed):
        links = itertools.product(waiting, range(instance.n_servers))
        placed = max((placed | {user: host} for user, host in links), key=server_dpe)
    assert solvers.solve(instance, "greedy").server_dpe == pytest.approx(server_dpe(placed), rel=1e-9)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_a_long_migration_keeps_users_on_their_hosts(method):
    instance = sample()
    host = instance.gain.argmin(axis=1)
    delay_s = np.where(np.arange(2) == host[:, None], 0.0, 1e5)
    slot = dataclasses.replace(instance, host=host, migration_delay_s=delay_s)
    assert (solvers.solve(slot, method).allocation.server == host).all()
    assert score_of(method, [slot]) > 0.9


@pytest.mark.parametrize("method", OPTIMISERS)
def test_idle_users_keep_their_hosts_and_take_nothing(method):
    instance, idle = sample("mixed", n_users=12), np.arange(12) % 3 == 0
    slot = dataclasses.replace(instance, data_bits=instance.data_bits * ~idle, host=np.arange(12) % 4)
    solution = solvers.solve(slot, method)
    allocation = solution.allocation
    assert solution.status in ("ok", "optimal")
    assert (allocation.server[idle] == slot.host[idle]).all()
    assert allocation.server_cpu[idle].max() < 1e-4
    assert allocation.bandwidth[idle & np.isin(allocation.server, allocation.server[~idle])].max() < 1e-4


@pytest.mark.parametrize("method", solvers.METHODS)
def test_nobody_has_data(method):
    solution = solvers.solve(dataclasses.replace(sample(), data_bits=0), method)
    assert solution.dpe == 0 and solution.status in ("ok", "optimal")


def test_warming_up_compiles_the_form_that_the_options_ask_for():
    instance = sample(n_users=3)
    methods.warm_up(instance, "daur", matrix="dense", rounding="greedy")
    compiled = relaxation.relaxation.cache_info().misses
    solvers.solve(instance, "daur", matrix="dense")
    assert relaxation.relaxation.cache_info().misses == compiled
