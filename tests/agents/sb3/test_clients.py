import re
import runpy
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import VecMonitor

from agents import DPEVecEnv
from tests.helpers import sample


@pytest.mark.filterwarnings("error")
def test_sb3s_checker_has_no_warning():
    assert check_env(gym.make("DPE-v0").unwrapped, skip_render_check=False) is None


def test_plain_ppo_runs_on_gym_make():
    assert PPO("MlpPolicy", gym.make("DPE-v0"), n_steps=64).learn(64).ep_info_buffer[0]["l"] == 32


def test_subprocess_envs_under_spawn():
    code = """
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
spawn = {"start_method": "spawn"}
envs = make_vec_env("dpe_gym:DPE-v0", 2, seed=0, vec_env_cls=SubprocVecEnv, vec_env_kwargs=spawn)
envs.reset()
print(envs.step([[0.0] * 80] * 2)[1][0], envs.render().shape[2])
envs.close()
"""
    reward, channels = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    env = gym.make("DPE-v0")
    env.reset(seed=0)
    assert (float(reward), channels) == (pytest.approx(env.step(np.zeros(80))[1]), "3")


def test_the_adapter_follows_sb3s_conventions():
    adapter, native = VecMonitor(DPEVecEnv(3, episode_length=2)), gym.make_vec("DPE-v0", 3, episode_length=2)
    adapter.seed(7)
    assert (adapter.reset() == native.reset(seed=7)[0]).all()
    actions = native.action_space.sample()
    returns = adapter.step(actions)[1]
    fresh, rewards, dones, infos = adapter.step(actions)
    first, (final, second, *_) = native.step(actions)[1], native.step(actions)
    assert dones.all() and all(info["TimeLimit.truncated"] for info in infos)
    assert (np.stack([info["terminal_observation"] for info in infos]) == final).all()
    assert (fresh == native.step(actions)[0]).all()
    assert returns + rewards == pytest.approx(first + second) == [info["episode"]["r"] for info in infos]
    adapter.set_options({"instance": sample(seed=9)})
    adapter.reset()
    assert adapter.get_attr("instance", 1) == [sample(seed=9)]


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name, steps):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, str(steps)])
        runpy.run_module(f"agents.examples.{name}", run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(("name", "steps"), [("sb3_ppo", 80_000), ("reinforce", 60_000), ("imitation", 300)])
def test_an_example_learns_to_beat_the_zero_action(name, steps, run_example):
    output = run_example(name, steps)
    envs = gym.make_vec("DPE-v0", 512)
    envs.reset(seed=0)
    assert float(output.split()[-1]) > envs.step(np.zeros((512, 80)))[1].mean() + 3


@pytest.mark.parametrize(("name", "steps"), [("mobility", 12_000), ("multi_agent", 300)])
def test_an_example_for_servers_alone_improves_on_its_start(name, steps, run_example):
    before, after = map(float, re.findall(r"\d+\.\d+", run_example(name, steps)))
    assert after > 1.02 * before
