import dataclasses
import json
import shlex
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
import solvers
from agents import saving, training
from agents.checkpoint import Checkpoint
from agents.settings import load_settings
from agents.validation import Validation
from dpe_bench import benchmark
from dpe_gym import Scenario, evaluate, load_scenario
from solvers.score import score
from tests.helpers import DPE, needs_posix, read_csv, sample, wait_for

SMALL = load_scenario(n_users=3)
QUICK = {"steps": 12_000, "n_envs": 32, "batch_size": 128, "learning_starts": 512}
BRIEF = {
    "ppo": {"steps": 1024, "n_envs": 16, "batch_size": 64},
    "sac": {"steps": 256, "n_envs": 32, "learning_starts": 64, "buffer_size": 128},
    "td3": {"steps": 256, "n_envs": 32, "learning_starts": 64, "buffer_size": 128},
    "gnn": {"steps": 160, "batch_links": 50, "layers": 2},
    "gnn_mobile": {"steps": 32, "layers": 1, "width": 8},
    "gnn_tasks": {"steps": 64, "batch_size": 8, "width": 8},
    "ippo": {"steps": 64, "n_envs": 2, "n_steps": 4, "batch_size": 8},
    "dqn": {
        "steps": 64,
        "n_envs": 8,
        "batch_size": 8,
        "learning_starts": 8,
        "buffer_size": 32,
        "target_update_interval": 24,
    },
}
MOVING = load_scenario("commute", n_users=3, n_servers=2, episode_length=4)
QUEUED = load_scenario("sensors", n_users=2, n_servers=2, episode_length=1)


def train(algo, out, scenario=SMALL, **changes):
    return agents.train(
        algo, scenario, out=out, progress=False, **{"validation_instances": 4} | BRIEF[algo] | changes
    )


def same_state(first, second):
    first, second = Checkpoint.read(first).state, Checkpoint.read(second).state
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize(
    ("algo", "options"),
    [
        *((algo, {}) for algo in ("ppo", "sac", "td3", "gnn")),
        *((algo, {"scenario": MOVING, "validation_instances": 1}) for algo in ("gnn_mobile", "ippo")),
        ("ppo", {"scenario": MOVING, "validation_instances": 1, **BRIEF["ippo"]}),
        ("ppo", {"scenario": QUEUED, "validation_instances": 1, **BRIEF["ippo"]}),
        *((algo, {"scenario": QUEUED, "validation_instances": 1}) for algo in ("dqn", "gnn_tasks")),
    ],
)
def test_a_seed_gives_the_same_weights_also_across_a_break(algo, options, tmp_path, monkeypatch):
    train(algo, tmp_path / "whole", **options)
    train(algo, tmp_path / "other", seed=1, **options)
    validate = training._Run._validate

    def interrupted(self, *arguments):
        if len(self.checkpoint.history) == 6:
            raise KeyboardInterrupt
        validate(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training._Run, "_validate", interrupted)
        train(algo, tmp_path / "broken", **options)
    agents.train(out=tmp_path / "broken", resume=True, progress=False)
    assert same_state(tmp_path / "whole", tmp_path / "broken")
    assert not same_state(tmp_path / "whole", tmp_path / "other")


@pytest.mark.parametrize(
    ("algo", "settings", "least"),
    [
        ("ppo", {"steps": 80_000}, 0.8),
        ("ppo", {"steps": 80_000, "policy": "mlp"}, 0.7),
        ("sac", QUICK, 0.45),
        ("td3", QUICK, 0.45),
        ("gnn", {"steps": 4_000, "batch_links": 150}, 0.97),
    ],
    ids=str,
)
def test_it_learns_and_keeps_its_best(algo, settings, least, tmp_path):
    agent = agents.train(algo, SMALL, out=tmp_path, progress=False, validation_instances=20, **settings)
    scores = [float(row["validation_score"]) for row in read_csv(tmp_path / "progress.csv")]
    # gnn starts higher, as two of its ratios have closed forms.
    assert scores[0] < (0.7 if algo == "gnn" else 0.2) and max(scores) > least
    instances = [SMALL.sample(2**40 + index) for index in range(20)]
    optimum = np.array([(best.dpe, best.server_dpe) for best in map(solvers.solve, instances)])
    assert score(
        np.array([evaluate(one, agent.allocate(one)).dpe for one in instances]), *optimum.T
    ) == pytest.approx(max(scores))
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("validation_score")
    assert [event.value for event in events] == pytest.approx(scores[1:], abs=1e-5)
    assert (tmp_path / "learning_curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("stop", [pytest.param("ctrl_c", marks=needs_posix), "kill"])
def test_the_command_resumes_after_a_signal(stop, tmp_path):
    command = [*DPE, "train", "--steps", "81920", "--set", "validation_instances=2", "--out", str(tmp_path)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for(
            lambda: (tmp_path / "progress.csv").exists() and len(read_csv(tmp_path / "progress.csv")) > 2,
            process,
        )
        if stop == "kill":
            process.kill()
        else:
            process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode != 0 if stop == "kill" else process.returncode == 130
    agents.train(out=tmp_path, resume=True, progress=False)
    assert [int(row["steps"]) for row in read_csv(tmp_path / "progress.csv")] == list(range(0, 81921, 4096))


def test_a_run_is_not_replaced_or_mixed_unasked(tmp_path):
    train("ppo", tmp_path)
    weights = (tmp_path / "agent.safetensors").read_bytes()
    with pytest.raises(ValueError, match="already holds a run"):
        train("ppo", tmp_path)
    with pytest.raises(ValueError, match="seed was 0, now 1"):
        train("ppo", tmp_path, seed=1, resume=True)
    with pytest.raises(ValueError, match="did you mean 'learning_rate'"):
        train("ppo", tmp_path, learningrate=1, overwrite=True)
    assert (tmp_path / "agent.safetensors").read_bytes() == weights
    train("ppo", tmp_path, steps=2048, resume=True)
    assert saving.read_description(tmp_path)["trained_steps"] == 2048
    with pytest.raises(ValueError, match="already has 2,048"):
        train("ppo", tmp_path, steps=100, resume=True)
    with pytest.raises(FloatingPointError, match="diverged"):
        train("ppo", tmp_path / "wild", learning_rate=1e5)
    train("ppo", tmp_path, seed=1, overwrite=True)
    assert saving.read_description(tmp_path)["seed"] == 1


def test_the_last_bits_of_a_scenario_do_not_make_it_another(tmp_path):
    sites = np.array([[-312.345, 20.1], [401.7, -77.7]])
    here, there, moved = (
        load_scenario(SMALL, server_position_m=one) for one in (sites, np.nextafter(sites, 0), sites + 1)
    )
    train("ppo", tmp_path, here)
    for scenario in (there, moved):
        notes = benchmark([tmp_path], scenario, instances=1, daur=False, progress=False).markdown()
        assert ("trained on other" in notes) == (scenario is moved)
    with pytest.raises(ValueError, match="server_position_m was"):
        train("ppo", tmp_path, moved, resume=True)
    train("ppo", tmp_path, there, resume=True, steps=1152)
    assert saving.read_description(tmp_path)["trained_steps"] == 1152


def test_a_run_is_on_the_scenario_object_that_it_was_given(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True, eq=False)
    class Town(Scenario):
        district: str = "north"

    def recorded(self, seed):
        if self is town:
            seeds.append(seed)
        return draw(self, seed)

    town, seeds, draw = Town(n_users=3), [], Scenario.sample
    monkeypatch.setattr(Scenario, "sample", recorded)
    train("ppo", tmp_path, town)
    assert seeds == [*range(200), *range(2**40, 2**40 + 4)]
    assert agents.load(tmp_path).algo == "ppo"
    with pytest.raises(ValueError, match="Town; to resume it, pass that scenario again"):
        agents.train(out=tmp_path, resume=True)
    with pytest.raises(ValueError, match="district was 'north', now 'south'"):
        train("ppo", tmp_path, Town(n_users=3, district="south"), resume=True)
    train("ppo", tmp_path, Town(n_users=3), resume=True, steps=1152)


def test_validation_resets_an_agent_before_each_episode():
    calls, stay = [], solvers.policy("stay", MOVING)

    class Remembering:
        def reset(self):
            calls.append("reset")

        def allocate(self, instance):
            calls.append("allocate")
            return stay.allocate(instance)

    validation = Validation(MOVING, 2, 0, progress=False)
    assert validation.score(Remembering()) == validation.baseline_score
    assert calls == ["reset", *["allocate"] * 4] * 2


def test_a_settings_file_overrides_by_algo_and_scenario(tmp_path):
    (path := tmp_path / "mine.toml").write_text(
        "width = 8\n[ppo]\nsteps = 1e5\n[ppo.mixed]\nwidth = 9\n[sac]\nwidth = 7"
    )
    settings = load_settings(
        "ppo", load_scenario("mixed", name="renamed"), file=path, overrides={"n_envs": 4}
    )
    assert (settings.width, settings.steps, settings.n_envs) == (9, 100_000, 4)
    assert load_settings("ppo", SMALL, file=path).width == 8
    path.write_text("[ppo.hotpsot]\nwidth = 1")
    with pytest.warns(UserWarning, match="hotpsot] has no effect"):
        load_settings("ppo", SMALL, file=path)
    path.write_text("[ppo]\nwidth = -1")
    with pytest.raises(ValueError, match=r"mine\.toml: width is -1"):
        load_settings("ppo", SMALL, file=path)


def test_a_saved_agent_acts_the_same_in_a_new_process(tmp_path):
    expected = train("sac", tmp_path).allocate(SMALL.sample(5))
    code = f"""
import agents, dpe_gym, json
instance = dpe_gym.load_scenario(n_users=3).sample(5)
print(json.dumps(agents.load({str(tmp_path)!r}).allocate(instance).to_dict()))
"""
    assert json.loads(subprocess.check_output([sys.executable, "-c", code])) == expected.to_dict()
    with pytest.raises(ValueError, match="trained on 3 users x 2 servers and cannot act on 30 x 4"):
        agents.load(tmp_path).allocate(sample("mixed"))


@pytest.mark.parametrize("name", ["agent.json", "agent.safetensors"])
def test_a_damaged_agent_is_named(name, tmp_path):
    shutil.copytree(saving.shipped_folder("ppo", "paper", 0), tmp_path / "run")
    (tmp_path / "run" / name).write_bytes(b"{}")
    with pytest.raises(ValueError, match=name):
        agents.load(tmp_path / "run")


@pytest.mark.parametrize(
    ("algo", "scenario", "target"),
    [
        *(("ppo", *pair) for pair in [("paper", 0.985), ("hotspot", 0.9), ("mixed", 0.9)]),
        ("sac", "paper", 0.95),
        ("td3", "paper", 0.95),
        *(("gnn", *pair) for pair in [("paper", 0.997), ("hotspot", 0.995), ("mixed", 0.99), ("city", 0.98)]),
    ],
)
def test_shipped_agents_keep_their_scores_and_state_their_command(algo, scenario, target):
    instances = [sample(scenario, 2**41 + index) for index in range(5 if scenario == "city" else 50)]
    optimum = np.array([(best.dpe, best.server_dpe) for best in map(solvers.solve, instances)])
    scores = []
    for seed, folder in saving.shipped_seeds(algo, scenario).items():
        agent, description = agents.load(algo, scenario, seed), saving.read_description(folder)
        scores.append(
            score(np.array([evaluate(one, agent.allocate(one)).dpe for one in instances]), *optimum.T)
        )
        assert description["settings"] == load_settings(algo, load_scenario(scenario)).used_by(algo)
        assert shlex.split(description["command"])[-2:] == ["--seed", str(seed)]
    assert np.mean(scores) >= target


def test_validation_without_tasks_is_warned_of():
    with pytest.warns(UserWarning, match="always 0 and cannot pick the best checkpoint"):
        Validation(load_scenario(QUEUED, task_rate_hz=0), at_most=2, run_steps=1, progress=False)
