import dataclasses
import json
import pickle

import numpy as np
import pytest

from dpe_gym import Allocation, Episode, Instance, evaluate, evaluate_episode
from dpe_gym.model.episode import Playback
from dpe_gym.model.migration import transfer_s_of
from tests.helpers import REFERENCE_EPISODES, random_allocation, sample, wide_episode


@pytest.mark.parametrize("plan", ["sample", "best"])
@pytest.mark.parametrize("case", REFERENCE_EPISODES, ids=range(len(REFERENCE_EPISODES)))
def test_reference_episodes(case, plan):
    episode, known = Episode.from_dict(case["episode"]), case[plan]
    allocations = [Allocation.from_dict(one) for one in known["allocations"]]
    results = evaluate_episode(episode, allocations)
    for term in ("local_dpe", "server_dpe"):
        assert [getattr(result, term) for result in results] == pytest.approx(known[term], rel=1e-9)
    playback = Playback(episode)
    for allocation, delays in zip(allocations, known["migration_delay_s"], strict=True):
        chosen = playback.instance.migration_delay_s[np.arange(episode.n_users), allocation.server]
        assert chosen == pytest.approx(delays)
        playback.advance(allocation.server)
    assert playback.done


def test_a_migration_delay_adds_to_the_server_delay_alone():
    instance = sample()
    allocation = random_allocation(instance, np.random.default_rng(0))
    before = evaluate(instance, allocation)
    after = evaluate(dataclasses.replace(instance, migration_delay_s=7), allocation)
    assert after.server_delay_s == pytest.approx(before.server_delay_s + 7)
    assert after.local_dpe == before.local_dpe and (after.server_energy_j == before.server_energy_j).all()


@pytest.mark.parametrize("seed", range(8))
def test_episodes_and_their_slots_survive_json_and_pickles(seed):
    episode = wide_episode(seed)
    instance = Playback(episode).instance
    for record in (episode, instance):
        assert type(record).from_dict(json.loads(json.dumps(record.to_dict()))) == record
        assert pickle.loads(pickle.dumps(record)) == record
    assert instance.gain.base is None and not instance.host.flags.writeable
    if episode.n_servers > 1:
        assert transfer_s_of(instance) == pytest.approx(episode.state_bits[:, None] / episode.link_bps)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain": np.ones((3, 2))}, "gain has shape"),
        ({"data_bits": np.ones((9, 3))}, "data_bits has shape"),
        ({"data_bits": -np.ones((10, 3))}, r"data_bits\[0, 0\] is -1"),
        ({"first_server": [0, 1, 2]}, r"first_server\[2\] is 2"),
        ({"first_server": [0, 1]}, "first_server has shape"),
        ({"first_server": [0, 0.5, 1]}, "whole number"),
        ({"state_bits": [1, 2]}, "state_bits has shape"),
        ({"state_bits": 1e15}, "at most 1,000 slots"),
        ({"slot_s": 0}, "slot_s is 0"),
        ({"user_position_m": np.ones((3, 2))}, "user_position_m has shape"),
        ({"user_velocity_mps": np.full((10, 3, 2), np.nan)}, "user_velocity_mps"),
        ({"slots": 3}, "did you mean 'slot_s'"),
    ],
)
def test_a_misshapen_episode_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        Episode.from_dict(REFERENCE_EPISODES[1]["episode"] | change)


def test_a_bad_plan_or_host_is_refused_by_name():
    case = REFERENCE_EPISODES[1]
    episode, plan = (
        Episode.from_dict(case["episode"]),
        [Allocation(**one) for one in case["best"]["allocations"]],
    )
    with pytest.raises(ValueError, match="9 entries; the episode has 10 slots"):
        evaluate_episode(episode, plan[1:])
    with pytest.raises(ValueError, match=r"allocations\[9\]: server\[0\] is 2"):
        evaluate_episode(episode, [*plan[1:], dataclasses.replace(plan[0], server=[2, 0, 0])])
    with pytest.raises(ValueError, match=r"host\[0\] is 2"):
        Instance(gain=[[1, 1]], data_bits=1, host=[2])
