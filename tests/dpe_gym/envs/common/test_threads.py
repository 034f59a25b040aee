import copy
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import solvers  # noqa: F401, registers the association ids
from dpe_gym.support.threads import together


@pytest.mark.parametrize("name", ["DPE-v0", "DPEMobility-v0", "DPEMobilityAssociation-v0", "DPETasks-v0"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_any_number_of_threads_gives_the_same_results(name, mode):
    """The servers are sampled from a pool, so that each env has tables of its own."""
    sites = {"server_position_m": np.arange(10).reshape(5, 2) * 100, "server_cpu_hz": np.arange(1, 6) * 1e9}
    options = {"autoreset_mode": mode, "max_episode_steps": 3, "n_servers": 3, **sites}
    one, *others = (gym.make_vec(name, 7, threads=threads, **options) for threads in (1, 2, 3, 9))
    one.action_space.seed(0)
    first = one.reset(seed=0)
    for env in others:
        assert data_equivalence(env.reset(seed=0), first, exact=True)
    for _ in range(6):
        action = one.action_space.sample()
        expected, others[0] = one.step(action), copy.deepcopy(others[0])
        for env in others:
            assert data_equivalence(env.step(action), expected, exact=True)


@pytest.mark.parametrize(("name", "bad"), [("DPE-v0", np.nan), ("DPEAssociation-v0", 2), ("DPETasks-v0", 99)])
def test_a_bad_action_in_one_threads_share_changes_no_env(name, bad):
    env = gym.make_vec(name, 4, threads=2)
    env.reset(seed=0)
    action = env.action_space.sample()
    action[3] = bad
    with pytest.raises(ValueError, match=f"is {bad}"):
        env.step(action)
    assert not env.unwrapped.engine.steps.any()


def test_the_number_is_checked():
    with pytest.raises(ValueError, match="threads is 0"):
        gym.make_vec("DPE-v0", 2, threads=0)


def test_threads_work_after_the_main_thread_has_returned():
    code = """
import threading
from dpe_gym.support.threads import together

def late():
    threading.main_thread().join()
    seen = set()
    print(together([lambda: not seen.add(threading.get_ident())] * 3)(), len(seen))

threading.Thread(target=late).start()
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "3"]


def test_an_error_in_another_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        together([lambda divisor: True, lambda divisor: 1 / divisor])(0)
