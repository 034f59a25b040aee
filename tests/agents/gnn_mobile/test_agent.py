import numpy as np
import pytest
import torch

import agents
import dpe_gym
from agents.gnn_mobile.features import link_features
from agents.gnn_mobile.learner import advantages
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.sampling import random_waypoint_scenario
from agents.gnn_mobile.slots import Slots
from dpe_gym import Instance, evaluate, load_scenario
from dpe_gym.model.episode import Playback
from dpe_gym.model.network import specs
from tests.helpers import sample, wide_episode


def features_of(instance, scenario):
    """After it has been seen often enough to fill the memory."""
    memory = Memory(scenario)
    return [link_features(Slots.of(instance), scenario, memory)[0] for _ in range(11)][-1]


@pytest.fixture(scope="module")
def gnn_mobile():
    return agents.load("gnn_mobile")


def test_training_sees_what_an_agent_sees_of_an_instance():
    envs, rng = dpe_gym.DPEMobilityVectorEnv(2, "festival"), np.random.default_rng(0)
    envs.reset(seed=0)
    of_all, *own = (Memory(envs.scenario) for _ in range(3))
    for _ in range(12):
        envs.step(rng.uniform(-1, 1, envs.action_space.shape))
        batched, _ = link_features(Slots.of_engine(envs.engine), envs.scenario, of_all)
        for row, (instance, memory) in enumerate(zip(envs.instances, own, strict=True)):
            torch.testing.assert_close(
                batched[row], link_features(Slots.of(instance), envs.scenario, memory)[0][0]
            )


def test_advantages_with_lambda_1_are_discounted_means_less_the_value():
    rewards, values, gamma = torch.rand(6), torch.rand(7), 0.9
    returns = [
        (1 - gamma) * (rewards[slot:] * gamma ** torch.arange(6 - slot)).sum()
        + gamma ** (6 - slot) * values[6]
        for slot in range(6)
    ]
    torch.testing.assert_close(advantages(rewards, values, gamma, 1.0), torch.stack(returns) - values[:6])
    torch.testing.assert_close(advantages(rewards, values, 0.0, 0.8), rewards - values[:6])


def test_the_network_ignores_order_and_coordinate_frame(gnn_mobile):
    def scores(instance):
        return gnn_mobile.network(features_of(instance, gnn_mobile.scenario))[0][0].T

    instance, rng = sample("festival", bandwidth_hz=[1e6, 2e6, 3e6, 4e6]), np.random.default_rng(0)
    users, servers = rng.permutation(instance.n_users), rng.permutation(instance.n_servers)
    index = {"user": users, "server": servers, "link": np.ix_(users, servers), "one": ()}
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    moved = Instance(
        **{
            name: np.asarray(getattr(instance, name))[index[spec.per]]
            for name, spec in specs(Instance).items()
        },
        host=np.argsort(servers)[instance.host[users]],
        user_position_m=instance.user_position_m[users] @ turn + 5e4,
        server_position_m=instance.server_position_m[servers] @ turn + 5e4,
        user_velocity_mps=instance.user_velocity_mps[users] @ turn,
    )
    torch.testing.assert_close(scores(moved), scores(instance)[users][:, servers], atol=1e-3, rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decades", [1, 6])
def test_its_inputs_are_finite_and_its_decisions_feasible_anywhere(gnn_mobile, decades):
    instances = [Playback(wide_episode(seed, decades=decades)).instance for seed in range(20)]
    corners = [
        {"active_share": 0},
        {"n_servers": 1},
        {"n_users": 1},
        {"min_speed_mps": 0, "max_speed_mps": 0},
    ]
    for instance in [*instances, sample(), sample(gain=0), *(sample("commute", **one) for one in corners)]:
        assert features_of(instance, gnn_mobile.scenario).isfinite().all()
        assert evaluate(instance, gnn_mobile.allocate(instance)).dpe >= 0


def test_it_reads_path_loss_and_slot_length_from_the_scenario_that_it_is_loaded_for():
    scenario = load_scenario("commute", slot_s=10, path_loss_db_per_decade=30)
    assert agents.load("gnn_mobile", scenario).scenario == scenario
    assert agents.load("gnn_mobile").scenario == load_scenario("commute")


def test_training_never_draws_the_size_of_metro():
    rng = np.random.default_rng(0)
    sizes = np.array(
        [(one.n_users, one.n_servers) for one in (random_waypoint_scenario(8, rng) for _ in range(200))]
    )
    assert (sizes.max(axis=0) < (200, 16)).all() and len(np.unique(sizes, axis=0)) > 50
