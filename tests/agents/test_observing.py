"""Agents observe through the scenario that they play."""

import json

import numpy as np
import pytest

import agents
import dpe_gym
import solvers
from agents.saving import shipped_folder
from dpe_bench import benchmark, cli, suite
from dpe_gym import load_scenario

SERVERS = np.array([[-700.0, -700], [700, -700], [-700, 700], [700, 700]])
ON_A_MAP = load_scenario("commute", name="map", episode_length=12, server_position_m=SERVERS + 5e4)
LARGE_TASKS = load_scenario(name="large", min_data_bits=4e7, max_data_bits=16e7)


def earned_by_each_route(name, preset, scenario):
    """The benchmark's DPE for the name, the folder, and objects loaded with and without the scenario."""
    folder = shipped_folder(name, preset, None)
    plain = agents.load(folder)
    before = dict(vars(plain))
    methods = {"name": name, "folder": folder, "plain": plain, "loaded": agents.load(name, scenario)}
    results = benchmark(methods, scenario, instances=1, daur=False, progress=False)
    assert all(value is before[key] for key, value in vars(plain).items())
    return [row["dpe"] for row in results.rows if row["method"] in methods]


@pytest.mark.parametrize("name", ["ppo", "ippo"])
def test_a_mobile_agent_earns_what_predict_earns_in_the_env(name):
    agent, env = agents.load(name, "commute"), solvers.ExactResources(dpe_gym.DPEMobilityEnv(ON_A_MAP))
    observation, rewards = env.reset(options={"episode": suite(ON_A_MAP, 1)[0]})[0], []
    loaded = agents.load(name, ON_A_MAP)
    for _ in range(12):
        servers = agent.predict(observation.reshape(30, -1) if name == "ippo" else observation)[0]
        assert (loaded.allocate(env.unwrapped.instance).server == servers).all()
        observation, reward, *_ = env.step(servers)
        rewards.append(reward)
    assert earned_by_each_route(name, "commute", ON_A_MAP) == pytest.approx([np.mean(rewards)] * 4, rel=1e-6)


def test_a_static_agent_earns_what_predict_earns_in_the_env():
    env = dpe_gym.DPEEnv(LARGE_TASKS)
    observation, _ = env.reset(options={"instance": suite(LARGE_TASKS, 1)[0]})
    reward = env.step(agents.load("ppo").predict(observation)[0])[1]
    assert earned_by_each_route("ppo", "paper", LARGE_TASKS) == pytest.approx([reward] * 4, rel=1e-6)


def test_gnn_mobile_gets_the_slot_length_and_path_loss_by_every_route():
    scenario = load_scenario("commute", episode_length=12, slot_s=5, path_loss_db_per_decade=30)
    slots = dpe_gym.rollout(agents.load("gnn_mobile", scenario), suite(scenario, 1)[0])
    expected = np.mean([slot.dpe for slot in slots])
    assert earned_by_each_route("gnn_mobile", "commute", scenario) == pytest.approx([expected] * 4)


def test_a_file_without_a_scenario_is_observed_as_in_training(tmp_path, capsys):
    brief = {"steps": 64, "n_envs": 8, "batch_size": 64, "validation_instances": 1}
    agent, instance = (
        agents.train("ppo", LARGE_TASKS, out=tmp_path, progress=False, **brief),
        LARGE_TASKS.sample(0),
    )
    (path := tmp_path / "instance.json").write_text(json.dumps(instance.to_dict()))
    cli.app(["solve", str(path), "--method", str(tmp_path), "--json"], standalone_mode=False)
    expected = dpe_gym.evaluate(instance, agent.allocate(instance)).dpe
    assert json.loads(capsys.readouterr().out)["dpe"] == pytest.approx(expected, rel=1e-9)
