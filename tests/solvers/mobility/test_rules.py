import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import solvers
from dpe_gym import Episode, evaluate, load_scenario
from dpe_gym.model.episode import PER_SLOT, Playback
from dpe_gym.scenarios.mean_gains import mean_gain_of
from solvers.mobility.forecast import Extrapolation
from solvers.table import TABLE
from tests.helpers import sample


def decisions(method, episode, count, scenario):
    """Through the env, which holds the whole episode."""
    env = gym.make("DPEMobility-v0", scenario=scenario)
    policy, found = solvers.policy(method, scenario), []
    observation, _ = env.reset(options={"episode": episode})
    policy.reset()
    for _ in range(count):
        found.append((observation.tolist(), policy.allocate(env.unwrapped.instance)))
        observation = env.step(env.unwrapped.encode(found[-1][1]))[0]
    return found


@pytest.mark.parametrize("method", [name for name, row in TABLE.items() if "mobility" in row])
def test_no_decision_changes_with_the_future(method):
    scenario = load_scenario("festival", n_users=5, n_servers=2, episode_length=8)
    episode, other = scenario.sample_episode(0), scenario.sample_episode(1)
    spliced = {
        name: np.concatenate([getattr(episode, name)[:3], getattr(other, name)[3:6]]) for name in PER_SLOT
    }
    first, second = (
        decisions(method, one, 4, scenario) for one in (episode, dataclasses.replace(episode, **spliced))
    )
    assert first[:3] == second[:3] and first[3] != second[3]


def crossing(speed_mps):
    """One user who passes from server 0 to server 1, without fading."""
    scenario = load_scenario("commute", fading=False, n_users=1, n_servers=2, radius_m=3000)
    east = -1500 + speed_mps * 30 * np.arange(20)
    servers = np.array([[-1000.0, 0], [1000, 0]])
    gain = 10 ** -(12.81 + 3.76 * np.log10(np.abs(east[:, None, None] - servers[:, 0]).clip(10) / 1000))
    moving = {
        "user_position_m": np.outer(east, [1, 0])[:, None],
        "user_velocity_mps": np.tile([speed_mps, 0], (20, 1, 1)),
    }
    fixed = {"first_server": [0], "state_bits": 4e8, "slot_s": 30, "server_position_m": servers}
    return scenario, Episode(gain=gain, data_bits=np.full((20, 1), 1e7), **moving, **fixed)


def servers_of(episode, policy):
    playback, found = Playback(episode), []
    while not playback.done:
        found.append(int(policy.allocate(playback.instance).server[0]))
        playback.advance(found[-1:])
    return found


def test_each_rule_moves_when_it_should():
    scenario, episode = crossing(5)
    lead_db = 10 * np.log10(episode.gain[:, 0, 1] / episode.gain[:, 0, 0])
    assert servers_of(episode, solvers.policy("stay", scenario)) == [0] * 20
    assert servers_of(episode, solvers.policy("a3", scenario, margin_db=7)) == (lead_db > 7).tolist()
    assert (
        servers_of(episode, solvers.policy("hysteresis", scenario, margin=1e-9)) == (lead_db > 1e-6).tolist()
    )
    assert sum(servers_of(episode, solvers.policy("hysteresis", scenario, margin=0.5))) < sum(lead_db > 0)
    best = [allocation.server[0] for allocation in solvers.hindsight(episode).allocations]
    assert abs(sum(servers_of(episode, solvers.policy("lookahead", scenario, horizon=8))) - sum(best)) <= 1


def test_without_a_state_lookahead_is_the_per_slot_optimum():
    scenario = load_scenario("commute", state_bits=0)
    instance = scenario.sample(0)
    best, ours = solvers.solve(instance), solvers.policy("lookahead", scenario).allocate(instance)
    assert evaluate(instance, ours).server_dpe == pytest.approx(best.server_dpe, rel=3e-3)


def test_the_forecast_beats_a_straight_line_and_knows_the_sessions():
    scenario = load_scenario("commute", n_users=3000, active_share=0.7, session_slots=5, fading=False)
    episode = scenario.sample_episode(0)
    now = {name: getattr(episode, name)[30] for name in PER_SLOT}
    instance = dataclasses.replace(Playback(episode).instance, **now)
    straight = instance.user_position_m + 12 * 30 * instance.user_velocity_mps
    rival = mean_gain_of(dataclasses.replace(instance, user_position_m=straight), scenario)
    errors = [
        np.mean(np.log(guess / episode.gain[42]) ** 2)
        for guess in (Extrapolation(scenario, 12).gains(instance)[-1], rival)
    ]
    assert errors[0] < 0.6 * errors[1]
    presence, active = Extrapolation(scenario, 3).presence(instance), episode.data_bits[31:34] > 0
    for users in (instance.data_bits > 0, instance.data_bits == 0):
        assert presence[:, users].mean(axis=1) == pytest.approx(active[:, users].mean(axis=1), abs=0.05)


def test_bad_use_is_refused_by_name():
    for method, arguments, message in (
        ("hindsight", {}, "no policy"),
        ("lookahed", {}, "did you mean 'lookahead'"),
        ("a3", {"margin": 1}, "unknown a3 option 'margin'"),
        ("stay", {"scenario": "hotspot"}, "needs a mobility scenario"),
        ("a3", {"margin_db": -1}, "margin_db is -1"),
        ("lookahead", {"horizon": 0}, "horizon is 0"),
    ):
        with pytest.raises(ValueError, match=message):
            solvers.policy(method, **arguments).allocate(sample("commute"))
    with pytest.raises(ValueError, match="no host"):
        solvers.policy("stay").allocate(sample())


def test_on_traces_the_forecast_is_fitted_and_knows_nothing_of_later_windows(tmp_path):
    def circling(name, late_radius_m):
        """Once round in 8 slots, so that a straight line is a poor guess."""
        rows = [
            f"u{user},{30 * slot},{radius * np.cos(angle)},{radius * np.sin(angle)}"
            for user in range(4)
            for slot in range(200)
            for angle, radius in [(np.pi * (slot / 4 + user / 2), 500 if slot < 150 else late_radius_m)]
        ]
        (tmp_path / name).write_text("\n".join(["user,time,x,y", *rows]))
        return load_scenario("commute", traces_file=tmp_path / name, episode_length=12, fading=False)

    scenario = circling("same.csv", 500)
    episode = scenario.sample_episode(2**41)
    forecast, other = Extrapolation(scenario, 8), Extrapolation(circling("other.csv", 400), 8)
    ahead = forecast.gains(Playback(episode).instance)
    np.testing.assert_allclose(ahead, episode.gain[1:9], rtol=1e-3)
    np.testing.assert_allclose(forecast.movement, other.movement, atol=1e-3)
