"""What gnn_mobile learns of a world as it plays, and what it must not know."""

import dataclasses
import json

import numpy as np
import pytest

import agents
import dpe_gym
from agents import saving
from agents.gnn_mobile.memory import Memory
from agents.gnn_mobile.sampling import random_world, with_unequal_servers
from agents.gnn_mobile.slots import Slots
from agents.table import AGENTS
from dpe_bench.maintenance import transfer, transfer_worlds
from dpe_gym import load_scenario
from dpe_gym.model.rollout import slots_of
from dpe_gym.worlds import path_loss
from tests.helpers import read_csv


def remembered(scenario, n_slots=40):
    envs, memory = dpe_gym.DPEMobilityVectorEnv(1, scenario), Memory(scenario)
    envs.reset(seed=0)
    for _ in range(n_slots):
        envs.step(np.zeros(envs.action_space.shape))
        memory.see(Slots.of_engine(envs.engine))
    return memory, envs


def held(memory, name):
    return (memory.columns()[name].item() + 2) / 3


def straight(rng, scenario, n_slots):
    return rng.normal(0, 500, (1, 100, 2)) + np.arange(n_slots)[:, None, None] * rng.normal(
        0, 30, (1, 100, 2)
    )


def brownian(rng, scenario, n_slots):
    return rng.normal(0, 100, (n_slots, 100, 2)).cumsum(axis=0)


def steeper(rng, scenario, users, servers):
    return 1e3 * path_loss(rng, scenario, users, servers) ** 1.25


def flickering(rng, scenario, users, servers):
    """The logarithm of the shadowing is an autoregression with the coefficient 0.8."""
    level = rng.standard_normal((*users.shape[:2], len(servers)))
    for slot in range(1, len(level)):
        level[slot] = 0.8 * level[slot - 1] + 0.6 * level[slot]
    return path_loss(rng, scenario, users, servers) * np.exp(level)


@pytest.mark.parametrize(("movement", "expected"), [(straight, 1), (brownian, 0)])
def test_it_measures_how_well_headings_hold(movement, expected):
    memory, _ = remembered(load_scenario("commute", n_users=100, movement=movement))
    assert held(memory, "heading_held_4") == pytest.approx(expected, abs=0.05)


def test_it_measures_how_fast_shadowing_fades():
    memory, _ = remembered(load_scenario("commute", n_users=100, channel=flickering))
    assert [held(memory, f"shadow_held_{lag}") for lag in (1, 4)] == pytest.approx([0.8, 0.8**4], abs=0.06)


def test_its_forecast_learns_a_path_loss_that_the_scenario_does_not_state():
    memory, envs = remembered(load_scenario("commute", n_users=100, movement=straight, channel=steeper))
    forecast = memory.levels_if_straight(np.array(10.0))
    for _ in range(10):
        envs.step(np.zeros(envs.action_space.shape))
    np.testing.assert_allclose(forecast, np.log(envs.engine.mean_gain), atol=0.05)


def servers_chosen(agent, episode):
    return [allocation.server.tolist() for _, allocation, _ in slots_of(agent, episode)]


def test_no_decision_depends_on_the_future_the_episodes_length_or_an_earlier_episode():
    short, long = (load_scenario("streets", episode_length=length, state_bits=4e8) for length in (12, 24))
    episode, agent = long.sample_episode(0), agents.load("gnn_mobile", short)
    names = "gain", "mean_gain", "data_bits", "user_position_m", "user_velocity_mps"
    start = dataclasses.replace(episode, **{name: getattr(episode, name)[:12] for name in names})
    whole = servers_chosen(agents.load("gnn_mobile", long), episode)
    servers_chosen(agent, short.sample_episode(1))
    assert servers_chosen(agent, start) == whole[:12] and whole[0] != whole[11]


def test_a_program_that_never_calls_reset_or_asks_twice_gets_the_same():
    class Careless:
        agent = agents.load("gnn_mobile")

        def allocate(self, instance):
            self.agent.allocate(instance)
            return self.agent.allocate(dataclasses.replace(instance))

    for fields in ({"n_users": 8}, {}, {"radius_m": 900}):
        episode = load_scenario("commute", episode_length=12, state_bits=4e8, **fields).sample_episode(0)
        assert servers_chosen(Careless(), episode) == servers_chosen(agents.load("gnn_mobile"), episode)


def test_training_draws_every_built_in_model_and_nothing_of_the_transfer_suite():
    rng = np.random.default_rng(0)
    worlds = [random_world(8, rng) for _ in range(200)]
    models = {model for world in worlds for model in (world.movement, world.channel)}
    assert {None, "street_grid", "gauss_markov", "shadowing"} <= models
    assert all(getattr(model, "__module__", "") != transfer_worlds.__name__ for model in models)
    suite = {world.name: world for world in transfer_worlds.transfer_worlds({})}
    assert max(world.max_speed_mps for world in worlds) < suite["highways"].max_speed_mps
    for field in ("server_cpu_hz", "link_bps"):
        *trained, tested = (
            np.max(one) / np.min(one) for one in (getattr(w, field) for w in [*worlds, suite["unequal"]])
        )
        assert max(trained) < tested
    assert all(world.traces is None and world.n_servers < 16 for world in worlds)


def test_the_transfer_table_pairs_the_agent_with_the_best_rule():
    def world(mpc_lead):
        rule, best = np.array([8.0, 9.0]), np.full(2, 10.0)
        return transfer.WorldResult("world", "stay", rule, rule + mpc_lead, rule + 0.5, best, best / 2)

    mean = transfer.table_of("agent", [world(0.75), world(-0.25)]).rows[-1]
    assert mean[2:] == ["0.7000", "0.7500", "0.0500 [0.0500, 0.0500]", "0.8000", "0.0250 [0.0250, 0.0250]"]


@pytest.mark.parametrize(
    ("name", "preset"), [("gnn", "paper"), ("gnn_mobile", "commute"), ("gnn_tasks", "sensors")]
)
def test_fine_tuning_starts_from_the_shipped_weights_and_resumes(dpe, tmp_path, name, preset):
    small = "--field n_users=4 --field episode_length=2 --set validation_instances=1 --set learning_rate=1e-9"
    dpe(f"train --from {name} --scenario {preset} {small} --steps 2 --out run")
    dpe("train --resume --steps 4 --out run")
    shipped, tuned = (agents.load(source).network.state_dict() for source in (name, tmp_path / "run"))
    assert all((shipped[key] - tuned[key]).abs().max() < 1e-6 for key in shipped)
    assert f"--from {name}" in saving.read_description(tmp_path / "run")["command"]
    assert json.loads((tmp_path / "run/agent.json").read_text())["from"] == name
    assert float(read_csv(tmp_path / "run/progress.csv")[0]["validation_score"]) > 0.5


@pytest.mark.parametrize(("field", "ratio"), [("server_cpu_hz", 30), ("bandwidth_hz", 25), ("link_bps", 20)])
def test_unequal_servers_span_the_manuals_range_and_no_more(field, ratio):
    rng, commute = np.random.default_rng(0), load_scenario("commute")
    values = np.array([getattr(with_unequal_servers(commute, rng), field) for _ in range(100)])
    assert 0.8 * ratio < (values.max(1) / values.min(1)).max() <= ratio
    assert np.exp(np.log(values).mean()) == pytest.approx(np.mean(getattr(commute, field)), rel=0.15)


def test_without_a_scenario_it_trains_on_in_random_worlds(tmp_path, monkeypatch):
    tiny = {"preset": "commute", "n_users": 3, "episode_length": 2}
    row = AGENTS["gnn_mobile"]._replace(validation=(tiny,), wider_validation=())
    monkeypatch.setitem(AGENTS, "gnn_mobile", row)
    agents.train(start_from="gnn_mobile", out=tmp_path, steps=64, validation_instances=1, progress=False)
    description = saving.read_description(tmp_path)
    assert description["scenario"] is None and description["trained_steps"] == 64


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--from ppo --scenario paper", "one of gnn, gnn_mobile, gnn_tasks"),
        ("--from gnn_mobile --algo ippo --scenario commute", "leave algo out"),
        ("--from gnn_mobile --scenario commute --set width=8", "width was 48, now 8"),
        ("--from gnn_mobile --scenario sensors", "on the tasks scenario"),
    ],
)
def test_what_cannot_be_fine_tuned_is_refused(dpe, flags, message):
    assert message in dpe(f"train {flags}", code=2).err
