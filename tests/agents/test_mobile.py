import dataclasses

import numpy as np
import pytest
import torch

import agents
import dpe_gym
import solvers
from agents import saving
from agents.gnn_mobile.features import link_features
from agents.gnn_mobile.learner import advantages
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.sampling import random_waypoint_scenario
from agents.gnn_mobile.slots import Slots
from agents.sb3.learner import SB3Learner
from agents.sb3.training_env import EachUser, TrainingEnv
from agents.settings import load_settings
from dpe_gym import Instance, evaluate, load_scenario
from dpe_gym.model.episode import Playback
from dpe_gym.model.network import specs
from tests.helpers import ROOT, read_csv, sample, wide_episode

SMALL = load_scenario("commute", n_users=6, n_servers=3, episode_length=5)


def play(policy, episode):
    """The server DPE."""
    return sum(slot.server_dpe for slot in dpe_gym.rollout(policy, episode))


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


def test_the_adapter_of_ippo_is_the_pettingzoo_env():
    adapter = EachUser(TrainingEnv(1, SMALL, exact_resources=True), 6, 3)
    env = solvers.ExactResources(dpe_gym.parallel_env(SMALL, reward="difference"))
    assert adapter.observation_space == env.observation_space("user_0")
    assert adapter.action_space == env.action_space("user_0")
    adapter.seed(3)
    np.testing.assert_array_equal(adapter.reset(), list(env.reset(seed=3)[0].values()))
    for servers in np.random.default_rng(0).integers(3, size=(5, 6)):
        observations, rewards, _, truncated, infos = env.step(dict(zip(env.agents, servers, strict=True)))
        seen, earned, ended, _ = adapter.step(servers)
        assert ended.tolist() == list(truncated.values())
        np.testing.assert_array_equal(
            adapter.info["final_obs"][0].reshape(6, -1) if ended[0] else seen, list(observations.values())
        )
        assert earned == pytest.approx([rewards[agent] - infos[agent]["local_term"] for agent in rewards])
    assert ended.all()


def test_ippo_acts_on_each_agents_own_observation():
    ippo, env = agents.load("ippo"), solvers.ExactResources(dpe_gym.parallel_env("commute"))
    observations, moves = env.reset(seed=0)[0], 0
    for _ in range(12):
        instance = env.instance
        actions = {agent: ippo.predict(observation)[0] for agent, observation in observations.items()}
        assert list(actions.values()) == ippo.allocate(instance).server.tolist()
        moves += (list(actions.values()) != instance.host).sum()
        observations = env.step(actions)[0]
    assert moves > 0


@pytest.mark.parametrize("policy", ["per_user", "mlp"])
@pytest.mark.parametrize("resources", ["exact", "learned"])
def test_a_saved_ppo_acts_as_sb3s_model_does(policy, resources, tmp_path):
    brief = {"policy": policy, "resources": resources, "n_envs": 2, "n_steps": 8, "batch_size": 8}
    learner = SB3Learner("ppo", SMALL, load_settings("ppo", SMALL, overrides=brief), seed=0)
    learner.advance(0, 16, 0, lambda _: None)
    description = {"algo": "ppo", "scenario": SMALL.to_dict(), **learner.agent.description()}
    saving.save(tmp_path, description, learner.agent.network.state_dict())
    agent, env = agents.load(tmp_path), dpe_gym.DPEMobilityEnv(SMALL)
    env = solvers.ExactResources(env) if resources == "exact" else env
    observation = env.reset(seed=0)[0]
    action = learner._model.predict(observation, deterministic=True)[0]
    np.testing.assert_allclose(agent.predict(observation)[0], action, atol=1e-6)
    instance = env.unwrapped.instance
    assert env.step(action)[1] == pytest.approx(evaluate(instance, agent.allocate(instance)).dpe, rel=1e-6)


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("gnn_mobile", {"steps": 4_000, "rollout_links": 4_000, "batch_links": 1_000, "learning_rate": 0.01}),
        ("ippo", {"steps": 4_096, "n_envs": 32, "n_steps": 8, "batch_size": 128}),
    ],
)
def test_it_learns_to_move_and_is_validated_against_hindsight(algo, settings, tmp_path):
    scenario = dataclasses.replace(SMALL, state_bits=1e8, episode_length=16, max_speed_mps=30)
    agent = agents.train(algo, scenario, out=tmp_path, progress=False, validation_instances=2, **settings)
    scores = [float(row["validation_score"]) for row in read_csv(tmp_path / "progress.csv")]
    assert max(scores) > scores[0] + 0.05
    episodes = [scenario.sample_episode(2**40 + index) for index in range(2)]
    earned = sum(play(agent, episode) for episode in episodes)
    assert earned / sum(solvers.hindsight(episode).server_dpe for episode in episodes) == pytest.approx(
        max(scores)
    )


@pytest.mark.parametrize(
    ("algo", "scenario", "settings", "message"),
    [
        ("sac", "commute", {}, "on the mobility scenario 'commute' it must be one of ppo, gnn_mobile, ippo"),
        ("ippo", "paper", {}, "on the static scenario 'paper'"),
        ("ppo", "paper", {"gamma": 0.9}, "gamma"),
        ("gnn_mobile", None, {"gamma": 1}, "gamma is 1"),
    ],
)
def test_what_does_not_fit_the_scenario_is_refused(algo, scenario, settings, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        agents.train(algo, scenario, out=tmp_path, **settings)


@pytest.mark.parametrize(
    ("name", "scenario", "over_stay"),
    [
        *(("gnn_mobile", scenario, 1.08) for scenario in ("commute", "festival", "metro")),
        *(("ippo", scenario, 1.06) for scenario in ("commute", "festival")),
        ("ppo", "commute", 1.02),
    ],
)
def test_shipped_agents_beat_staying_and_state_their_command(name, scenario, over_stay):
    loaded = load_scenario(scenario)
    episodes = [loaded.sample_episode(2**41 + index) for index in range(1 if scenario == "metro" else 3)]
    staying = sum(play(solvers.policy("stay", loaded), episode) for episode in episodes)
    for seed, folder in saving.shipped_seeds(name, scenario).items():
        agent, description = agents.load(name, scenario, seed), saving.read_description(folder)
        assert sum(play(agent, episode) for episode in episodes) > over_stay * staying
        if "from" in description:  # the last stage of several, which the manual lists
            assert description["command"] in (ROOT / "docs/results.md").read_text()
            assert f"--seed {seed} --from " in description["command"]
        else:
            assert description["settings"] == load_settings(name, loaded).used_by(name, loaded)
            assert description["command"].endswith(f"--seed {seed}")


@pytest.mark.parametrize(("name", "option"), [("gnn_mobile_gamma0", "gamma=0.0"), ("ppo_mlp", "policy=mlp")])
def test_the_shipped_controls_play_and_state_how_they_differ(name, option):
    assert play(agents.load(name), load_scenario("commute", episode_length=3).sample_episode(0)) > 0
    description = saving.read_description(saving.shipped_folder(name, "commute", 0))
    assert f"--set {option}" in description["command"] and description["best_at_step"] > 0


def test_the_untrained_start_does_not_pass_for_the_agent(tmp_path):
    idle = {"steps": 32, "n_envs": 2, "n_steps": 8, "batch_size": 8, "learning_rate": 1e-12}
    agents.train("ippo", SMALL, out=tmp_path, progress=False, validation_instances=1, **idle)
    assert len({row["validation_score"] for row in read_csv(tmp_path / "progress.csv")}) == 1
    assert saving.read_description(tmp_path)["best_at_step"] == 16
