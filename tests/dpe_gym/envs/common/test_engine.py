"""The warnings of a reset: clipped observations, and values that a given test overrides."""

import dataclasses
import warnings

import gymnasium as gym
import numpy as np
import pytest

from dpe_gym import Instance, load_scenario
from dpe_gym.envs.table import ENVS
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.scenarios.scenario import draw_test

SMALL = load_scenario("commute", n_users=4, n_servers=2, episode_length=5)


def warnings_of(env, **options):
    """The messages of two resets."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(2):
            env.reset(seed=seed, options=options)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_and_its_own_tests_give_no_warning(preset):
    scenario = load_scenario(preset, link_bps=2e7)
    env = ENVS[scenario.problem].env(scenario)
    assert warnings_of(env) == []
    assert warnings_of(env, **{env.engine.option: draw_test(scenario, 3)}) == []


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_clipped_instance_is_warned_of_once(make):
    gain, data_bits = np.full((10, 2), 1e-12), np.full(10, 6.9e7)
    gain[0, 0] = 0  # a dead link is at the bound by design
    assert warnings_of(make("DPE-v0"), instance=Instance(gain=gain, data_bits=data_bits)) == []
    gain[1, 0], data_bits[:3] = 1.1, 7.1e7
    (message,) = warnings_of(make("DPE-v0"), instance=Instance(gain=gain, data_bits=data_bits))
    assert "30% of data_bits, 5% of gain" in message and "max_data_bits" in message


@pytest.mark.parametrize(
    ("field", "quantity"),
    [
        ("data_bits", "data_bits"),
        ("state_bits", "migration_delay_s"),
        ("user_position_m", "user_position_m"),
        ("user_velocity_mps", "user_velocity_mps"),
    ],
)
def test_a_clipped_episode_is_warned_of_and_fitted_scales_end_that(field, quantity):
    drawn = SMALL.sample_episode(0)
    episode = dataclasses.replace(drawn, **{field: 20 * getattr(drawn, field)}, mean_gain=None)
    (message,) = warnings_of(gym.make("DPEMobility-v0", scenario=SMALL), episode=episode)
    assert f"% of {quantity} is clipped" in message

    fitted = load_scenario(SMALL, **ENVS[SMALL.problem].fitted_scales([episode]))
    env = gym.make("DPEMobility-v0", scenario=fitted)
    assert warnings_of(env, episode=episode) == []
    assert np.abs(env.reset(options={"episode": episode})[0]).max() < 6


@pytest.mark.parametrize("preset", ["paper", "commute"])
def test_a_presets_own_tests_keep_its_scales(preset):
    scenario = load_scenario(preset)
    envs, instance = ENVS[scenario.problem], scenario.sample(0)
    fitted = load_scenario(preset, **envs.fitted_scales([draw_test(scenario, seed) for seed in range(3)]))
    np.testing.assert_array_equal(envs.observe(instance, fitted), envs.observe(instance, scenario))


def test_a_scenario_whose_own_draws_are_clipped_is_warned_of():
    def racing(rng, scenario, n_slots):
        return rng.uniform(-1e3, 1e3, (n_slots, scenario.n_users, 2))

    (message,) = warnings_of(gym.make("DPEMobility-v0", scenario=SMALL, movement=racing, slot_s=1))
    assert "scenario 'commute'" in message and "max_speed_mps" in message
    (message,) = warnings_of(gym.make_vec("DPE-v0", 3, gain=np.full((10, 2), 90.0), fading=False))
    assert "100% of gain" in message and "linear" in message


@pytest.mark.parametrize("preset", ["paper", "commute", "sensors"])
def test_a_given_test_that_overrides_the_users_hardware_is_warned_of(preset):
    scenario = load_scenario(preset, n_users=4, n_servers=2, episode_length=3)
    env = ENVS[scenario.problem].env(scenario, server_cpu_hz=[7e9, 8e9], delay_weight=0.7)
    (message,) = warnings_of(env, **{env.engine.option: draw_test(scenario, 0)})
    assert "overrides the env's server_cpu_hz, delay_weight with" in message


def test_an_instance_with_some_of_the_scenarios_sites_overrides_nothing():
    sites = {"server_position_m": [[0, 0], [100, 0], [0, 100]], "server_cpu_hz": [1e9, 2e9, 3e9]}
    scenario = load_scenario(n_servers=2, **sites)
    assert warnings_of(gym.make("DPE-v0", scenario=scenario), instance=scenario.sample(0)) == []
