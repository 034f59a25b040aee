import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

import dpe_gym
from dpe_gym import Scenario, load_scenario
from dpe_gym.scenarios.traces import Traces
from dpe_gym.scenarios.windows import Windows, most_users
from tests.helpers import DATA

SHORT = DATA / "inputs" / "trace_long.csv"


def write_trace(path, rows):
    path.write_text("user,time,x,y\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def random_traces(seed):
    rng = np.random.default_rng(seed)
    times = [np.unique(rng.integers(0, 3000, rng.integers(1, 40))) for _ in range(rng.integers(1, 6))]
    time_s = np.concatenate(times)
    first_fix = np.cumsum([0, *map(len, times)])
    position_m = rng.uniform(0, 1000, (len(time_s), 2))
    return Traces(tuple(map(str, range(len(times)))), first_fix, time_s - time_s.min(), position_m)


def is_present(traces, user, now, max_gap_s):
    times = traces.time_s[traces.first_fix[user] : traces.first_fix[user + 1]]
    between = (times[:-1] < now) & (now < times[1:]) & (np.diff(times) <= max_gap_s)
    return now in times or between.any()


@pytest.fixture(scope="module")
def clocks(tmp_path_factory):
    """Users come and go, and a user's x is the time while its y is its number."""
    rows = [(user, t, t, user) for user in range(20) for t in range(user * 500, user * 500 + 3000, 20)]
    path = write_trace(tmp_path_factory.mktemp("traces") / "clocks.csv", rows)
    return load_scenario("commute", traces_file=path, n_users=4, episode_length=8)


@pytest.mark.parametrize("seed", range(12))
def test_windows_and_samples_match_brute_force(seed):
    traces, n_slots, max_gap_s = random_traces(seed), 1 + seed % 5, 100
    users, times = np.arange(len(traces.names)), np.arange(101) * 30.0
    present = np.array([[is_present(traces, user, now, max_gap_s) for user in users] for now in times])
    position, sampled = traces.sample(users[None], times[None], max_gap_s)
    assert (sampled[0] == present).all()
    for user in users:
        own = slice(*traces.first_fix[user : user + 2])
        expected = np.interp(times, traces.time_s[own], traces.position_m[own, 0])
        np.testing.assert_allclose(position[0, present[:, user], user, 0], expected[present[:, user]])

    starts = range(max(np.flatnonzero(present.any(axis=1))[-1] + 2 - n_slots, 1))
    counts = np.array([present[start : start + n_slots].any(axis=0).sum() for start in starts])
    assert most_users(traces.spells(30, max_gap_s), n_slots) == counts.max()
    for n_users in range(1, counts.max() + 1):
        windows = Windows(traces, 30, max_gap_s, n_slots, n_users)
        firsts = [windows.first_slot(number) for number in range(windows.count)]
        assert firsts == np.flatnonzero(counts >= n_users).tolist()
        if windows.stretches:
            training, validation, test = ([firsts[number] for number in part] for part in windows.stretches)
            assert training[-1] + n_slots < validation[0] - 1 and validation[-1] + n_slots < test[0] - 1


def test_training_validation_and_tests_share_no_time(clocks):
    def times(first_seed):
        episodes = [clocks.sample_episode(first_seed + seed) for seed in range(60)]
        return np.concatenate(
            [episode.user_position_m[..., 0][episode.data_bits > 0] for episode in episodes]
        )

    training, validation, test = times(0), times(2**40), times(2**41)
    assert training.max() < validation.min() and validation.max() < test.min()
    assert np.ptp(training) > 2 * np.ptp(test) > 2000


def test_an_episode_has_distinct_users_who_are_present_in_it(clocks):
    for seed in range(20):
        episode = clocks.sample_episode(seed)
        assert len(set(episode.user_names)) == 4 and episode.data_bits.any(axis=0).all()
        assert episode.user_position_m[0, :, 1].tolist() == list(map(float, episode.user_names))


def test_a_user_is_idle_outside_its_trace_and_in_long_gaps(tmp_path):
    rows = [
        ("a", 0, 0, 0),
        ("a", 60, 120, 0),
        ("a", 180, 600, 0),
        ("a", 210, 630, 0),
        ("b", 45, 0, 9),
        ("b", 105, 0, 69),
    ]
    path = write_trace(tmp_path / "t.csv", rows)
    episode = load_scenario("commute", traces_file=path, max_gap_s="1 min").sample_episode()
    assert (episode.data_bits.T > 0).tolist() == [[1, 1, 1, 0, 0, 0, 1, 1], [0, 0, 1, 1, 0, 0, 0, 0]]
    assert episode.user_position_m[:, 0, 0].tolist() == [0, 60, 120, 120, 120, 120, 600, 630]
    assert episode.user_velocity_mps[:, 0, 0].tolist() == [0, 2, 2, 0, 0, 0, 0, 1]
    assert load_scenario("commute", traces_file=path).sample_episode().data_bits[:, 0].all()


def test_velocity_does_not_give_away_a_turn(tmp_path):
    path = write_trace(tmp_path / "t.csv", [("a", 0, 0, 0), ("a", 30, 300, 0), ("a", 60, 300, 300)])
    velocity = load_scenario(traces_file=path).sample_episode().user_velocity_mps
    assert velocity[:, 0].tolist() == [[0, 0], [10, 0], [0, 10]]


def test_a_short_trace_plays_but_has_no_held_out_episodes():
    env = gym.make("DPEMobility-v0", traces_file=SHORT)
    env.reset(seed=0)
    assert [env.step(env.action_space.sample())[3] for _ in range(5)] == [False] * 4 + [True]
    with pytest.raises(ValueError, match=r"too short to split.*need 19 slots, and the traces have 5"):
        load_scenario("commute", traces_file=SHORT).sample_episode(2**41)


def test_servers_are_drawn_round_the_trace(tmp_path):
    path = write_trace(tmp_path / "t.csv", [("a", t, 5e5 + t, 5e6) for t in range(0, 601, 30)])
    servers = load_scenario("commute", traces_file=path).sample().server_position_m
    assert np.linalg.norm(servers - [5e5 + 300, 5e6], axis=1).max() <= 300


def test_the_envs_play_the_sampled_episode(clocks):
    env, batch = (
        gym.make("DPEMobility-v0", scenario=clocks),
        gym.make_vec("DPEMobility-v0", 2, scenario=clocks),
    )
    env.reset(seed=3)
    batch.reset(seed=[5, 3])
    action = np.zeros(env.action_space.shape, np.float32)
    allocations, rewards = [], []
    for _ in range(8):
        allocations.append(env.unwrapped.decode(action))
        observation, reward, *_ = env.step(action)
        np.testing.assert_allclose(batch.step(np.stack([action, action]))[0][1], observation, atol=1e-6)
        assert observation in env.observation_space
        rewards.append(reward)
    scores = dpe_gym.evaluate_episode(clocks.sample_episode(3), allocations)
    np.testing.assert_allclose(rewards, [score.dpe for score in scores])


def test_a_scenario_holds_its_traces_whole(clocks):
    document = json.loads(json.dumps(clocks.to_dict()))
    for copy in (Scenario.from_dict(document), load_scenario(document), pickle.loads(pickle.dumps(clocks))):
        assert copy == clocks and copy.sample_episode(1) == clocks.sample_episode(1)
    traces = clocks.traces
    moved = Traces(traces.names, traces.first_fix, traces.time_s, traces.position_m + 1e-6)
    assert load_scenario(clocks, traces=moved) != clocks
    document["traces"]["names"].pop()
    with pytest.raises(ValueError, match=r"traces\.first_fix"):
        Scenario.from_dict(document)
