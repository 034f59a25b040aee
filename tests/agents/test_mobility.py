import dataclasses

import pytest

import agents
import dpe_gym
import solvers
from agents import saving
from agents.settings import load_settings
from dpe_gym import load_scenario
from tests.helpers import ROOT, read_csv

SMALL = load_scenario("commute", n_users=6, n_servers=3, episode_length=5)


def play(policy, episode):
    """The server DPE."""
    return sum(slot.server_dpe for slot in dpe_gym.rollout(policy, episode))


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
