import gymnasium as gym
import numpy as np
import pytest

import solvers
from solvers import cache
from tests.helpers import sample


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DPE_CACHE_DIR", str(tmp_path))


def test_entries_are_kept_apart_by_instance_method_options_and_version(tmp_path, monkeypatch):
    first = cache.solve_cached(sample(), "optimal")
    assert cache.solve_cached(sample(), "optimal") == first
    cache.solve_cached(sample(bandwidth_hz=1e6), "optimal")
    cache.solve_cached(sample(), "optimal", gap=0.1)
    cache.solve_cached(sample(), "gucro")
    cache.solve_cached(sample(), "optimal", time_limit=5)
    monkeypatch.setattr(cache, "code_version", lambda: "another")
    cache.solve_cached(sample(), "optimal")
    assert len(list(tmp_path.rglob("*.json"))) == 5


@pytest.mark.parametrize(
    "damage", [lambda text: text[:50], lambda text: "[]", lambda text: text.replace('"dpe": 8', '"dpe": 9')]
)
def test_a_damaged_entry_is_recomputed(tmp_path, damage):
    first = cache.solve_cached(sample(), "optimal")
    (path,) = tmp_path.rglob("*.json")
    assert path.read_text() != damage(path.read_text())
    path.write_text(damage(path.read_text()))
    again = cache.solve_cached(sample(), "optimal")
    assert again.dpe == first.dpe and again.seconds != first.seconds


def test_the_wrappers_action_earns_its_dpe_and_any_other_has_regret():
    env = solvers.SolverInfo(gym.make("DPE-v0", scenario="hotspot"), "optimal")
    _, info = env.reset(seed=0)
    _, reward, _, _, following = env.step(info["solver_action"])
    assert reward == pytest.approx(info["solver_dpe"], rel=1e-6) and abs(following["regret"]) < 1e-4
    _, reward, _, _, last = env.step(np.zeros(300))
    assert last["regret"] == pytest.approx(following["solver_dpe"] - reward) and last["regret"] > 1


def test_random_methods_depend_on_the_seed_and_the_instance():
    servers = [
        tuple(solvers.solve(sample("mixed", draw), "rucaa", seed=seed).allocation.server)
        for draw, seed in [(0, 0), (0, 0), (0, 1), (1, 0)]
    ]
    assert servers[0] == servers[1] and len(set(servers)) == 3
