import dataclasses
import pickle

import numpy as np
import pytest

import dpe_gym
import solvers
from dpe_bench import benchmark
from dpe_gym import load_scenario
from dpe_gym.model.episode import PER_SLOT, Playback
from dpe_gym.model.rollout import slots_of
from solvers import cache
from solvers.mobility import learned_mpc, rules
from solvers.mobility.calibration import _play_slot
from solvers.mobility.paths import bound_and_paths
from solvers.mobility.radio_map import RadioMap
from solvers.mobility.trajectories import METRICS, STEP, Trajectories, TrajectoryLibrary

CHANNEL_CALLS = []


def circling(rng, scenario, n_slots):
    """Once round in 12 slots, in either direction."""
    turn = rng.choice([-1, 1], scenario.n_users) * np.arange(n_slots)[:, None] / 12
    angle = 2 * np.pi * (rng.random(scenario.n_users) + turn)
    return 1000 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def wall(rng, scenario, users, servers):
    """20 dB less across a line through the centre, which each episode draws anew."""
    CHANNEL_CALLS.append(1)
    normal = rng.normal(size=2)
    crosses = (users @ normal)[..., None] * (servers @ normal) < 0
    return dpe_gym.worlds.path_loss(rng, scenario, users, servers) * np.where(crosses, 0.01, 1)


def coming_and_going(rng, scenario, n_slots):
    position = circling(rng, scenario, n_slots)
    return np.where(position[..., :1] > 300, np.nan, position)


def short_range(rng, scenario, users, servers):
    gain = dpe_gym.worlds.path_loss(rng, scenario, users, servers)
    return gain * (gain > 1e-13)


WORLD = load_scenario(
    "commute", movement=circling, channel=wall, n_users=10, n_servers=3, episode_length=16, state_bits=7e8
)


@pytest.fixture(scope="module", autouse=True)
def few_episodes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learned_mpc, "_MOST_TRAINING_EPISODES", 12)
        patch.setattr(learned_mpc, "_MOST_VALIDATION_EPISODES", 3)
        yield


def servers_of(policy, episode):
    return [slot.allocation.server.tolist() for slot in slots_of(policy, episode)]


def server_dpe(policy, episode):
    return sum(slot.server_dpe for slot in dpe_gym.rollout(policy, episode))


def test_it_beats_lookahead_in_a_world_with_structure():
    episodes = [WORLD.sample_episode(seed) for seed in range(3)]
    ours, theirs = (
        sum(server_dpe(solvers.policy(name, WORLD), episode) for episode in episodes)
        for name in ("learned_mpc", "lookahead")
    )
    assert 1.01 * theirs < ours < sum(solvers.hindsight(episode).server_dpe for episode in episodes) * 1.01


def test_it_sees_neither_the_future_nor_the_channel():
    episode, other = WORLD.sample_episode(0), WORLD.sample_episode(1)
    spliced = {
        name: np.concatenate([getattr(episode, name)[:9], getattr(other, name)[9:]]) for name in PER_SLOT
    }
    policy = solvers.policy("learned_mpc", WORLD)
    CHANNEL_CALLS.clear()
    first, second = servers_of(policy, episode), servers_of(policy, dataclasses.replace(episode, **spliced))
    assert first[:9] == second[:9] and first[9:] != second[9:]
    assert not CHANNEL_CALLS


@pytest.mark.parametrize("fixed", [{}, {"server_position_m": [[-900, 0], [900, 0], [0, 900]]}])
def test_it_plays_the_same_when_reused_without_reset_asked_twice_or_pickled(fixed):
    scenario = load_scenario(WORLD, movement="gauss_markov", episode_length=8, **fixed)
    policy, episode = solvers.policy("learned_mpc", scenario), scenario.sample_episode(0)
    expected = [slot.allocation for slot in slots_of(policy, episode)]
    dpe_gym.rollout(policy, scenario.sample_episode(1))
    playback = Playback(episode)
    for slot, allocation in enumerate(expected):
        if slot == 3:
            policy = pickle.loads(pickle.dumps(policy))
        assert policy.allocate(playback.instance) == policy.allocate(playback.instance) == allocation
        playback.advance(allocation.server)
    assert policy._rule._last.forecaster._n_slots == 8


def test_the_fit_repeats_and_is_cached_by_what_the_scenario_draws(tmp_path, monkeypatch):
    monkeypatch.setenv("DPE_CACHE_DIR", str(tmp_path))
    scenario = load_scenario(WORLD, episode_length=4)
    fitted = cache.fit_cached("learned_mpc", scenario)
    (path,) = tmp_path.glob("*/*.json")
    path.write_text(path.read_text().replace('"margin": ', '"margin": 1'))
    assert cache.fit_cached("learned_mpc", scenario) == fitted

    monkeypatch.setattr(learned_mpc, "fit", lambda scenario: {"fitted": "again"})
    assert cache.fit_cached("learned_mpc", load_scenario(WORLD, episode_length=4)) == fitted
    monkeypatch.setattr(wall, "__code__", short_range.__code__)
    assert cache.fit_cached("learned_mpc", load_scenario(WORLD, episode_length=4)) == {"fitted": "again"}


def test_without_training_data_or_positions_it_says_so_and_plays_as_lookahead(tmp_path):
    rows = [f"u{user},{30 * slot},{90 * slot},{300 * user}" for user in range(3) for slot in range(10)]
    (tmp_path / "short.csv").write_text("\n".join(["user,time,x,y", *rows]))
    short = load_scenario("commute", traces_file=tmp_path / "short.csv", episode_length=6, state_bits=1e8)
    blind = dataclasses.replace(WORLD.sample_episode(0), user_position_m=None, user_velocity_mps=None)
    for scenario, episode, cause in (
        (short, short.sample_episode(0), "too short"),
        (WORLD, blind, "positions"),
    ):
        with pytest.warns(UserWarning, match=f"played as lookahead: .*{cause}"):
            ours = servers_of(solvers.policy("learned_mpc", scenario), episode)
        assert ours == servers_of(solvers.policy("lookahead", scenario), episode)
    with pytest.warns(UserWarning, match="played as lookahead"):
        results = benchmark("learned_mpc", WORLD, tests=[blind], daur=False, progress=False)
    assert "played as lookahead" in results.markdown() and "training episodes" in results.markdown()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fields",
    [
        {"movement": coming_and_going, "channel": short_range},
        {"active_share": 0.2, "channel": "shadowing"},
        {"server_position_m": [[500_000, 4e6], [501_000, 4e6]], "channel": "shadowing"},
        {"min_speed_mps": 0, "max_speed_mps": 0, "fading": False},
        {"n_servers": 1, "n_users": 1, "episode_length": 2},
        {"state_bits": 0},
        {"state_bits": 1e11},
        {"data_bits": 0, "channel": "shadowing"},
    ],
)
def test_unusual_worlds_are_played_about_as_well_as_by_lookahead(fields):
    small = {"n_users": 4, "n_servers": 2, "episode_length": 6, "state_bits": 4e8}
    scenario = load_scenario("commute", **small | fields)
    episode = scenario.sample_episode(0)
    ours, theirs = (
        server_dpe(solvers.policy(name, scenario), episode) for name in ("learned_mpc", "lookahead")
    )
    assert ours >= 0.9 * theirs


def test_the_library_follows_a_circle_and_knows_who_leaves():
    scenario = load_scenario("commute", movement=coming_and_going, episode_length=24)
    episodes = [scenario.sample_episode(seed) for seed in range(13)]
    library = TrajectoryLibrary(Trajectories(scenario, episodes[1:], 4), METRICS[0])
    held_out = Trajectories(scenario, episodes[:1], 4)
    examples = held_out.active_examples(200)
    examples = examples[np.abs(held_out.states[examples, STEP]) > 0]
    positions, activity = library.sample(held_out.states[examples], held_out.active[examples])
    true_positions, true_activity = held_out.following(examples)
    assert np.median(np.abs(positions - true_positions.T)[:, true_activity.T]) < 130  # a step is 520 m
    assert np.mean(activity == true_activity.T) > 0.95 > 0.8 > true_activity.mean()


def test_the_radio_map_keeps_near_measurements_and_falls_back_on_the_mean():
    radio_map = RadioMap(np.array([0, 6400 + 6400j]), n_servers=1)
    radio_map.add(np.array([1000 + 1000j, 1000 + 5000j]), np.array([[-2.0], [-4.0]]))
    mean, short_range_map, *_ = map(np.log, radio_map.factors(np.array([1010 + 1000j, 1000 + 5010j, 6000])))
    assert mean == pytest.approx(-3) and short_range_map.ravel() == pytest.approx([-2, -4, -3], abs=0.05)


def test_play_at_fixed_prices_earns_what_the_planners_best_paths_do():
    scenario = load_scenario("commute", fading=False, data_bits=1e7, episode_length=20, state_bits=1.5e9)
    episode = scenario.sample_episode(0)
    horizon = rules.forecast_horizon(
        Playback(episode).instance, scenario, episode.gain[1:], np.ones((19, 30))
    )
    prices = np.full((20, 4, 2), 0.5)
    bound, _ = bound_and_paths(horizon, prices, np.zeros((30, 4)), 0.01)
    host, wait_s, earned = episode.first_server[None].copy(), np.zeros((1, 30)), np.zeros(1)
    for slot in range(20):
        rest = horizon._replace(links=horizon.links[slot:], delay_cost=horizon.delay_cost[slot:])
        _play_slot(rest, prices[0], np.zeros(1), np.ones((1, 20)), host, wait_s, earned)
    assert earned[0] / horizon.unit == pytest.approx(bound - prices.sum(), rel=0.01)
    assert np.any(host != episode.first_server)
