"""The statistics of the built-in movement and channel models."""

import numpy as np
import pytest
from scipy import stats

from dpe_gym import load_scenario, worlds


def formula(users, servers):
    km = np.linalg.norm(users[..., None, :] - servers, axis=-1).clip(10) / 1000
    return 10 ** -(12.81 + 3.76 * np.log10(km))


def shadowing_db(places, n_maps, **fields):
    """(maps, places, 4)"""
    scenario, servers = load_scenario("streets", **fields), np.zeros((4, 2))
    gains = [
        worlds.shadowing(np.random.default_rng(seed), scenario, places[None], servers)[0]
        for seed in range(n_maps)
    ]
    return 10 * np.log10(gains / formula(places, servers))


def test_path_loss_is_the_formula():
    users, servers = np.random.default_rng(0).uniform(-900, 900, (2, 5, 7, 2))
    users[0, 0] = servers[0, 0]
    found = worlds.path_loss(None, load_scenario(), users, servers[0])
    np.testing.assert_allclose(found, formula(users, servers[0]), rtol=1e-12)


@pytest.mark.parametrize(("spread", "distance"), [(6, 50), (8, 200)])
@pytest.mark.parametrize("origin", [0, 5e6])
def test_shadowing_is_log_normal_with_exponential_correlation(spread, distance, origin):
    lags = distance * np.array([0, 0.1, 0.5, 1, 2, 5])
    places = origin + np.outer(lags, [0.6, 0.8])
    levels = shadowing_db(places, 3000, shadowing_db=spread, shadowing_distance_m=distance)
    by_place = levels.transpose(1, 0, 2).reshape(len(lags), -1)
    assert by_place.std(axis=1) == pytest.approx(spread, rel=0.04)
    assert stats.kstest(by_place[0], "norm", (0, spread)).pvalue > 0.01
    assert np.corrcoef(by_place)[0] == pytest.approx(np.exp(-lags / distance), abs=0.04)
    assert np.corrcoef(levels[:, 0].T) == pytest.approx(np.eye(4), abs=0.1)


def test_one_map_has_those_statistics_too():
    here = np.random.default_rng(0).uniform(-3000, 3000, (5000, 2))
    first, second = shadowing_db(np.concatenate([here, here + np.array([50, 0])]), 1)[0, :, 0].reshape(2, -1)
    assert first.std() == pytest.approx(6, rel=0.05)
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(np.exp(-1), abs=0.07)


def test_a_map_is_fixed_over_an_episode_and_does_not_depend_on_where_users_go_later():
    def to_and_fro(far):
        def movement(rng, scenario, n_slots):
            x = np.where(np.arange(n_slots) % 2, far, 100.0)
            return np.tile(np.column_stack([x, x])[:, None], (1, scenario.n_users, 1))

        return load_scenario("streets", movement=movement).sample_episode(0).mean_gain

    near, far = to_and_fro(300), to_and_fro(900)
    np.testing.assert_allclose(near[::2], np.broadcast_to(far[0, 0], near[::2].shape), rtol=1e-5)


def test_street_grid_keeps_to_the_streets_and_stops_at_junctions():
    scenario = load_scenario("streets", n_users=200, slot_s=1, episode_length=600, block_m=200, max_stop_s=40)
    position = scenario.sample_episode(0).user_position_m
    off_street = np.abs((position + 100) % 200 - 100)
    assert off_street.min(axis=2).max() < 1e-6 and np.abs(position).max() == pytest.approx(1000)
    speed = np.abs(np.diff(position, axis=0)).sum(axis=2)
    stopped = speed < 1e-9
    assert off_street[1:][stopped].max() < 1e-6
    top = speed.max(axis=0)
    assert 2.5 <= top.min() < 2.7 and 7.3 < top.max() <= 7.5
    # A leg takes block / speed, and a stop a quarter of the longest on average.
    assert stopped.mean() == pytest.approx(np.mean(10 / (10 + 200 / top)), abs=0.02)


def test_gauss_markov_has_its_memory_and_its_speeds():
    scenario = load_scenario("commute", movement="gauss_markov", n_users=500, radius_m=1e7, memory_s=90)
    speed = np.linalg.norm(scenario.sample_episode(0).user_velocity_mps[1:], axis=2)
    assert [speed.min(), speed.mean(), speed.max()] == pytest.approx([2.5, 5, 7.5], abs=0.05)
    for lag in (1, 3):
        correlation = np.corrcoef(speed[lag:].ravel(), speed[:-lag].ravel())[0, 1]
        assert correlation == pytest.approx(np.exp(-30 * lag / 90), abs=0.03)


@pytest.mark.parametrize("movement", ["street_grid", "gauss_markov", lambda *given: worlds.waypoints(*given)])
@pytest.mark.parametrize("fields", [{}, {"radius_m": 20}, {"min_speed_mps": 0, "max_speed_mps": 0}])
def test_users_stay_in_the_disc_round_the_servers(movement, fields):
    servers = [[7e5, 5e6], [7e5 + 10, 5e6]]
    scenario = load_scenario("commute", movement=movement, server_position_m=servers, **fields)
    episode = scenario.sample_episode(1)
    distance = np.linalg.norm(episode.user_position_m - np.mean(servers, axis=0), axis=2)
    assert distance.mean() / scenario.radius_m > 0.4 and distance.max() <= scenario.radius_m + 1e-6
    assert np.linalg.norm(episode.user_velocity_mps, axis=2).max() <= scenario.max_speed_mps + 1e-6
