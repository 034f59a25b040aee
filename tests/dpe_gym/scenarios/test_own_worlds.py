"""A user's movement and channel, in the scenario and in every env."""

import copy
import dataclasses
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest

import dpe_gym
import solvers
from agents import DPEVecEnv
from dpe_gym import Episode, Scenario, load_scenario
from dpe_gym.envs.table import observe
from dpe_gym.model.record import portable_digest
from solvers.mobility.forecast import Extrapolation
from tests.helpers import DATA, drift, tilted

SMALL = {"n_users": 5, "n_servers": 3, "episode_length": 6}
OWN = {"movement": drift, "channel": tilted, **SMALL}


def test_each_function_is_called_once_for_an_episode_which_holds_its_result():
    results = []

    def recorded(function):
        return lambda *arguments: results.append(function(*arguments)) or results[-1]

    env = gym.make(
        "DPEMobility-v0", movement=recorded(drift), channel=recorded(tilted), fading=False, **SMALL
    )
    env.reset(seed=3)
    for slot in range(6):
        instance = env.unwrapped.instance
        assert (instance.user_position_m == results[0][slot]).all()
        assert (instance.gain == results[1][slot]).all() and (instance.mean_gain == instance.gain).all()
        env.step(np.zeros(45))
    assert len(results) == 2 and (instance.host == results[1][0].argmax(axis=1)).all()
    np.testing.assert_allclose(instance.user_velocity_mps, (results[0][5] - results[0][4]) / 30)


@pytest.mark.parametrize("world", [OWN, {"movement": "street_grid", "channel": "shadowing", **SMALL}])
def test_every_env_plays_the_same_world(world):
    scenario = load_scenario("commute", **world)
    episode = scenario.sample_episode(4)
    expected = [slot.dpe for slot in dpe_gym.rollout(solvers.policy("zero"), episode)]
    single, given = gym.make("DPEMobility-v0", **world), gym.make("DPEMobility-v0", scenario=scenario)
    batch, parallel = gym.make_vec("DPEMobility-v0", 2, **world), dpe_gym.parallel_env("commute", **world)
    adapter = DPEVecEnv(1, "commute", **world)
    single.reset(seed=4), batch.reset(seed=[9, 4]), parallel.reset(seed=4), adapter.seed(4), adapter.reset()
    given.reset(options={"episode": episode})
    assert single.unwrapped.instance == scenario.sample(4)
    for slot, dpe in enumerate(expected):
        observation, reward = single.step(np.zeros(45))[:2]
        from_given = given.step(np.zeros(45))
        others = [
            from_given[1],
            batch.step(np.zeros((2, 45)))[1][1],
            parallel.step(dict.fromkeys(parallel.agents, np.zeros(9)))[1]["user_0"],
            adapter.step(np.zeros((1, 45)))[1][0],
        ]
        assert [reward, *others] == pytest.approx([dpe] * 5, rel=1e-6)
        assert (observe(single.unwrapped.instance, scenario) == observation).all()
        assert slot == 5 or (from_given[0] == observation).all()


def test_a_channel_serves_a_static_scenario():
    scenario = load_scenario("paper", channel=tilted)
    instance, env = scenario.sample(2), gym.make("DPE-v0", channel=tilted)
    env.reset(seed=2)
    assert not scenario.mobile and env.unwrapped.instance == instance
    assert not np.allclose(instance.mean_gain / load_scenario().sample(2).mean_gain, 1)
    fades = []
    for _ in range(200):
        env.step(np.zeros(80))
        fades.append(env.unwrapped.instance.gain / instance.mean_gain)
    assert [np.mean(fades), np.std(fades)] == pytest.approx([1, 1], abs=0.06)


def test_the_defaults_have_names_too():
    assert load_scenario(
        "streets", name="commute", movement="waypoints", channel="path_loss"
    ) == load_scenario("commute")
    traces = load_scenario(DATA / "version_1_1/traces.toml")
    assert load_scenario(traces, movement="traces", channel=dpe_gym.worlds.path_loss) == traces
    shadowed = load_scenario("streets", traces_file=DATA / "version_1_1/traces.csv", n_users=4, n_servers=3)
    first, second = shadowed.sample_episode(0), traces.sample_episode(0)
    assert (first.user_position_m == second.user_position_m).all() and (first.gain != second.gain).all()


def test_an_absent_user_is_idle_and_shows_nothing_of_where_it_will_be():
    def late(rng, scenario, n_slots):
        positions = drift(rng, scenario, n_slots)
        positions[[0, 1, 4], 0] = np.nan
        return positions

    episode = load_scenario("commute", movement=late, **SMALL).sample_episode(0)
    position, moving = episode.user_position_m[:, 0], episode.user_velocity_mps[:, 0].any(axis=1)
    assert (episode.data_bits[:, 0] > 0).tolist() == [False, False, True, True, False, True]
    assert not position[:2].any() and (position[4] == position[3]).all()
    assert moving.tolist() == [False, False, False, True, False, False]


def test_observations_and_forecasts_read_the_mean_gain_and_never_the_map_ahead():
    scenario = load_scenario("streets", **SMALL)
    env = gym.make("DPEMobility-v0", scenario=scenario)
    env.reset(seed=0)
    links = env.step(np.zeros(45))[0].reshape(5, 4, 5)[:, :3]
    now = env.unwrapped.instance

    def path_loss_db(users):
        return -128.1 - 37.6 * np.log10(
            np.linalg.norm(users[:, None] - now.server_position_m, axis=2).clip(10) / 1e3
        )

    mean_db, step = 10 * np.log10(now.mean_gain), now.user_velocity_mps * 3.2e9 / 15e6
    kept = np.exp(-np.linalg.norm(step, axis=1, keepdims=True) / 50)
    ahead_db = path_loss_db(now.user_position_m + step) + kept * (mean_db - path_loss_db(now.user_position_m))
    np.testing.assert_allclose(links[..., 1:3], (np.stack([mean_db, ahead_db], 2) + 120) / 20, atol=1e-4)
    unplaced = dataclasses.replace(now, user_position_m=None, server_position_m=None)
    np.testing.assert_allclose(observe(unplaced, scenario).reshape(5, 4, 5)[:, :3, 2], links[..., 1])
    chosen = solvers.policy("a3", scenario, margin_db=0).allocate(unplaced).server
    assert (chosen == now.mean_gain.argmax(axis=1)).all()


def test_lookahead_learns_how_a_channel_goes_on():
    """Users stand still, but the shadow is new in each slot: only its mean of -20 dB will last."""

    def flickering(rng, scenario, users, servers):
        gain = dpe_gym.worlds.path_loss(rng, scenario, users, servers)
        return gain * 10 ** rng.normal(-2, 0.5, gain.shape)

    scenario = load_scenario("commute", channel=flickering, min_speed_mps=0, max_speed_mps=0)
    instance = scenario.sample(99)
    plain = dpe_gym.worlds.path_loss(None, scenario, instance.user_position_m, instance.server_position_m)
    ahead = Extrapolation(scenario, 3).gains(instance)
    assert 10 * np.log10(ahead / plain) == pytest.approx(-20, abs=0.5)


def test_a_copy_with_other_slots_or_places_does_not_keep_stale_path_loss():
    episode = load_scenario("commute", **SMALL).sample_episode(0)
    slots = {
        name: getattr(episode, name)[:2]
        for name in ("gain", "data_bits", "user_position_m", "user_velocity_mps")
    }
    assert (dataclasses.replace(episode, **slots).mean_gain == episode.mean_gain[:2]).all()
    swapped = dataclasses.replace(episode, server_position_m=episode.server_position_m[::-1])
    np.testing.assert_allclose(swapped.mean_gain, episode.mean_gain[..., ::-1], rtol=1e-12)
    assert dataclasses.replace(episode, server_position_m=None).mean_gain is None
    assert (dataclasses.replace(episode, slot_s=9).mean_gain == episode.mean_gain).all()
    with pytest.raises(ValueError, match="mean_gain has shape"):
        dataclasses.replace(load_scenario("streets", **SMALL).sample_episode(0), **slots)
    assert Episode.from_dict(json.loads(json.dumps(episode.to_dict()))) == episode


def raises(*_):
    raise KeyError("map")


@pytest.mark.parametrize(
    ("field", "function", "message"),
    [
        ("movement", raises, "the movement '.*raises' raised KeyError: 'map'"),
        ("channel", raises, "the channel '.*raises' raised KeyError: 'map'"),
        ("movement", lambda *_: np.zeros((5, 2)), r"<lambda>': its result has shape \(5, 2\).* \(7, 5, 2\)"),
        ("movement", lambda *_: None, "its result is of type NoneType"),
        ("movement", lambda *_: np.full((7, 5, 2), np.inf), r"position\[0, 0, 0\] is inf"),
        ("movement", lambda *_: np.full((7, 5, 2), [1, np.nan]), "NaN in both coordinates"),
        ("channel", lambda *_: np.full((7, 5, 3), -90.0), r"the linear gain\[0, 0, 0\] is -90"),
        ("channel", lambda *_: np.full((7, 5, 3), np.inf), "is inf"),
        ("channel", lambda *_: np.full((7, 5, 3), np.nan), "is nan"),
        ("channel", lambda *_: np.ones((7, 5, 3), complex), "complex128"),
        ("channel", lambda users, servers: None, r"must be a function of \(rng, scenario, user_position_m"),
        ("channel", 3, "channel is a int"),
        ("movement", "street_gird", "did you mean 'street_grid'"),
        ("movement", "os:getcwd", "--import"),
        ("movement", "traces", "there is no traces_file"),
    ],
)
def test_an_error_names_the_function_and_the_cause(field, function, message):
    with pytest.raises(ValueError, match=message):
        gym.make("DPEMobility-v0", **{field: function}, **SMALL).reset()


@pytest.mark.parametrize(
    "fields", [{"shadowing_db": 8}, {"block_m": 100}, {"movement": "street_grid", "crowd_share": 0.5}]
)
def test_a_field_that_no_model_reads_gets_a_warning(fields):
    with pytest.warns(UserWarning, match=f"{list(fields)[-1]} has no effect"):
        load_scenario("commute", **fields)


def test_a_registered_name_serves_files_and_travels_with_its_function(tmp_path, registry):
    (tmp_path / "mine.toml").write_text('preset = "commute"\nmovement = "mine"')
    dpe_gym.register_movement("mine", lambda *arguments: drift(*arguments))
    scenario = load_scenario(tmp_path / "mine.toml")
    assert (
        load_scenario(json.loads(json.dumps(scenario.to_dict()))) == scenario and scenario.movement == "mine"
    )
    stored = pickle.dumps(scenario)
    dpe_gym.register_movement("mine", lambda *arguments: 2 * drift(*arguments))
    assert load_scenario(tmp_path / "mine.toml") != scenario
    for same in (pickle.loads(stored), copy.deepcopy(scenario), load_scenario(scenario, name="mine")):
        assert same == scenario and same.sample_episode(0) == scenario.sample_episode(0)
    with pytest.raises(ValueError, match="no built-in channel"):
        dpe_gym.register_channel("shadowing", tilted)


def test_a_function_counts_by_what_it_draws():
    def scaled(factor):
        return portable_digest(
            load_scenario("commute", channel=lambda *given: factor * tilted(*given), **SMALL)
        )

    assert scaled(1) == scaled(1 + 1e-15) != scaled(1.001)
    unseeded = load_scenario("commute", movement=lambda _, *rest: drift(np.random.default_rng(), *rest))
    with pytest.raises(ValueError, match="must draw only from its rng"):
        portable_digest(unseeded)


def test_a_subclass_is_kept_unless_it_draws_for_itself():
    class Named(Scenario):
        pass

    class Drawing(Scenario):
        def sample_episode(self, seed=0):
            return super().sample_episode(0)

    assert type(load_scenario(Named(), n_users=3)) is Named
    with pytest.raises(ValueError, match=r"Drawing overrides sample_episode.* movement= and channel="):
        gym.make("DPEMobility-v0", scenario=Drawing(state_bits=1))
