import numpy as np
import pytest

import agents
import dpe_gym
import solvers
from agents import saving
from agents.sb3.learner import SB3Learner
from agents.sb3.training_env import EachUser, TrainingEnv
from agents.settings import load_settings
from dpe_gym import evaluate, load_scenario

SMALL = load_scenario("commute", n_users=6, n_servers=3, episode_length=5)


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
