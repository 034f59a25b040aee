import numpy as np
import pytest
import torch

import agents
import solvers
from agents.gnn import sampling
from agents.gnn.problems import Ratios, dpe_terms, problems
from dpe_gym import Instance, evaluate
from dpe_gym.model.allocation import RATIOS, stacked_ratios
from dpe_gym.model.formulas import pack
from dpe_gym.model.network import specs
from tests.helpers import random_allocation, sample, wide_instance


@pytest.fixture(scope="module")
def gnn():
    return agents.load("gnn")


@pytest.mark.parametrize("seed", range(25))
def test_the_torch_model_is_the_evaluator(seed):
    instance = wide_instance(seed)
    allocation = random_allocation(instance, np.random.default_rng(seed))
    batch = problems(
        pack(vars(instance), 1, *instance.gain.shape), instance.gain[None], instance.data_bits[None]
    )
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


def test_training_never_draws_the_size_of_city():
    rng = np.random.default_rng(0)
    sizes = np.array([sampling.random_networks(100, rng).live.shape[1:] for _ in range(300)])
    assert (sizes.max(axis=0) < (200, 16)).all() and len(np.unique(sizes, axis=0)) > 50
