import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import solvers
from dpe_gym import evaluate
from solvers import ExactResources
from solvers.optimal.sharing import share_exactly
from tests.helpers import wide_instance


def forced(instance, server, without=None):
    """The certified optimum when every other link is cut."""
    gain = instance.gain * (np.arange(instance.n_servers) == server[:, None])
    data_bits = instance.data_bits * (np.arange(instance.n_users) != without)
    return solvers.solve(dataclasses.replace(instance, gain=gain, data_bits=data_bits), gap=1e-9)


@pytest.mark.parametrize("decades", [1, 4])
def test_sharing_reaches_the_certified_optimum(decades):
    for seed in range(100):
        instance = wide_instance(seed, max_users=12, decades=decades)
        server = np.random.default_rng(seed).integers(instance.n_servers, size=instance.n_users)
        ours, best = evaluate(instance, share_exactly(instance, server)), forced(instance, server)
        assert ours.server_dpe >= best.server_dpe * (1 - 1e-7), seed
        assert ours.local_dpe == pytest.approx(best.local_dpe, rel=1e-12)


@pytest.mark.parametrize("source", ["hotspot", "festival", *range(8)])
def test_reward_and_contributions_agree_with_solving_again_without_each_user(source):
    if isinstance(source, str):
        env = ExactResources(gym.make("DPE-v0" if source == "hotspot" else "DPEMobility-v0", scenario=source))
        env.reset(seed=0)
    else:
        given = wide_instance(source)
        env = ExactResources(gym.make("DPE-v0", n_users=given.n_users, n_servers=given.n_servers))
        env.reset(options={"instance": given})
    env.action_space.seed(0)
    instance, server = env.unwrapped.instance, env.action_space.sample()
    _, reward, _, _, info = env.step(server)
    best = forced(instance, server)
    assert info["server_dpe"] == pytest.approx(best.server_dpe, rel=1e-6)
    assert info["local_terms"].sum() + info["server_terms"].sum() == pytest.approx(reward, rel=1e-12)
    added = [best.server_dpe - forced(instance, server, user).server_dpe for user in range(instance.n_users)]
    assert info["contribution"] - info["local_terms"] == pytest.approx(added, abs=1e-4 * best.server_dpe)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("name", ["DPE-v0", "DPEMobility-v0"])
def test_the_batched_wrapper_is_many_single_ones(name, mode):
    native = ExactResources(gym.make_vec(name, 2, episode_length=2, autoreset_mode=mode))
    sync = gym.make_vec(name, 2, "sync", {"autoreset_mode": mode}, [ExactResources], episode_length=2)
    assert native.action_space == sync.action_space
    np.testing.assert_equal(native.reset(seed=[0, 1]), sync.reset(seed=[0, 1]))
    for _ in range(4):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), sync.step(actions)
        np.testing.assert_allclose(ours[1], theirs[1])
        infos = [step[4].get("final_info", step[4]) for step in (ours, theirs)]
        np.testing.assert_allclose(infos[0]["contribution"], infos[1]["contribution"])


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_it_passes_the_checker_and_copies():
    env = ExactResources(gym.make("DPEMobility-v0", n_users=4))
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env
    assert len({twin.step([0, 1, 2, 3])[4]["server_terms"].tobytes() for twin in twins}) == 1


@pytest.mark.parametrize("action", [[0] * 9, [2] * 10, [-1] * 10, [0.5] * 10, [np.nan] * 10, ["a"] * 10])
def test_a_bad_action_is_refused(action):
    env = ExactResources(gym.make("DPE-v0"))
    env.reset()
    with pytest.raises(ValueError, match="action"):
        env.step(action)


def test_another_env_is_refused():
    for env in (
        gym.make("Pendulum-v1"),
        ExactResources(gym.make("DPE-v0")),
        gym.make_vec("DPE-v0", 2, "sync"),
    ):
        with pytest.raises(ValueError, match="ExactResources needs"):
            ExactResources(env)


def test_a_solvers_answer_is_in_the_wrappers_action_space():
    env = solvers.SolverInfo(ExactResources(gym.make("DPEMobility-v0")), "optimal")
    first = env.reset(seed=0)[1]
    info = env.step(first["solver_action"])[4]
    assert info.keys() == first.keys() and abs(info["regret"]) < 1e-4


@pytest.mark.parametrize("name", ["DPE", "DPEMobility"])
def test_the_association_ids_are_the_wrapped_envs(name):
    for make, size in ((gym.make, ()), (gym.make_vec, (2,))):
        named = make(f"solvers:{name}Association-v0", *size, n_users=3)
        again = make(gym.envs.registration.EnvSpec.from_json(named.spec.to_json()))
        envs = named, again, solvers.ExactResources(make(f"{name}-v0", *size, n_users=3))
        action, rewards = named.action_space.sample(), []
        for env in envs:
            env.reset(seed=0)
            rewards.append(np.sum(env.step(action)[1]))
        assert rewards[0] == rewards[1] == rewards[2] > 0


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_it_goes_over_dict_info_to_list(mode):
    def batch():
        return gym.make_vec("DPEMobility-v0", 2, n_users=3, episode_length=2, autoreset_mode=mode)

    to_list = gym.wrappers.vector.DictInfoToList
    inside, outside = solvers.ExactResources(to_list(batch())), to_list(solvers.ExactResources(batch()))
    np.testing.assert_equal(inside.reset(seed=0), outside.reset(seed=0))
    for _ in range(4):
        np.testing.assert_equal(inside.step(np.ones((2, 3), int)), outside.step(np.ones((2, 3), int)))


@pytest.mark.parametrize("name", ["DPE-v0", "DPEMobility-v0", "DPEMobilityAssociation-v0"])
def test_the_action_that_next_step_ignores_may_be_nan(name):
    env = gym.make_vec(name, 2, episode_length=1)
    nan, zero = np.full(env.action_space.shape, np.nan), np.zeros(env.action_space.shape)
    env.reset(seed=0)
    env.step(zero)
    assert not env.step(nan)[1].any()
    with pytest.raises(ValueError, match="is nan"):
        env.step(nan)
