import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo import test as checkers
from pettingzoo.utils import parallel_to_aec

from dpe_gym import evaluate, parallel_env
from dpe_gym.envs.common.action_encoding import decode
from solvers import ExactResources

NAMES = {"hotspot": "DPE-v0", "festival": "DPEMobility-v0"}


def sampled(env):
    for index, agent in enumerate(env.agents):
        env.action_space(agent).seed(index)
    return {agent: env.action_space(agent).sample() for agent in env.agents}


@pytest.mark.parametrize("wrap", [lambda env: env, ExactResources], ids=["plain", "exact"])
@pytest.mark.parametrize("scenario", NAMES)
def test_pettingzoos_checkers(scenario, wrap, capsys):
    def make():
        return wrap(parallel_env(scenario, "difference", n_users=4, episode_length=5))

    checkers.parallel_api_test(make(), num_cycles=12)
    checkers.parallel_seed_test(make)
    checkers.state_test(parallel_to_aec(make()), make(), num_cycles=3)
    checkers.api_test(parallel_to_aec(make()), num_cycles=12)
    assert "Passed API test" in capsys.readouterr().out


@pytest.mark.parametrize("wrap", [lambda env: env, ExactResources], ids=["plain", "exact"])
@pytest.mark.parametrize("scenario", NAMES)
def test_it_is_the_single_env_user_by_user(scenario, wrap):
    single = wrap(gym.make(NAMES[scenario], scenario=scenario, episode_length=3))
    team, own = (wrap(parallel_env(scenario, reward, episode_length=3)) for reward in ("team", "own"))
    whole, (parts, first_infos), _ = single.reset(seed=5)[0], team.reset(seed=5), own.reset(seed=5)
    for step in range(3):
        expected = [*whole[8:12], whole[122]] if scenario == "hotspot" else whole[50:75]
        assert (team.state() == whole).all() and (parts["user_2"] == expected).all()
        actions = sampled(team)
        whole, dpe, _, _, _ = single.step(np.ravel(list(actions.values())))
        parts, rewards, _, truncated, infos = team.step(actions)
        assert set(rewards.values()) == {dpe} and set(truncated.values()) == {step == 2}
        assert sum(own.step(actions)[1].values()) == pytest.approx(dpe)
        assert infos["user_1"].keys() == first_infos["user_0"].keys()
        assert all(type(value) is float for value in infos["user_1"].values())
    assert team.agents == []


@pytest.mark.parametrize("scenario", NAMES)
def test_the_difference_reward_is_the_loss_from_leaving_a_user_out(scenario):
    env = parallel_env(scenario, "difference")
    env.reset(seed=1)
    instance, actions = env.instance, sampled(env)
    rewards, blocks = env.step(actions)[1], np.array(list(actions.values()))
    together = evaluate(instance, decode(instance, blocks.ravel())).dpe
    for user, reward in enumerate(rewards.values()):
        silent = blocks.copy()
        silent[user, 4:] = -1
        absent = dataclasses.replace(
            instance, data_bits=instance.data_bits * (np.arange(len(blocks)) != user)
        )
        assert reward == pytest.approx(
            together - evaluate(absent, decode(absent, silent.ravel())).dpe, abs=1e-9
        )


def test_under_exact_resources_the_difference_is_the_wrappers_contribution():
    single = ExactResources(gym.make("DPEMobility-v0"))
    env = parallel_env(ExactResources(gym.make("DPEMobility-v0")), "difference")
    env.reset(seed=0)
    single.reset(seed=0)
    assert env.action_space("user_0") == gym.spaces.Discrete(4)
    actions = sampled(env)
    assert (
        list(env.step(actions)[1].values()) == single.step(list(actions.values()))[4]["contribution"].tolist()
    )


@pytest.mark.parametrize("wrap", [lambda env: env, ExactResources], ids=["plain", "exact"])
def test_bad_actions_are_refused_by_agent(wrap):
    env = wrap(parallel_env("paper"))
    env.reset(seed=0)
    good = sampled(env)
    for actions, message in (
        ({agent: action for agent, action in good.items() if agent != "user_3"}, "none for user_3"),
        (good | {"user_10": good["user_0"]}, "unknown agent 'user_10'"),
        (good | {"user_4": good["user_4"] * np.nan}, "user_4: action"),
        (good | {"user_5": [0, 0]}, "user_5: action"),
        (good | {"user_6": None}, "user_6: action"),
    ):
        with pytest.raises(ValueError, match=message):
            env.step(actions)
    with pytest.raises(ValueError, match="unknown reward 'mine'"):
        parallel_env(reward="mine")
    with pytest.warns(UserWarning, match="'instanse' is ignored"):
        env.reset(options={"instanse": 1})
