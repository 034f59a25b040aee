"""The benchmark on mobility scenarios."""

import json

import gymnasium as gym
import numpy as np
import pytest

import solvers
from dpe_bench import benchmark, suite
from dpe_bench.methods.resolving import default_methods
from dpe_bench.running import cache
from dpe_gym import evaluate, load_scenario
from dpe_gym.model.episode import Playback
from tests.helpers import read_csv

SMALL = load_scenario(
    "commute", name="small", n_users=4, n_servers=2, episode_length=6, state_bits="20 MB", max_speed_mps=30
)


def run(methods, scenario=SMALL, instances=3, daur=False, **options):
    return benchmark(methods, scenario, instances=instances, daur=daur, progress=False, **options)


def by_hand(method, episode):
    """The mean DPE of a slot, and the number of migrations."""
    policy, playback, dpe = solvers.policy(method, SMALL), Playback(episode), []
    while not playback.done:
        allocation = policy.allocate(playback.instance)
        dpe.append(evaluate(playback.instance, allocation).dpe)
        playback.advance(allocation.server)
    return np.mean(dpe), playback.migrations


@pytest.mark.parametrize(("name", "count"), [("commute", 20), ("festival", 20), ("metro", 5)])
def test_the_test_episodes_are_the_held_out_draws(name, count):
    tests = suite(name)
    assert len(tests) == count and tests[-1] == load_scenario(name).sample_episode(2**41 + count - 1)


def test_files_and_figures(tmp_path):
    results = run("stay,optimal,lookahead,hindsight", out=tmp_path, daur=True)
    rows, summary = read_csv(tmp_path / "results.csv"), json.loads((tmp_path / "summary.json").read_text())
    assert list(rows[0])[-8:-5] == ["seconds", "status", "migrations"] and len(rows) == 12
    episodes = suite(SMALL, 3)
    best = [solvers.hindsight(episode) for episode in episodes]
    best_dpe, server_dpe, bound = np.sum([(one.dpe, one.server_dpe, one.upper_bound) for one in best], 0) / 6
    played = {name: np.array([by_hand(name, one) for one in episodes]) for name in ("optimal", "lookahead")}
    own = [(float(row["dpe"]), int(row["migrations"])) for row in rows if row["method"] == "optimal"]
    np.testing.assert_allclose(own, played["optimal"], rtol=1e-12)
    found, (dpe, migrations) = summary["methods"]["optimal"], played["optimal"].sum(axis=0)
    assert found["score"]["value"] == pytest.approx(1 - (best_dpe - dpe) / server_dpe)
    assert found["migrations_per_user"] == pytest.approx(migrations / 12) and migrations > 0
    lead = (dpe - played["lookahead"][:, 0].sum()) / server_dpe
    assert found["score_minus_lookahead"]["value"] == pytest.approx(lead)
    assert summary["methods"]["lookahead"]["score_minus_lookahead"] == {"value": 0, "low": 0, "high": 0}
    assert summary["methods"]["stay"]["migrations_per_user"] == 0 < found["dpe_ratio_to_daur"]["value"]
    assert summary["reference"]["certified_gap"] == pytest.approx((bound - best_dpe) / server_dpe)
    assert (
        "| optimal (per slot) |" in results.markdown() and "| hindsight (no policy) |" in results.markdown()
    )
    assert "Reward over time" in (tmp_path / "report.html").read_text()


def test_a_function_earns_what_it_does_in_the_env():
    def act(observation):
        return np.tanh(observation[:32])

    env = gym.make("DPEMobility-v0", scenario=SMALL)
    (observation, _), rewards = env.reset(options={"episode": suite(SMALL)[0]}), []
    for _ in range(6):
        observation, reward, *_ = env.step(act(observation))
        rewards.append(reward)
    assert run([act], instances=1).rows[0]["dpe"] == pytest.approx(np.mean(rewards), rel=1e-6)


def test_a_failure_in_one_slot_fails_the_episode():
    calls = []

    def act(observation):
        calls.append(None)
        return np.full(32, np.nan if len(calls) == 9 else 0)

    results = run([act])
    assert [row["dpe"] == 0 for row in results.rows] == [False, True, False]
    assert "A failed episode counts as DPE 0" in results.markdown()


def test_workers_and_a_break_change_nothing(tmp_path):
    (tmp_path / "noisy.py").write_text("import numpy\nact = lambda _: numpy.random.uniform(-1, 1, 32)")
    methods, out = f"a3,{tmp_path}/noisy.py:act", tmp_path / "out"
    whole = run(methods, out=out)
    lines = (out / "journal.jsonl").read_text().splitlines(keepends=True)
    (out / "journal.jsonl").write_text("".join(lines[:4]))
    resumed = run(methods, out=out, jobs=2)
    assert resumed.summary["reused_results"] == 4
    assert [row | {"seconds": 0} for row in resumed.rows] == [row | {"seconds": 0} for row in whole.rows]


def test_slow_plans_are_cached_and_a_damaged_one_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("DPE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_WORTH_KEEPING_S", 0)
    first, again = (run("hindsight", instances=1).rows[0] for _ in range(2))
    (path,) = tmp_path.glob("*/*.npz")
    path.write_bytes(path.read_bytes()[:-100])
    mended = run("hindsight", instances=1).rows[0]
    assert first == again != mended and mended["dpe"] == first["dpe"]


def test_default_methods_suit_the_scenario():
    paper, commute, metro = (
        set(default_methods(load_scenario(name))) for name in ("paper", "commute", "metro")
    )
    rules = {"stay", "a3", "hysteresis", "lookahead", "hindsight", "gnn_mobile"}
    assert not rules & paper and rules <= commute & metro
    assert "daur" in commute - metro and not {"aauco", "gucro", "daur_tuned", "sac"} & (commute | metro)
