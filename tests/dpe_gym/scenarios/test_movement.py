import numpy as np
import pytest

from dpe_gym import Scenario, load_scenario
from dpe_gym.model.episode import Playback


def test_users_keep_one_speed_and_head_straight_for_waypoints_in_the_disc():
    episode = load_scenario("commute", n_users=2000).sample_episode(0)
    position, velocity = episode.user_position_m, episode.user_velocity_mps
    speed = np.linalg.norm(velocity, axis=2)
    assert speed == pytest.approx(np.broadcast_to(speed[0], speed.shape))
    assert np.quantile(speed[0], [0, 0.5, 1]) == pytest.approx([2.5, 5, 7.5], abs=0.1)
    assert np.linalg.norm(position, axis=2).max() <= 1500
    step = np.diff(position, axis=0)
    part = (step * velocity[:-1]).sum(axis=2) / (30 * speed[:-1] ** 2)
    np.testing.assert_allclose(step, part[..., None] * 30 * velocity[:-1], atol=1e-6)
    turned = (velocity[1:] != velocity[:-1]).any(axis=2)
    assert part[~turned] == pytest.approx(1) and 0 < part[turned].min() < part[turned].max() < 1 + 1e-9
    waypoints = np.linalg.norm(position[1:][turned], axis=1)
    assert np.mean(waypoints < 750) == pytest.approx(0.25, abs=0.02)


def test_gains_follow_the_positions_with_new_fading_in_each_slot():
    episode = load_scenario("festival", n_users=300).sample_episode(1)
    km = (
        np.linalg.norm(episode.user_position_m[:, :, None] - episode.server_position_m, axis=3).clip(10)
        / 1000
    )
    mean = 10 ** -(12.81 + 3.76 * np.log10(km))
    fading = episode.gain / mean
    assert (fading.mean(), np.median(fading)) == pytest.approx((1, np.log(2)), rel=0.02)
    assert abs(np.corrcoef(fading[1:].ravel(), fading[:-1].ravel())[0, 1]) < 0.02
    assert (episode.first_server == mean[0].argmax(axis=1)).all()
    still = load_scenario("festival", n_users=300, fading=False).sample_episode(1)
    np.testing.assert_allclose(still.gain, mean, rtol=1e-12)


@pytest.mark.parametrize(("share", "session"), [(0.5, 16), (0.7, 4), (0.1, 1)])
def test_sessions_have_the_stated_share_and_length(share, session):
    scenario = load_scenario("festival", n_users=3000, active_share=share, session_slots=session)
    active = scenario.sample_episode(2).data_bits > 0
    assert (active[0].mean(), active.mean()) == pytest.approx((share, share), abs=0.025)
    assert active[:-1].sum() / (active[:-1] & ~active[1:]).sum() == pytest.approx(session, rel=0.04)


def test_a_crowd_gathers_at_a_venue_that_moves():
    fields = {"crowd_share": 1, "min_speed_mps": 100, "max_speed_mps": 100, "venue_slots": 10}
    position = load_scenario("commute", **fields).sample_episode(3).user_position_m
    first, second = position[2:11].reshape(-1, 2), position[11:21].reshape(-1, 2)
    assert max(np.ptp(first, axis=0).max(), np.ptp(second, axis=0).max()) <= 200
    assert np.linalg.norm(first.mean(axis=0) - second.mean(axis=0)) > 200


def test_a_longer_episode_begins_alike_and_sample_is_its_first_slot():
    scenario = load_scenario("festival")
    short, long = scenario.sample_episode(4), load_scenario(scenario, episode_length=100).sample_episode(4)
    assert (long.gain[:64] == short.gain).all() and (long.data_bits[:64] == short.data_bits).all()
    assert scenario.sample(4) == Playback(short).instance
    assert Scenario.from_dict(scenario.to_dict()) == scenario


def test_users_who_stand_still():
    episode = load_scenario("commute", min_speed_mps=0, max_speed_mps="0 km/h").sample_episode(0)
    assert not episode.user_velocity_mps.any() and not np.ptp(episode.user_position_m, axis=0).any()


def test_any_mobility_field_sets_a_static_scenario_moving():
    assert load_scenario("hotspot", slot_s="1 min").sample_episode(0).slot_s == 60
    with pytest.raises(ValueError, match="'hotspot' is static"):
        load_scenario("hotspot").sample_episode(0)


@pytest.mark.parametrize(
    "fields",
    [
        {"state_bits": -1},
        {"state_bits": "1 TB"},
        {"slot_s": 0},
        {"min_speed_mps": 9},
        {"crowd_share": 1.5},
        {"active_share": 0.99},
        {"session_slots": 0.5},
        {"venue_slots": 2.5},
        {"episode_length": 10**6},
        {"gain": np.ones((30, 4))},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_a_bad_field_is_refused_by_name(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        load_scenario("commute", **fields)
