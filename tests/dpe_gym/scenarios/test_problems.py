"""A scenario knows its problem."""

import dataclasses

import gymnasium as gym
import pytest

from dpe_gym import load_scenario


@pytest.mark.parametrize("preset", ["commute", "festival", "metro", "streets"])
def test_without_a_state_every_mobility_preset_is_static(preset):
    moving = load_scenario(preset)
    for scenario in (load_scenario(preset, state_bits=None), dataclasses.replace(moving, state_bits=None)):
        assert scenario.problem == "static" and scenario.state_bits is None
        assert load_scenario(scenario.to_dict()) == scenario == load_scenario(scenario, fading=True)
        assert (scenario.n_users, scenario.channel) == (moving.n_users, moving.channel)


def test_no_state_does_not_go_with_a_field_of_mobility():
    with pytest.raises(ValueError, match="leave out crowd_share"):
        load_scenario("commute", state_bits=None, crowd_share=0.5)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("fields", [{"state_bits": "200 MB"}, {"n_users": 4}, {}])
def test_a_dict_starts_from_the_envs_own_preset(mode, fields):
    single = gym.make("DPEMobility-v0", scenario=fields).unwrapped
    batch = gym.make_vec("DPEMobility-v0", 2, mode, scenario=fields).unwrapped
    assert single.scenario == load_scenario("commute", **fields)
    assert single.scenario == (batch.envs[0].unwrapped if mode == "sync" else batch).scenario


def test_scenarios_that_set_different_fields_to_one_number_differ():
    commute = load_scenario("commute")
    assert dataclasses.replace(commute, max_stop_s=10) != dataclasses.replace(commute, memory_s=10)
