"""Users' worlds and tests in the benchmark, in training and on the command line."""

import dataclasses
import json
import sys

import numpy as np
import pytest

import agents
import solvers
from dpe_bench import benchmark, cli
from dpe_bench.running.workers import run_jobs
from dpe_gym import load_scenario, rollout
from tests.helpers import drift, read_csv, sample, tilted

SMALL = {"n_users": 4, "n_servers": 2, "episode_length": 4, "state_bits": "30 MB"}
MODULE = """
import dpe_gym
from tests.helpers import drift
dpe_gym.register_movement("mine", lambda *given: {factor} * drift(*given))
"""


def run(methods, scenario=None, **options):
    return benchmark(methods, scenario, daur=False, progress=False, **options)


def dpe_of(results):
    return [row["dpe"] for row in results.rows]


def test_workers_and_resumed_runs_follow_the_functions(tmp_path):
    def world(factor):
        return load_scenario(
            "commute", movement=lambda *given: factor * drift(*given), channel=tilted, **SMALL
        )

    here = run("lookahead", world(1), instances=2)
    assert dpe_of(run("lookahead", world(1), instances=2, jobs=2, fresh=True, out=tmp_path)) == dpe_of(here)
    assert run("lookahead", world(1), instances=2, fresh=True, out=tmp_path).summary["reused_results"] == 4
    with pytest.raises(ValueError, match="different settings"):
        run("lookahead", world(2), instances=2, fresh=True, out=tmp_path)

    class Unloadable:
        def __reduce__(self):
            return __import__, ("only_here",)

    with pytest.raises(ValueError, match=r"cannot load its job .*No module named 'only_here'"):
        list(run_jobs(repr, [Unloadable()], 2, None, here.summary["settings"]["scenario_content"]))


@pytest.mark.parametrize(
    ("algo", "settings"), [("ippo", {"n_envs": 2, "n_steps": 4}), ("gnn_mobile", {"rollout_links": 32})]
)
def test_an_agent_trains_on_a_world_and_plays_without_it(tmp_path, algo, settings):
    world = load_scenario("commute", movement=drift, channel=tilted, **SMALL)
    options = {"out": tmp_path, "progress": False, "validation_instances": 1, "width": 4, **settings}
    trained = agents.train(algo, world, steps=16, **options)
    episode = world.sample_episode(0)
    assert rollout(agents.load(tmp_path), episode)[-1].dpe == rollout(trained, episode)[-1].dpe
    assert "other settings" not in run([tmp_path], world, instances=1).markdown()
    changed = load_scenario(world, channel=lambda *given: 2 * tilted(*given))
    assert "other settings" in run([tmp_path], changed, instances=1).markdown()
    with pytest.raises(ValueError, match="holds a run with other settings"):
        agents.train(algo, changed, resume=True, steps=24, **options)
    with pytest.raises(ValueError, match="only its name was stored"):
        agents.train(resume=True, steps=24, **options)
    agents.train(algo, world, resume=True, steps=24, **options)
    assert read_csv(tmp_path / "progress.csv")[-1]["steps"] == "24"


@pytest.mark.parametrize("module", ["own_world", "own_world.py"])
def test_only_the_flag_imports_a_model(tmp_path, monkeypatch, registry, module):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "own_world.py").write_text(MODULE.format(factor=len(module)))
    (tmp_path / "s.toml").write_text('preset = "commute"\nmovement = "mine"\nn_users = 3\nepisode_length = 2')
    command = ["solve", "--scenario", "s.toml", "--method", "stay", "--json"]
    with pytest.raises(ValueError, match=r"unknown movement 'mine'.*--import"):
        cli.app(command, standalone_mode=False)
    with pytest.raises(ValueError, match="--import missing: cannot be imported"):
        cli.app([*command, "--import", "missing"], standalone_mode=False)
    assert not cli.app([*command, "--import", module], standalone_mode=False)


def test_given_episodes_are_scored_against_their_own_bound(tmp_path):
    made = [
        load_scenario("streets", **SMALL | {"episode_length": n}, slot_s=10).sample_episode(n)
        for n in (3, 2, 5)
    ]
    episodes = [dataclasses.replace(one, user_position_m=None, server_position_m=None) for one in made]
    (tmp_path / "in").mkdir()
    for name, episode in zip(("9", "10", "11"), episodes, strict=True):
        (tmp_path / f"in/{name}.json").write_text(json.dumps(episode.to_dict()))
    methods, out = "stay,lookahead,gnn_mobile,hindsight", tmp_path / "out"
    results = run(methods, "commute", tests=episodes, out=out)
    bounds = [row["upper_bound"] for row in results.rows if row["method"] == "hindsight"]
    assert bounds == pytest.approx([solvers.hindsight(one).upper_bound / one.n_slots for one in episodes])
    stay = [np.mean([slot.dpe for slot in rollout(solvers.policy("stay"), one)]) for one in episodes]
    assert dpe_of(results)[::4] == pytest.approx(stay) and {row["status"] for row in results.rows} <= {
        "ok",
        "optimal",
    }
    assert "3 episodes that were given" in results.markdown() and results.summary["scenario"]["slot_s"] == 10
    from_files = run(methods, "commute", tests=tmp_path / "in", out=out)
    assert from_files.summary["reused_results"] == 12 and from_files.summary["tests"][0] == "9.json"
    with pytest.raises(ValueError, match="different settings"):
        run(methods, "commute", tests=episodes[::-1], out=out)


def test_given_tests_take_no_shipped_plans_and_may_lie_on_a_map():
    episode = load_scenario("commute", episode_length=4).sample_episode(0)
    places = {name: getattr(episode, name) + 5e6 for name in ("user_position_m", "server_position_m")}
    results = run("optimal,lookahead", "commute", tests=[dataclasses.replace(episode, **places)])
    assert "ship" not in results.markdown()
    assert np.mean(results.summary["scenario"]["server_position_m"]) == pytest.approx(5e6, abs=2e3)
    instances = [sample("mixed", seed) for seed in range(2)]
    assert dpe_of(run("greedy", tests=instances)) == [solvers.solve(one, "greedy").dpe for one in instances]


def test_tests_that_do_not_fit_are_named(tmp_path):
    episode = load_scenario("commute", **SMALL).sample_episode(0)
    for scenario, tests, message in [
        (None, [], "tests is empty"),
        (None, [sample(), "x"], r"tests\[1\]: it is a str"),
        (None, [sample(), episode], "of the mobility problem"),
        (None, [sample(), sample(n_users=3)], "its n_users is 3"),
        ("paper", [episode], "must be a mobility scenario"),
        ("mixed", [sample()], "does not fit the tests"),
        (None, tmp_path, "holds no .json file"),
        (None, tmp_path / "missing", "cannot be read"),
    ]:
        with pytest.raises(ValueError, match=message):
            run("zero", scenario, tests=tests)
