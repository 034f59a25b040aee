"""`python -m tests.compiling PART`: fill numba's cache, so that the test workers do not both compile it all.

The two parts share next to no code, and the Makefile runs them side by side.
"""

import sys

import gymnasium as gym

import dpe_gym
import solvers


def solvers_of_slots():
    episode = dpe_gym.load_scenario("commute", episode_length=2).sample_episode(0)
    solvers.hindsight(episode)
    solvers.methods.warm_up(dpe_gym.load_scenario("mixed").sample(0), "optimal")


def envs_and_tasks():
    for name in ("DPETasks-v0", "DPE-v0", "DPEMobility-v0"):
        env = gym.make(name)
        env.reset(seed=0)
        env.step(env.action_space.sample())
    scenario = dpe_gym.load_scenario("sensors", n_users=4, episode_length=2)
    solvers.hindsight(scenario.sample_workload(0))
    dpe_gym.rollout(solvers.policy("lookahead", scenario), scenario.sample_workload(0))


if __name__ == "__main__":
    {"slots": solvers_of_slots, "tasks": envs_and_tasks}[sys.argv[1]]()
