"""What versions 1.0 and 1.1 gave, and their imports. Never record these again: a change needs a new env."""

import importlib
import json
import pickle
import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest

import dpe_gym
from tests.helpers import DATA, sample

PRESETS = ("paper", "hotspot", "mixed", "city")
# The last is the small trace of the stored files.
MOBILE = {
    "commute": "commute",
    "festival": "festival",
    "metro": "metro",
    "traces": str(DATA / "version_1_1/traces.toml"),
}
MODES = ("single", "NextStep", "SameStep")


def trajectory(scenario, mode, env_id="DPE-v0", length=3):
    """Each step's rewards and a weighted sum of its observations, across the end of an episode."""
    if mode == "single":
        env = gym.make(env_id, scenario=scenario, episode_length=length)
    else:
        env = gym.make_vec(env_id, 3, scenario=scenario, episode_length=length, autoreset_mode=mode)
    shape, found = env.action_space.shape, []
    observation, _ = env.reset(seed=7)
    weights = 2 + np.cos(np.arange(observation.size))
    for step in range(2 * length + 2):
        # Rounded, so that scores tie, and wider than the box, so that entries are clipped.
        action = np.round(1.2 * np.sin(np.arange(np.prod(shape)) * 0.7 + step), 1).reshape(shape)
        found.append(float(weights @ (observation.ravel() + 7.0)))
        observation, reward, _, truncated, info = env.step(action)
        found += np.ravel([reward, truncated, info.get("server_dpe", 0 * reward)]).tolist()
        if mode == "single" and truncated:
            observation, _ = env.reset()
    return found


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("preset", PRESETS)
def test_seeds_and_actions_give_what_they_gave(preset, mode):
    recorded = json.loads((DATA / "version_1/trajectories.json").read_text())[f"{preset} {mode}"]
    assert trajectory(preset, mode) == pytest.approx(recorded, rel=1e-8)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", MOBILE)
def test_seeds_and_actions_give_what_they_gave_with_mobility(name, mode):
    recorded = json.loads((DATA / "version_1_1/trajectories.json").read_text())[f"{name} {mode}"]
    assert trajectory(MOBILE[name], mode, "DPEMobility-v0", 30) == pytest.approx(recorded, rel=1e-7)


def test_pickles_open():
    instance, allocation, scenario = pickle.loads((DATA / "version_1/records.pickle").read_bytes())
    assert scenario == dpe_gym.load_scenario("mixed", n_users=3)
    np.testing.assert_allclose(instance.gain, sample("mixed", 5, n_users=3).gain, rtol=1e-12)
    assert dpe_gym.evaluate(instance, allocation).dpe == pytest.approx(26.755886142178305, rel=1e-12)


@pytest.mark.parametrize(
    "path",
    [
        "dpe_gym.allocation.Allocation",
        "dpe_gym.allocation.check_feasible",
        "dpe_gym.env.DPEEnv",
        "dpe_gym.instance.Instance",
        "dpe_gym.loading.load_scenario",
        "dpe_gym.model.Evaluation",
        "dpe_gym.model.evaluate",
        "dpe_gym.model.episode.evaluate_episode",
        "dpe_gym.scenario.Scenario",
        "solvers.policies.policy",
        "dpe_bench.reports.results.Results",
        "dpe_bench.running.suites.suite",
        "dpe_gym.vector_env.DPEVectorEnv",
        "solvers.methods.solve",
        "solvers.methods.METHODS",
        "solvers.solution.Solution",
        "solvers.solution.Step",
        "solvers.wrapper.SolverInfo",
        "agents.saving.Agent",
        "agents.saving.load",
        "agents.sb3.vec_env.DPEVecEnv",
        "agents.settings.ALGORITHMS",
        "agents.training.train",
        "dpe_bench.results.Results",
        "dpe_bench.runner.benchmark",
        "dpe_bench.suites.suite",
    ],
)
def test_public_names_import_from_their_first_modules(path):
    module, _, name = path.rpartition(".")
    package = importlib.import_module(path.partition(".")[0])
    assert getattr(importlib.import_module(module), name) is getattr(package, name)


@pytest.mark.parametrize("name", ["sensitivity", "shipping", "speed"])
def test_the_maintenance_commands_run_by_their_short_names(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "unknown"])
    with pytest.raises((SystemExit, ValueError), match=r"^2$|unknown preset"):
        runpy.run_module(f"dpe_bench.{name}", run_name="__main__")
