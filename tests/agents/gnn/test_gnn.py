import dataclasses

import numpy as np
import pytest
import torch

import agents
import solvers
from agents.gnn import sampling
from agents.gnn.batch import Ratios, dpe_terms, make_batch
from dpe_gym import Instance, evaluate
from dpe_gym.model.allocation import RATIOS, stacked_ratios
from dpe_gym.model.formulas import pack
from dpe_gym.model.network import specs
from solvers.score import score
from tests.helpers import random_allocation, sample, wide_instance


@pytest.fixture(scope="module")
def gnn():
    return agents.load("gnn")


@pytest.mark.parametrize("seed", range(25))
def test_the_torch_model_is_the_evaluator(seed):
    instance, rng = wide_instance(seed), np.random.default_rng(seed)
    delay_s = rng.uniform(0, 300, instance.gain.shape) * (rng.random(instance.gain.shape) < seed % 3 / 2)
    instance = dataclasses.replace(instance, migration_delay_s=delay_s, gain=instance.gain / 10 ** (seed % 6))
    allocation = random_allocation(instance, rng)
    tables = pack(vars(instance), 1, *instance.gain.shape)
    batch = make_batch(tables, instance.gain[None], instance.data_bits[None], delay_s[None])
    ratios = Ratios(*torch.tensor(stacked_ratios(allocation), dtype=torch.float32)[:, None, None])
    terms = dpe_terms(batch, torch.tensor(allocation.server)[None, None], ratios)
    expected = evaluate(instance, allocation)
    assert [term.item() * batch.unit[0] for term in terms] == pytest.approx(
        [expected.local_dpe, expected.server_dpe], rel=1e-4
    )


@pytest.mark.parametrize("instance", [sample("mixed"), wide_instance(3, 20)], ids=["mixed", "wide"])
def test_the_policy_is_equivariant(gnn, instance):
    rng = np.random.default_rng(0)
    users, servers = rng.permutation(instance.n_users), rng.permutation(instance.n_servers)
    index = {"user": users, "server": servers, "link": np.ix_(users, servers), "one": ()}
    shuffled = Instance(
        **{
            name: np.asarray(getattr(instance, name))[index[spec.per]]
            for name, spec in specs(Instance).items()
        }
    )
    plain, moved = gnn.allocate(instance), gnn.allocate(shuffled)
    assert (servers[moved.server] == plain.server[users]).all()
    for name in RATIOS:
        np.testing.assert_allclose(getattr(moved, name), getattr(plain, name)[users], rtol=2e-3)


@pytest.mark.parametrize("decades", [1, 6])
def test_the_policy_is_feasible_anywhere(gnn, decades):
    for instance in [
        *(wide_instance(seed, decades=decades) for seed in range(40)),
        sample(gain=0),
        sample(max_offload=0),
    ]:
        assert 0 <= evaluate(instance, gnn.allocate(instance)).dpe <= solvers.solve(instance).upper_bound


@pytest.mark.parametrize("scenario", ["paper", "hotspot", "mixed"])
@pytest.mark.parametrize(
    "fields",
    [{"radius_m": 15_000}, {"noise_dbm_per_hz": -134}, {"state_bits": 3.2e9}, {"active_share": 0.3}],
    ids=str,
)
def test_the_policy_is_near_the_optimum_far_from_the_presets(gnn, scenario, fields):
    instances = [sample(scenario, seed, **fields) for seed in range(8)]
    optimum = np.array([(best.dpe, best.server_dpe) for best in map(solvers.solve, instances)])
    assert score(np.array([evaluate(one, gnn.allocate(one)).dpe for one in instances]), *optimum.T) > 0.99


@pytest.mark.parametrize("seed", range(10))
def test_the_local_term_is_the_optimum_on_any_link(gnn, seed):
    instance = wide_instance(seed, decades=3)
    local_dpe = evaluate(instance, gnn.allocate(instance)).local_dpe
    assert local_dpe == pytest.approx(solvers.solve(instance).local_dpe, rel=1e-9)


def test_idle_users_stay_and_change_nothing_for_the_others(gnn):
    instance = sample("festival")
    active, allocation = instance.data_bits > 0, gnn.allocate(instance)
    alone = Instance(
        gain=instance.gain[active],
        data_bits=instance.data_bits[active],
        migration_delay_s=instance.migration_delay_s[active],
        server_cpu_hz=instance.server_cpu_hz,
        bandwidth_hz=instance.bandwidth_hz,
    )
    assert (allocation.server[~active] == instance.host[~active]).all()
    assert evaluate(instance, allocation).dpe == pytest.approx(evaluate(alone, gnn.allocate(alone)).dpe)


def test_training_never_draws_the_size_of_city():
    rng = np.random.default_rng(0)
    sizes = np.array([sampling.random_networks(100, rng).live.shape[1:] for _ in range(300)])
    assert (sizes.max(axis=0) < (200, 16)).all() and len(np.unique(sizes, axis=0)) > 50
