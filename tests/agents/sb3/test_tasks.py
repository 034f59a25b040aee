"""dqn and ppo on tasks, and Stable-Baselines3's own learners on DPETasks-v0."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO

import agents
import solvers
from agents import DPEVecEnv
from agents.sb3.tasks import LiveQueues
from agents.validation import Validation
from dpe_gym import evaluate_workload, load_scenario, rollout
from dpe_gym.envs.tasks.observation import scales_of
from dpe_gym.model.dispatching import policy_for_device

SMALL = load_scenario("sensors", n_users=4, n_servers=2, server_units=4, episode_length=2)
ALL_OPTIONS = load_scenario(
    "factory",
    n_users=4,
    n_servers=2,
    episode_length=2,
    cloud_bps=6e6,
    task_classes=[{"name": "all", "share": 1, "utility": 1, "deadline_s": 1, "cycles_per_bit": [100, 600]}],
)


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


@pytest.mark.parametrize("algo", ["dqn", "ppo"])
def test_an_agent_trains_under_all_options_and_acts_on_the_envs_own_observation(algo, tmp_path):
    settings = {"steps": 32, "n_envs": 2, "n_steps": 4, "batch_size": 8, "validation_instances": 1}
    settings |= {"learning_starts": 8, "buffer_size": 32} if algo == "dqn" else {}
    agent = agents.train(algo, ALL_OPTIONS, out=tmp_path, progress=False, **settings)
    assert agent.given == ("action masks", "live queues in training")
    assert policy_for_device(agent, 1) is agent
    env, cloud_rewards = gym.make("DPETasks-v0", scenario=ALL_OPTIONS), []
    observation, _ = env.reset(seed=3)
    for action in rollout(agent, ALL_OPTIONS.sample_workload(3)).actions:
        assert agent.predict(observation)[0] == action
        # The cloud holds nothing, so it gains exactly its reward over a drop.
        cloud_rewards.append(env.unwrapped.decision.reward[-1] * scales_of(ALL_OPTIONS).per_reward)
        assert agent.network(torch.tensor(observation[None]))[0, -1].item() == pytest.approx(
            cloud_rewards[-1]
        )
        observation = env.step(action)[0]
    assert max(cloud_rewards) > 0


def test_the_critic_is_shown_the_true_queues():
    live = load_scenario(ALL_OPTIONS, status_interval_s=0)
    env, twin = LiveQueues(DPEVecEnv(1, ALL_OPTIONS), ALL_OPTIONS), gym.make("DPETasks-v0", scenario=live)
    env.seed(3), env.reset(), twin.reset(seed=3)
    for action in [1, 0, 4, 0, 2]:
        observation, _ = env.step(np.array([action]))[0][0], twin.step(action)
    decision = twin.unwrapped.decision
    devices_s = np.maximum(decision.all_devices_free_s - decision.arrival_s, 0).mean()
    expected_s = np.array([*decision.backlog_s[[1, 4]], devices_s])
    assert observation[-6:-3] == pytest.approx(expected_s * scales_of(live).per_second)
    assert decision.backlog_s[1] > 0 and devices_s > 0


def test_under_cost_the_validation_score_is_2_less_the_cost_over_its_bound():
    validation = Validation(ALL_OPTIONS, 1, 0, progress=False)
    (workload,) = validation.references.cases
    cost = rollout(solvers.policy("greedy", ALL_OPTIONS), workload).cost.sum()
    bound = solvers.hindsight(workload, gap=1e6).cost_lower_bound
    assert validation.baseline_score == pytest.approx(2 - cost / bound)


def test_an_agent_for_live_status_ignores_the_age_and_refuses_unscaled_rewards():
    stale = load_scenario("sensors", status_interval_s=30)
    workload = stale.sample_workload(7)
    greedy = rollout(solvers.policy("greedy", stale), workload)
    assert rollout(agents.load("dqn", stale), workload).dpe > 1.05 * greedy.dpe
    with pytest.raises(ValueError, match="objective is 'cost'"):
        rollout(agents.load("dqn"), load_scenario("sensors", objective="cost").sample_workload(7))


def test_the_shipped_dqn_for_factory_costs_less_than_greedy():
    scenario = load_scenario("factory")
    workload = scenario.sample_workload(7)
    greedy = rollout(solvers.policy("greedy", scenario), workload)
    assert rollout(agents.load("dqn", scenario), workload).cost.sum() < 0.93 * greedy.cost.sum()
