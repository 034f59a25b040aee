"""dqn and ppo on tasks, and Stable-Baselines3's own learners on DPETasks-v0."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO

import agents
import solvers
from agents import DPEVecEnv
from dpe_gym import evaluate_workload, load_scenario, rollout

SMALL = load_scenario("sensors", n_users=4, n_servers=2, server_units=4, episode_length=2)


def test_the_vec_env_ends_episodes_as_sb3_expects():
    workload, env = SMALL.sample_workload(0), DPEVecEnv(2, SMALL, max_episode_steps=100)
    longer = load_scenario(SMALL, episode_length=20).sample_workload(0)
    env.set_options([{"workload": workload}, {"workload": longer}])
    env.reset()
    ends = {}
    for _ in range(100):
        masks = [decision.action_mask for decision in env.get_attr("decision")]
        assert np.array_equal(env.env_method("action_masks"), masks)
        _, _, done, infos = env.step(np.zeros(2, int))
        ends = {row: infos[row] for row in np.flatnonzero(done)} | ends
    assert not ends[0]["TimeLimit.truncated"] and ends[1]["TimeLimit.truncated"]
    assert (ends[0]["episode"]["l"], ends[1]["episode"]["l"]) == (workload.n_tasks, 100)
    assert ends[0]["episode"]["r"] == pytest.approx(evaluate_workload(workload, [0] * workload.n_tasks).dpe)
    assert ends[0]["terminal_observation"][-1] == 0


@pytest.mark.parametrize(
    "make", [lambda: DPEVecEnv(2, SMALL), lambda: gym.make("DPETasks-v0", scenario=SMALL)]
)
def test_maskable_ppo_takes_only_actions_that_are_in_time(make):
    def check(variables, _):
        for action, info in zip(variables["actions"], variables["infos"], strict=True):
            assert info["dropped"] == (action == 7)
        return True

    MaskablePPO("MlpPolicy", make(), n_steps=64, n_epochs=1, seed=0).learn(64, check)


@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_a_shipped_agent_beats_greedy_and_predicts_what_it_dispatches(algo):
    scenario = load_scenario("sensors")
    agent, workload = agents.load(algo, scenario), scenario.sample_workload(7)
    result = rollout(agent, workload)
    assert result.dpe > 1.08 * rollout(solvers.policy("greedy", scenario), workload).dpe
    assert (result.dropped == (result.actions == 13)).all() and agent.given == ("action masks",)
    env = gym.make("DPETasks-v0")
    observation, _ = env.reset(seed=7)
    for action in result.actions[:200]:
        assert agent.predict(observation)[0] == action
        observation = env.step(action)[0]
    with pytest.raises(ValueError, match="trained on 30 users x 4 servers"):
        rollout(agent, SMALL.sample_workload(0))
